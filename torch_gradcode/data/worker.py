"""What runs in each DataLoader worker: it loads and collates passes, the earliest batch first.

A pass has one worker, as under a DataLoader. If it is urgent, that worker has the others load some of its
samples, and still collates all of them in one call.
"""

import pickle
import queue
import time
from collections import deque
from collections.abc import Callable, Iterator
from multiprocessing.reduction import ForkingPickler
from statistics import median
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, IterableDataset, Subset, get_worker_info

from ..protocol.messages import Loading
from ..torch_internals.tensors import WorkerError, tree_flatten, tree_unflatten

_ALIGNMENT = 16

#: The samples' structure and leaves, where in `memory` each tensor lies, and `memory`.
SampleChunk = tuple[Any, list[Any], dict[int, tuple[int, torch.dtype, torch.Size]], torch.Tensor]
Keys = list[Any]

SLICE = 0.005  # Seconds of loading between two looks at the inbox.
IDLE = 0.5  # An idle worker returns to torch's loop this often, which notices a dead parent.


class LoadMeter:
    """Medians, so that one slow file moves no shares."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._passes: deque[tuple[int, float, float]] = deque(maxlen=2 * workers + 3)

    def add(self, samples: int, seconds: float, serial: float) -> None:
        """`serial` is the part of `seconds` that workers cannot share."""
        self._passes.append((samples, seconds, serial))

    @property
    def usual_size(self) -> float:
        return median([samples for samples, _, _ in self._passes.copy()] or [1])

    def loading(self, lookahead: int) -> Loading | None:
        if not (passes := self._passes.copy()):
            return None
        # What a pass costs besides its samples would weigh too much in a small one.
        largest = max(samples for samples, _, _ in passes)
        usual = [each for each in passes if 2 * each[0] > largest]
        whole, serial = (median(each[at] / each[0] for each in usual) for at in (1, 2))
        rush = serial + (whole - serial) / self._workers
        return Loading(whole / self._workers, whole * largest, rush, lookahead)


class ChunkReader:
    """Workers send chunks, not batches: a pass's size is settled only when its step begins."""

    def __init__(self, dataset: IterableDataset[Any], size: int, options: dict[str, Any]) -> None:
        self._dataset = dataset
        self._generator = torch.Generator()
        # Made in any case, so that DataLoader checks the options.
        self._loader = DataLoader(dataset, size, collate_fn=_Packer(), generator=self._generator, **options)
        self.has_workers = self._loader.num_workers > 0
        self.meter = LoadMeter(self._loader.num_workers)

    def read(self, seed: int) -> Iterator[Any]:
        self._generator.manual_seed(seed)
        if not self.has_workers:
            yield from self._dataset
            return
        chunks, depth = iter(self._loader), self._loader.num_workers * (self._loader.prefetch_factor or 1)
        # A worker begins a chunk when it has ended its last, and the DataLoader has asked for another.
        asked = deque([time.monotonic()] * depth)
        for chunk, free_since, ended in chunks:
            asked.append(time.monotonic())
            samples = unpack(chunk)
            self.meter.add(len(samples), max(0.0, ended - max(free_since, asked.popleft())), 0.0)
            yield from samples


class _Packer:
    _ended = 0.0

    def __call__(self, samples: list[Any]) -> tuple[SampleChunk, float, float]:
        chunk, before, self._ended = pack(samples), self._ended, time.monotonic()
        return chunk, before, self._ended


def unpack(chunk: SampleChunk) -> list[Any]:
    structure, leaves, places, memory = chunk
    for at, (start, dtype, shape) in places.items():
        leaves[at] = memory[start : start + shape.numel() * dtype.itemsize].view(dtype).view(shape)
    samples: list[Any] = tree_unflatten(leaves, structure)
    return samples


def pack(samples: list[Any]) -> SampleChunk:
    """All tensors in one: each would otherwise hold a file descriptor on its way."""
    leaves, structure = tree_flatten(samples)
    places, size = {}, 0
    for at, leaf in enumerate(leaves):
        if (
            type(leaf) is torch.Tensor
            and leaf.layout == torch.strided
            and leaf.numel()
            and not leaf.is_quantized
        ):
            places[at] = (size, leaf.dtype, leaf.shape)
            size += -(-leaf.nbytes // _ALIGNMENT) * _ALIGNMENT
    memory = torch.empty(size, dtype=torch.uint8)
    for at, (start, dtype, shape) in places.items():
        memory[start : start + leaves[at].nbytes].view(dtype).view(shape).copy_(leaves[at].detach())
        leaves[at] = None
    return structure, leaves, places, memory


class Request(NamedTuple):
    number: int
    batch_index: int
    keys: Keys
    #: From 0 for this worker alone, to 1 for equal parts on all workers.
    urgency: float
    #: A request to this worker that is void now. Its samples are used again where they fit.
    replaces: int | None = None


class Split(NamedTuple):
    """A request has become urgent."""

    number: int
    urgency: float


class Cancel(NamedTuple):
    number: int


class Subrequest(NamedTuple):
    """Some samples of another worker's request, by their places in it."""

    number: int
    batch_index: int
    keys: dict[int, Any]
    owner: int


class Subresult(NamedTuple):
    number: int
    places: list[int]
    #: None if they could not be loaded or sent. The owner then tries, and reports any error.
    samples: bytes | None
    seconds: float


class Loaded(NamedTuple):
    number: int
    batch: Any
    #: A `WorkerError`, or None.
    error: Any
    #: Of all workers together, and the part of it that only one worker can do.
    seconds: float
    serial: float


class _OpenRequest:
    def __init__(self, number: int, index: int, keys: dict[int, Any], owner: int | None = None) -> None:
        self.number, self.index, self.keys, self.owner = number, index, keys, owner
        self.missing = deque(keys)
        self.samples: dict[int, Any] = {}
        self.seconds = 0.0

    @property
    def complete(self) -> bool:
        return len(self.samples) == len(self.keys)


class Worker(IterableDataset[Loaded | None]):
    """A dataset only so that a DataLoader starts, seeds, watches and ends its processes."""

    def __init__(
        self,
        dataset: Any,
        collate: Callable[[Any], Any],
        initialise: Callable[[int], None] | None,
        inboxes: list[Any],
    ) -> None:
        self._dataset, self._collate, self._initialise, self._inboxes = dataset, collate, initialise, inboxes
        self._tasks: list[_OpenRequest] = []
        self._id = 0

    def __iter__(self) -> Iterator[Loaded | None]:
        info = get_worker_info()
        assert info is not None
        # The script's code looks for its own dataset there.
        object.__setattr__(info, "dataset", self._dataset)
        self._id = info.id
        for inbox in self._inboxes:
            inbox.cancel_join_thread()
        if self._initialise is not None:
            self._initialise(info.id)
        while True:
            ready = [task for task in self._tasks if task.missing or task.complete]
            try:
                message = self._inboxes[info.id].get(block=not ready, timeout=IDLE)
            except queue.Empty:
                if not ready:
                    yield None
                else:
                    yield from self._work(min(ready, key=lambda task: (task.index, task.owner is None)))
                continue
            if message is None:
                return
            self._receive(message)

    def _receive(self, message: Request | Split | Cancel | Subrequest | Subresult) -> None:
        own = {task.number: task for task in self._tasks if task.owner is None}
        match message:
            case Request(number, index, keys, urgency, replaces):
                self._tasks.append(task := _OpenRequest(number, index, dict(enumerate(keys))))
                if replaces in own:
                    self._tasks.remove(own[replaces])
                    _reuse_samples(task, own[replaces])
                self._split(task, urgency)
            case Split(number, urgency) if number in own:
                self._split(own[number], urgency)
            case Cancel(number):
                self._tasks = [task for task in self._tasks if task.number != number]
            case Subrequest():
                self._tasks.append(_OpenRequest(*message))
            case Subresult(number, places, None) if number in own:
                own[number].missing.extend(places)
            case Subresult(number, places, bytes(samples), seconds) if number in own:
                own[number].samples.update(zip(places, unpack(pickle.loads(samples)), strict=True))
                own[number].seconds += seconds

    def _split(self, task: _OpenRequest, urgency: float) -> None:
        count = len(self._inboxes)
        given = (
            0 if _fetches_batches(self._dataset) else int(urgency * len(task.missing) * (count - 1) / count)
        )
        places = [task.missing.pop() for _ in range(given)]
        for other in range(min(given, count - 1)):
            keys = {place: task.keys[place] for place in places[other :: count - 1]}
            part = Subrequest(task.number, task.index, keys, self._id)
            self._inboxes[(self._id + 1 + other) % count].put(part)

    def _work(self, task: _OpenRequest) -> Iterator[Loaded]:
        began = time.monotonic()
        try:
            if _fetches_batches(self._dataset):
                samples = self._dataset.__getitems__(list(task.keys.values()))
            else:
                while task.missing and time.monotonic() < began + SLICE:
                    place = task.missing.popleft()
                    task.samples[place] = self._dataset[task.keys[place]]
                task.seconds += time.monotonic() - began
                began = time.monotonic()
                if not task.complete:
                    return
                samples = [task.samples[place] for place in task.keys]
            if task.owner is None:
                outcome, error = self._collate(samples), None
            else:
                outcome, error = bytes(ForkingPickler.dumps(pack(samples))), None
        except Exception:
            outcome, error = None, WorkerError(where=f"in DataLoader worker process {self._id}")
        self._tasks.remove(task)
        if task.owner is None:
            serial = time.monotonic() - began
            yield Loaded(task.number, outcome, error, task.seconds + serial, serial)
        else:
            self._inboxes[task.owner].put(Subresult(task.number, list(task.keys), outcome, task.seconds))


def _reuse_samples(task: _OpenRequest, old: _OpenRequest) -> None:
    # Keys need not be hashable.
    loaded = {pickle.dumps(old.keys[place]): sample for place, sample in old.samples.items()}
    for place, key in task.keys.items():
        if (name := pickle.dumps(key)) in loaded:
            task.samples[place] = loaded.pop(name)
    task.missing = deque(place for place in task.keys if place not in task.samples)
    task.seconds = old.seconds * len(task.samples) / max(1, len(old.samples))


def _fetches_batches(dataset: Any) -> bool:
    """`__getitems__` may pad, filter or stack what it is given, so it gets each pass in one call."""
    while type(dataset) is Subset:
        dataset = dataset.dataset
    return bool(getattr(dataset, "__getitems__", None))
