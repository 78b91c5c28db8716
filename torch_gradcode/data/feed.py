"""Loading a rank's passes: in its own process, or ahead of time in workers, although forecasts may change."""

import copy
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from multiprocessing.util import Finalize
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, TensorDataset, default_collate

from ..protocol.messages import Loading
from ..torch_internals.tensors import tree_leaves
from .worker import Cancel, Keys, Loaded, LoadMeter, Request, Split, Worker

#: DataLoader's options that say how samples are loaded, with their defaults.
LOADER_OPTIONS = {
    **{"num_workers": 0, "pin_memory": False, "collate_fn": default_collate, "timeout": 0},
    **dict.fromkeys(("worker_init_fn", "prefetch_factor", "multiprocessing_context")),
}
#: The inner DataLoader's. A worker can give a result only while it has an index from that loader. Each comes
#: back at once, but on torch 2.6 to the workers in turn.
_PREFETCH_FACTOR = 32
#: Once prefetched work was lost, the workers share each pass, less and less over this many batches a worker.
RECOVERY = 8


class Forecast(NamedTuple):
    #: This rank's passes in the batch with some index, as far as is known now.
    passes: Callable[[int], list[Keys]]
    #: Changes whenever those may have.
    basis: Callable[[], object]


@dataclass(eq=False)
class _ExpectedPass:
    index: int
    keys: Keys
    #: Its part of the prefetch depth: 1 for the largest pass of its batch.
    weight: float = 1.0
    #: Once it is requested.
    number: int | None = None
    worker: int = 0


class _Deliveries:
    """Filled by a thread, which must not keep the prefetcher alive."""

    def __init__(self) -> None:
        self.arrived = threading.Condition(threading.Lock())
        #: By the number of each request that is still wanted.
        self.wanted: dict[int | None, Loaded | None] = {}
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
                del loaded
        except Exception as error:
            failure = error
        with self.arrived:
            self.failure = failure
            self.arrived.notify()


class Prefetcher:
    """The worker processes of `loader`, from their start to their end."""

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
        self._assigned = [0] * loader.num_workers
        #: In the order of their batches. What each batch's passes were based on, up to the last one planned.
        self._passes: list[_ExpectedPass] = []
        self._bases: dict[int, object] = {}
        self.rest()

    def rest(self) -> None:
        self.begin(0, 0, Forecast(lambda _: [], lambda: None))

    def begin(self, first: int, length: int, forecast: Forecast) -> None:
        """Start on the batches `first:length`."""
        self._cancel(self._passes)
        self._passes, self._bases = [], {}
        self._index = self._next = self._changed_at = first
        self._length, self._forecast, self._basis = length, forecast, forecast.basis()
        self._lost_at = -float("inf")
        self._top_up()

    def reach(self, index: int) -> None:
        """The loop has come to this batch."""
        self._index, self._next = index, max(self._next, index)
        skipped = [each for each in self._passes if each.index < index]
        lost = any(each.number in self._deliveries.sizes for each in skipped)
        self._cancel(skipped)
        del self._passes[: len(skipped)]
        self._bases = {at: basis for at, basis in self._bases.items() if at >= index}
        if (basis := self._forecast.basis()) != self._basis:
            self._basis, self._changed_at = basis, index
        # A change may soon be taken back, so it is trusted as far ahead as it has lasted.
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
        """A pass of the batch in hand, expected or not."""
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
        largest = max(map(len, passes), default=1)
        return [_ExpectedPass(index, keys, len(keys) / largest) for keys in passes]

    def _revise(self, index: int) -> bool:
        """Bring a batch's passes up to date. True if one had to be loaded again."""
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
        void = sorted((each for each in old if each.number is not None), key=lambda each: len(each.keys))
        reloads = bool(void and changed)
        for each in sorted(changed, key=lambda each: -len(each.keys))[: self._depth] if under_way else ():
            self._request(each, 1.0, void.pop() if void else None)
        self._cancel(void)
        return reloads

    def _top_up(self) -> None:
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
        """A lone worker takes several steps over a pass, which only a full queue hides."""
        return max(0.0, 1 - (index - self._lost_at) / (RECOVERY * len(self._inboxes)))

    def _request(self, wanted: _ExpectedPass, urgency: float, replaced: _ExpectedPass | None = None) -> None:
        # Unless it is urgent, no timing decides which worker, and so which random numbers, a pass gets.
        busy = [0] * len(self._inboxes)
        for each in self._passes if urgency else ():
            busy[each.worker] += self._deliveries.sizes.get(each.number, 0)
        freest = min(range(len(busy)), key=lambda worker: (busy[worker], self._assigned[worker]))
        wanted.number, wanted.worker = next(self._numbers), freest if replaced is None else replaced.worker
        self._assigned[wanted.worker] += 0 if urgency else len(wanted.keys)
        with self._deliveries.arrived:
            self._deliveries.wanted[wanted.number] = None
            self._deliveries.sizes[wanted.number] = len(wanted.keys)
        request = Request(
            wanted.number, wanted.index, wanted.keys, urgency, replaced.number if replaced else None
        )
        self._inboxes[wanted.worker].put(request)
        self._cancel([replaced] if replaced else [])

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


class _NextKeys:
    """An endless batch sampler that gives whatever was asked for last."""

    keys: Keys

    def __iter__(self) -> Iterator[Keys]:
        while True:
            yield self.keys


class Feed:
    def __init__(self, dataset: Any, options: dict[str, Any]) -> None:
        """`options` are a DataLoader's."""
        self._generator = torch.Generator()
        # With its own generator, a DataLoader leaves the model's random numbers alone.
        self._options = {**options, "generator": self._generator}
        self._next_keys = _NextKeys()
        self._loader = DataLoader(dataset, batch_sampler=self._next_keys, **self._options)
        self._batches: Iterator[Any] | None = None
        self._meter = LoadMeter(self._loader.num_workers)
        self._prefetcher: Prefetcher | None = None
        self._spare: list[Any] = []

    @property
    def has_workers(self) -> bool:
        return self._loader.num_workers > 0

    def begin(self, seed: int, first: int, length: int, forecast: Forecast) -> None:
        """Start on the batches `first:length`."""
        self.end()
        self._generator.manual_seed(seed)
        if self.has_workers:
            self._prefetcher = self._prefetcher or Prefetcher(self._loader, self._options, self._meter)
            self._prefetcher.begin(first, length, forecast)

    def forget_spare(self) -> None:
        self._spare.clear()

    def end(self) -> None:
        if self._prefetcher is not None and self._loader.persistent_workers:
            self._prefetcher.rest()
        else:
            self.close()

    def close(self) -> None:
        if self._prefetcher is not None:
            self._prefetcher.close()
            self._prefetcher = None

    def reach(self, index: int) -> None:
        """The loop has come to this batch."""
        if self._prefetcher is not None:
            self._prefetcher.reach(index)

    def loading(self, whole: bool) -> Loading | None:
        """With `whole` passes, the protocol takes each for one sample."""
        loading = None if self._prefetcher is None else self._prefetcher.loading()
        unit = self._meter.usual_size if whole else 1
        return loading and loading._replace(pace=loading.pace * unit, rush=loading.rush * unit)

    def load(self, keys: Keys) -> Any:
        if self._prefetcher is not None:
            return self._prefetcher.load(keys)
        if self.has_workers:  # For a step that the script kept beyond its loop.
            return next(self.read([keys], self._generator.initial_seed()))
        if _can_take_rows(self._loader, keys):
            # Indexing and stacking each sample takes ten times as long, while the device waits.
            rows, dataset = torch.tensor(keys, device="cpu"), self._loader.dataset
            assert isinstance(dataset, TensorDataset)
            return [tensor.index_select(0, rows) for tensor in dataset.tensors]
        self._next_keys.keys = keys
        if self._batches is None:
            self._batches = iter(self._loader)
        return next(self._batches)

    def read(self, batches: Iterable[Keys], seed: int) -> Iterator[Any]:
        """Beside any prefetching, with workers of its own."""
        options = {
            **self._options,
            "generator": torch.Generator().manual_seed(seed),
            "persistent_workers": False,
        }
        return iter(DataLoader(self._loader.dataset, batch_sampler=batches, **options))

    def spare(self, candidates: Iterable[tuple[Keys, bool]]) -> Any:
        """The batch for discarded passes: loaded once, and copied in case the loop changes it.

        It is the first that loads and, where its flag asks, still holds several samples after `collate_fn`.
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
    leaves = [leaf for leaf in tree_leaves(batch) if leaf is not None]
    lengths = [len(leaf) for leaf in leaves if isinstance(leaf, torch.Tensor) and leaf.dim()]
    return max(lengths) > 1 if lengths else bool(leaves)
