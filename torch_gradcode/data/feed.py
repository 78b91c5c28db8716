"""Loading a rank's passes: in its own process, or ahead of time in workers.

A DataLoader cannot prefetch them, because a rank's share of a later step may still change. So the workers
load a forecast, and what turns out to be wrong is cancelled. A pass that nobody foresaw is urgent: all
workers load it together, ahead of their queues.
"""

import copy
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from multiprocessing.util import Finalize
from typing import Any, NamedTuple, cast

import torch
from torch.utils.data import DataLoader, TensorDataset, default_collate

from ..protocol.messages import Loading
from ..torch_internals.tensors import pin_memory, tree_leaves
from .meter import LoadMeter
from .source import rows_of
from .worker import Cancel, Keys, Loaded, Request, Split, Worker

#: DataLoader's options that say how samples are loaded, with their defaults.
LOADER_OPTIONS = {
    **{"num_workers": 0, "pin_memory": False, "collate_fn": default_collate, "timeout": 0},
    **dict.fromkeys(("worker_init_fn", "prefetch_factor", "multiprocessing_context")),
}
#: The `prefetch_factor` of the DataLoader that runs the workers. A worker can deliver only while it holds an
#: index from that loader, and torch 2.6 hands indices to the workers in turn, whichever of them has
#: delivered. So each worker needs many indices in stock.
_PREFETCH_FACTOR = 32
#: After prefetched work has been lost, requests are urgent. The urgency fades to zero over this many steps
#: times the number of workers.
RECOVERY = 8


class Forecast(NamedTuple):
    """What a `Feed` is told of the passes to come."""

    #: Takes a step's index, and returns this rank's passes in that step, as far as they are known now.
    passes: Callable[[int], list[Keys]]
    #: Gives a value that changes whenever those passes may have.
    basis: Callable[[], object]


@dataclass(eq=False)
class _ExpectedPass:
    index: int
    keys: Keys
    #: How much of the prefetch depth the pass takes up. That is 1 for the largest pass of its step.
    weight: float = 1.0
    #: The number and the worker of the pass's request. The number is None until the pass is requested.
    number: int | None = None
    worker: int = 0


class _Deliveries:
    """What the workers have delivered. The collecting thread holds this object and not the prefetcher.

    Otherwise the thread would keep a dropped prefetcher, and so its workers, alive.
    """

    def __init__(self) -> None:
        self.arrived = threading.Condition(threading.Lock())
        #: For each request that is still wanted: its result, or None until that has arrived.
        self.wanted: dict[int | None, Loaded | None] = {}
        #: For each wanted request that has yet to arrive: its number of samples.
        self.sizes: dict[int | None, int] = {}
        self.failure: BaseException | None = None

    def collect(self, results: Iterator[Loaded | None], meter: LoadMeter) -> None:
        failure: BaseException = RuntimeError("The loader's workers have ended.")
        try:
            for loaded in results:
                with self.arrived:
                    if loaded is not None and loaded.number in self.wanted:
                        self.wanted[loaded.number] = loaded
                        meter.add(self.sizes.pop(loaded.number), loaded.seconds, loaded.serial)
                        self.arrived.notify()
                del loaded  # Otherwise the batch's memory would be held until the next one arrives.
        except Exception as error:
            failure = error
        with self.arrived:
            self.failure = failure
            self.arrived.notify()


class Prefetcher:
    """Runs worker processes with the options of `loader`, and keeps them loading the forecast's passes."""

    def __init__(self, loader: DataLoader[Any], options: dict[str, Any], meter: LoadMeter) -> None:
        self._depth = loader.num_workers * (loader.prefetch_factor or 1)
        self._timeout = loader.timeout or None
        self._meter = meter
        context = loader.multiprocessing_context or torch.multiprocessing
        self._inboxes = [context.Queue() for _ in range(loader.num_workers)]
        for inbox in self._inboxes:
            inbox.cancel_join_thread()
        worker = Worker(loader.dataset, loader.collate_fn, loader.worker_init_fn, self._inboxes)
        own = dict(collate_fn=_unchanged, worker_init_fn=None, timeout=0, persistent_workers=False)
        results = DataLoader(
            worker, None, **{**options, **own, "prefetch_factor": _PREFETCH_FACTOR, "in_order": False}
        )
        self._deliveries = _Deliveries()
        thread = threading.Thread(
            target=self._deliveries.collect, args=(iter(results), meter), name="gradcode-load", daemon=True
        )
        thread.start()
        self.close = Finalize(self, _stop, (self._inboxes, thread), exitpriority=50)
        self._numbers = itertools.count()
        #: How many samples each worker has been given in requests that were not urgent.
        self._assigned = [0] * loader.num_workers
        #: The passes that are expected and have not been taken, in the order of their steps.
        self._passes: list[_ExpectedPass] = []
        #: For each planned step: the forecast's basis when its passes were planned.
        self._bases: dict[int, object] = {}
        self.rest()

    def rest(self) -> None:
        """Cancel all work, and keep the workers."""
        self.begin(0, 0, Forecast(lambda _: [], lambda: None))

    def begin(self, first: int, length: int, forecast: Forecast) -> None:
        """Start on the steps `first:length`."""
        self._cancel(self._passes)
        self._passes, self._bases = [], {}
        #: The step in hand, the first that is not planned, and the one at which the basis last changed.
        self._index = self._next = self._changed_at = first
        self._length, self._forecast, self._basis = length, forecast, forecast.basis()
        self._lost_at = -float("inf")
        self._top_up()

    def reach(self, index: int) -> None:
        """The loop has come to this step."""
        self._index, self._next = index, max(self._next, index)
        skipped = [each for each in self._passes if each.index < index]
        lost = any(each.number in self._deliveries.sizes for each in skipped)
        self._cancel(skipped)
        del self._passes[: len(skipped)]
        self._bases = {at: basis for at, basis in self._bases.items() if at >= index}
        if (basis := self._forecast.basis()) != self._basis:
            self._basis, self._changed_at = basis, index
        # A change of shares may soon be taken back, so it is applied only as far ahead as it has lasted.
        for at in range(index, min(self._next, 2 * index - self._changed_at + 2)):
            if self._bases[at] != basis:
                lost |= self._revise(at)
        if lost:
            self._lost_at = index
            for each in self._passes:
                if each.number is not None:
                    self._inboxes[each.worker].put(Split(each.number, self._urgency(each.index)))
        self._top_up()

    def load(self, keys: Keys) -> Any:
        """Wait for a pass of the current step. If it was not expected, it is requested now, as urgent."""
        expected = (each for each in self._passes if each.index == self._index and each.keys == keys)
        if (wanted := next(expected, None)) is None:
            self._passes.insert(0, wanted := _ExpectedPass(self._index, keys))
        if wanted.number is None:
            self._request(wanted, 1.0)
        deliveries = self._deliveries
        with deliveries.arrived:
            deliveries.arrived.wait_for(
                lambda: deliveries.wanted[wanted.number] or deliveries.failure, self._timeout
            )
            if (loaded := deliveries.wanted[wanted.number]) is None:
                raise deliveries.failure or RuntimeError(
                    f"DataLoader timed out after {self._timeout} seconds"
                )
            del deliveries.wanted[wanted.number]
        self._passes.remove(wanted)
        self._top_up()
        if loaded.error is not None:
            loaded.error.reraise()
        return loaded.batch

    def loading(self) -> Loading | None:
        return self._meter.loading(self._next - self._index)

    def _planned(self, index: int) -> list[_ExpectedPass]:
        passes = self._forecast.passes(index)
        self._bases[index] = self._basis
        largest = max(map(len, passes), default=0) or 1  # A sampler may give empty batches.
        return [_ExpectedPass(index, keys, len(keys) / largest) for keys in passes]

    def _revise(self, index: int) -> bool:
        """Bring a step's passes up to date. True if a requested pass had to make way for another."""
        old, new = [each for each in self._passes if each.index == index], self._planned(index)
        under_way, changed = any(each.number is not None for each in old), []
        for at, each in enumerate(new):
            if (same := next((other for other in old if other.keys == each.keys), None)) is None:
                changed.append(each)
            else:
                old.remove(same)
                new[at], same.weight = same, each.weight
        others = [each for each in self._passes if each.index != index]
        self._passes = sorted(others + new, key=lambda each: each.index)
        self._cancel(old)
        for each in changed[: self._depth] if under_way else ():
            self._request(each, 1.0)
        return bool(changed) and any(each.number is not None for each in old)

    def _top_up(self) -> None:
        """Request further passes, until as many are on their way as a DataLoader would have."""
        requested = sum(each.weight for each in self._passes if each.number is not None)
        waiting = [each for each in self._passes if each.number is None]
        while requested < self._depth:
            if waiting:
                self._request(each := waiting.pop(0), self._urgency(each.index))
                requested += each.weight
            elif self._next < min(self._length, self._index + 1 + self._depth):
                waiting = self._planned(self._next)
                self._passes += waiting
                self._next += 1
            else:
                break

    def _urgency(self, index: int) -> float:
        """How far the workers share a pass of this step: 1 just after prefetched work was lost, and later 0.

        One worker alone may need several steps for a pass, so all help until the queue has refilled.
        """
        return max(0.0, 1 - (index - self._lost_at) / (RECOVERY * len(self._inboxes)))

    def _request(self, wanted: _ExpectedPass, urgency: float) -> None:
        # Only an urgent pass goes to the least busy worker. The others go round as under a DataLoader, so
        # that timing does not decide which worker's random numbers a pass gets.
        busy = [0] * len(self._inboxes)
        for each in self._passes if urgency else ():
            busy[each.worker] += self._deliveries.sizes.get(each.number, 0)
        freest = min(range(len(busy)), key=lambda worker: (busy[worker], self._assigned[worker]))
        wanted.number, wanted.worker = next(self._numbers), freest
        self._assigned[wanted.worker] += 0 if urgency else len(wanted.keys)
        with self._deliveries.arrived:
            self._deliveries.wanted[wanted.number] = None
            self._deliveries.sizes[wanted.number] = len(wanted.keys)
        self._inboxes[wanted.worker].put(Request(wanted.number, wanted.index, wanted.keys, urgency))

    def _cancel(self, passes: list[_ExpectedPass]) -> None:
        for number in (each.number for each in passes if each.number is not None):
            with self._deliveries.arrived:
                del self._deliveries.wanted[number]
                unfinished = self._deliveries.sizes.pop(number, None) is not None
            for inbox in self._inboxes if unfinished else ():
                inbox.put(Cancel(number))


def _unchanged(loaded: Any) -> Any:
    return loaded


def _stop(inboxes: list[Any], thread: threading.Thread) -> None:
    for inbox in inboxes:
        inbox.put(None)
    # A worker that is stuck in a sample is left behind.
    if thread is not threading.current_thread():
        thread.join(5.0)


class Feed:
    """Loads passes of one dataset by their keys, with workers or without."""

    def __init__(self, dataset: Any, options: dict[str, Any]) -> None:
        """`options` are a DataLoader's."""
        self._generator = torch.Generator()
        # With its own generator, a DataLoader leaves the model's random numbers alone.
        self._options = {**options, "generator": self._generator}
        #: It checks the options and fills in their defaults, and is never iterated.
        self._loader = DataLoader(dataset, batch_sampler=[], **self._options)
        self._meter = LoadMeter(self._loader.num_workers)
        self._prefetcher: Prefetcher | None = None
        self._spare: list[Any] = []

    @property
    def has_workers(self) -> bool:
        return self._loader.num_workers > 0

    def begin(self, seed: int, first: int, length: int, forecast: Forecast) -> None:
        """Start on the steps `first:length`."""
        self.end()
        self._generator.manual_seed(seed)
        if self.has_workers:
            self._prefetcher = self._prefetcher or Prefetcher(self._loader, self._options, self._meter)
            self._prefetcher.begin(first, length, forecast)

    def forget_spare(self) -> None:
        self._spare.clear()

    def end(self) -> None:
        """A loop has ended. Only persistent workers outlast it."""
        if self._prefetcher is not None and self._loader.persistent_workers:
            self._prefetcher.rest()
        else:
            self.close()

    def close(self) -> None:
        if self._prefetcher is not None:
            self._prefetcher.close()
            self._prefetcher = None

    def reach(self, index: int) -> None:
        """The loop has come to this step."""
        if self._prefetcher is not None:
            self._prefetcher.reach(index)

    def loading(self, whole: bool) -> Loading | None:
        """The workers' speed for each of the protocol's samples. With `whole` passes, a sample is a pass."""
        loading = None if self._prefetcher is None else self._prefetcher.loading()
        unit = self._meter.usual_size if whole else 1
        return loading and loading._replace(pace=loading.pace * unit, rush=loading.rush * unit)

    def load(self, keys: Keys) -> Any:
        if self._prefetcher is not None:
            return self._prefetcher.load(keys)
        if self.has_workers:  # The script has kept a step beyond its loop, whose workers have ended.
            return next(self.read([keys], self._generator.initial_seed()))
        loader, dataset = self._loader, cast(Any, self._loader.dataset)
        if _can_take_rows(loader, keys):
            # Indexing and stacking each sample takes ten times as long, while the device waits.
            rows = torch.tensor(keys, device="cpu")
            return [tensor.index_select(0, rows) for tensor in dataset.tensors]
        fetch = getattr(dataset, "__getitems__", None)
        batch = loader.collate_fn(fetch(keys) if fetch else [dataset[key] for key in keys])
        return pin_memory(batch) if loader.pin_memory and torch.cuda.is_available() else batch

    def read(self, batches: Iterable[Keys], seed: int) -> Iterator[Any]:
        """Load these batches with a DataLoader of their own, which leaves any prefetching alone."""
        options = one_off_options(self._options, seed)
        return iter(DataLoader(self._loader.dataset, batch_sampler=batches, **options))

    def spare(self, candidates: Iterable[tuple[Keys, bool]]) -> Any:
        """The batch for passes that are discarded. It is loaded once, and copied in case a pass changes it.

        Each candidate is some keys and a flag, and the first candidate that loads is used. If its flag is
        set, its batch must also have several samples left after `collate_fn`, which may filter them.
        """
        for keys, needs_several in () if self._spare else candidates:
            try:
                batch = self.load(keys)
            except Exception as error:
                failure = error
            else:
                if not needs_several or _holds_several(batch):
                    self._spare.append(batch)
                    break
        if not self._spare:
            raise failure
        return copy.deepcopy(self._spare[0])


def one_off_options(options: dict[str, Any], seed: int) -> dict[str, Any]:
    """The options for a DataLoader that is read once, and must not draw from the global generator."""
    return {**options, "generator": torch.Generator().manual_seed(seed), "persistent_workers": False}


def _can_take_rows(loader: DataLoader[Any], keys: Keys) -> bool:
    """Whether the batch is just some rows of tensors."""
    dataset = loader.dataset
    return (
        type(dataset) is TensorDataset
        and loader.collate_fn is default_collate
        and not loader.pin_memory
        and all(
            type(tensor) is torch.Tensor
            and tensor.is_cpu
            and tensor.layout == torch.strided
            and tensor.is_contiguous()
            for tensor in dataset.tensors
        )
        and set(map(type, keys)) == {int}
        and min(keys) >= 0
    )


def _holds_several(batch: Any) -> bool:
    """Whether a batch has more than one sample. One without tensors is taken to, unless it is empty."""
    rows = list(rows_of(batch))
    return max(rows) > 1 if rows else any(leaf is not None for leaf in tree_leaves(batch))
