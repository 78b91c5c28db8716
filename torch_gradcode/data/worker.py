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
from typing import Any, NamedTuple

from torch.utils.data import IterableDataset, Subset, get_worker_info

from ..torch_internals.tensors import WorkerError
from .packing import pack, unpack

#: The dataset's keys for the samples of one pass.
Keys = list[Any]

SLICE = 0.005  # Seconds of loading between two looks at the inbox.
IDLE = 0.5  # An idle worker returns to torch's loop this often, so that the loop can notice a dead parent.


class Request(NamedTuple):
    """Load and collate a pass. The worker that gets this is the pass's owner."""

    number: int
    batch_index: int
    keys: Keys
    #: At 0 the owner loads all the samples, and at 1 all workers load equal parts.
    urgency: float


class Split(NamedTuple):
    """A request has become urgent, so its owner should share out the samples that it has yet to load."""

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
    """The answer to a `Subrequest`."""

    number: int
    places: list[int]
    #: The pickled samples. None if they could not be loaded or pickled: the owner then tries itself, and
    #: reports any error.
    samples: bytes | None
    seconds: float


class Loaded(NamedTuple):
    """The answer to a `Request`."""

    number: int
    batch: Any
    #: A `WorkerError`, or None.
    error: Any
    #: The time of all workers together, and the part of it that only one worker could spend.
    seconds: float
    serial: float


class _OpenRequest:
    """A request or, if it has an `owner`, a subrequest."""

    def __init__(self, number: int, index: int, keys: dict[int, Any], owner: int | None = None) -> None:
        self.number, self.index, self.keys, self.owner = number, index, keys, owner
        #: The places of the samples that this worker has yet to load itself.
        self.missing = deque(keys)
        self.samples: dict[int, Any] = {}
        self.seconds = 0.0

    @property
    def complete(self) -> bool:
        return len(self.samples) == len(self.keys)


class Worker(IterableDataset[Loaded | None]):
    """A worker's loop. It poses as a dataset, so that a DataLoader starts, seeds, watches and ends it."""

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
        # A script's worker_init_fn expects to find its own dataset in get_worker_info().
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
            case Request(number, index, keys, urgency):
                self._tasks.append(task := _OpenRequest(number, index, dict(enumerate(keys))))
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
        """Hand some of a request's missing samples to the other workers, and more the more urgent it is."""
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
        """Load for one slice of time, and deliver the task if that completes it."""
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


def _fetches_batches(dataset: Any) -> bool:
    """Whether the dataset has `__getitems__`. That may pad, filter or stack, so it gets each pass whole."""
    while type(dataset) is Subset:
        dataset = dataset.dataset
    return bool(getattr(dataset, "__getitems__", None))
