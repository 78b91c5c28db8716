"""Process groups that can be formed among some of the ranks, and abandoned in mid-operation."""

import contextlib
import ctypes
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from ..protocol.allreduce.member import OUT_OF_MEMORY
from ..torch_internals.groups import abort_nccl, new_gloo, new_nccl
from . import nccl
from .device import Background, has_passed, poll_interval

TIMEOUT = timedelta(seconds=60)
#: Gloo cannot cancel an operation, so this bounds how long an abandoned one keeps its memory. An operation
#: that waits this long for a rank that is merely slow fails too, which costs a regroup and nothing else.
GLOO_TIMEOUT = timedelta(seconds=60)
_SLICE = timedelta(seconds=0.2)
ABORT_SECONDS = 5.0  # An abort can hang while NCCL connects. The group is then left as it is.
#: A rank whose link thread has not run for so long can hear no order to abort, and so aborts by itself.
SILENT_SECONDS = 5.0
NCCL_ROOM = 2 << 30  # With fewer bytes free on the device, torch's cache is emptied for a new communicator.
_parking_lock = threading.Lock()
# Abandoned gloo backends whose operations have yet to end. `free_parked` destroys them later.
_parked: list[tuple[Any, list["Pending"]]] = []


class Clients:
    """A pool of store clients. A client serves one call at a time, so the script's own cannot be shared.

    A new client asks DNS for the host's name, which can take seconds. So the first is made at set-up.
    """

    def __init__(self, store: dist.Store) -> None:
        while isinstance(store, dist.PrefixStore):
            store = store.underlying_store
        self._store = store
        self._idle = [self._connect()]

    @contextlib.contextmanager
    def borrow(self) -> Iterator[dist.Store]:
        try:
            client = self._idle.pop()
        except IndexError:
            client = self._connect()
        is_sound = True
        try:
            yield client
        except RuntimeError:
            is_sound = False  # The answer to an expired wait may still come, so the client is dropped.
            raise
        finally:
            if is_sound:
                self._idle.append(client)

    def _connect(self) -> dist.Store:
        store = self._store
        return (
            dist.TCPStore(store.host, store.port, timeout=TIMEOUT)
            if isinstance(store, dist.TCPStore)
            else store
        )


class Abandoned(Exception):
    """The coordinator has ordered another group, or this rank is closing."""


class GroupError(Exception):
    """The backend failed, which is usually another rank's doing."""


class Pending(NamedTuple):
    """An operation that has been started, with the tensors that must outlive it."""

    #: Torch's work, or the event behind an operation of an `NcclGroup`.
    work: Any
    tensor: Any
    #: What the backend works on: `tensor`, or for gloo its copy in host memory.
    staged: Any


class GroupConfig(NamedTuple):
    """Where and how the groups of one job are formed."""

    clients: Clients
    #: The prefix of the groups' keys in the store, which is unique to the job.
    prefix: str
    device: torch.device
    #: The class of the script's own NCCL backend, or None for gloo.
    nccl: Any
    #: Seconds after which a wait ends, even without word from the coordinator.
    timeout: float
    #: The sizes and dtypes that will be summed, and the bytes that will be broadcast.
    sums: Sequence[tuple[int, torch.dtype]] = ((1, torch.float32),)
    broadcast_bytes: int = 0
    #: The address that gloo must announce, on a host where it would pick a wrong one by itself.
    address: str | None = None


class Group:
    """A group on one of torch's backends. One thread forms and uses it, and any thread may `abandon` it.

    Gradients on NCCL use the subclass `NcclGroup`. Torch's NCCL backends serve only for the script's own
    collectives, most of which that subclass does not offer.
    """

    def __init__(self, config: GroupConfig, number: int, members: Sequence[int], rank: int) -> None:
        self.number = number
        self.members, self.own_rank = members, rank
        self.abandoned = threading.Event()
        self._config = config
        self._rank, self._size = members.index(rank), len(members)
        self._backend: Any = None
        self._pending: list[Pending] = []
        #: Runs the calls of torch's NCCL backend that wait for peers. An abort queues behind them.
        self._caller = Background("gradcode-connect", lambda _: None)
        self._all_came = time.monotonic()

    def form(self) -> None:
        config = self._config
        if self._size == 1 and not config.nccl:
            return
        with _as_group_error(), config.clients.borrow() as client:
            if config.nccl and is_nearly_full(config.device):
                torch.cuda.empty_cache()  # NCCL allocates beside torch's cache, and cannot ask for any of it.
            store = dist.PrefixStore(f"{config.prefix}/{self.number}", client)
            # Meet in the store first, since a backend's own wait for a frozen member cannot be cancelled.
            store.add("present", 1)
            self._await_store(lambda: store.add("present", 0) >= self._size)
            self._all_came = time.monotonic()
            self._create(store)

    def connect(self) -> float:
        """Form the group and try it out, so that a network that cannot work shows at once.

        NCCL connects for each algorithm at the first message that needs it, and an abort may hang then. So
        each size is tried here. Returns the seconds from the last member's arrival until the group was ready.
        """
        self.form()
        config = self._config
        for size, dtype in config.sums:
            self.start(torch.zeros(size, dtype=dtype, device=config.device))
            self.finish(lambda: None)
        if config.broadcast_bytes:
            self.start(
                torch.zeros(config.broadcast_bytes, dtype=torch.uint8, device=config.device),
                self.members[0],
            )
            self.finish(lambda: None)
        return time.monotonic() - self._all_came

    def start(self, tensor: torch.Tensor, source: int | None = None) -> None:
        """Queue an in-place sum of `tensor`, or a broadcast from `source`, behind the stream's other work."""
        with self._unless_abandoned():
            if self._backend is not None:
                self._start(tensor, None if source is None else self.members.index(source))

    def launch(self, operation: Callable[[Any], Any]) -> Any:
        """Begin any operation on the backend, and return its work, for which the caller must wait.

        The last operation must be complete, and no other thread may abandon the group any more.
        """
        work = operation(self._backend)
        self._pending = [] if work is None else [Pending(work, None, None)]
        return work

    def is_waiting(self) -> bool:
        with self._unless_abandoned():
            return bool(self._pending) and not self._is_complete(self._pending[-1].work)

    def finish(self, while_waiting: Callable[[], None]) -> None:
        """Return once all that was started is complete on the device."""
        started = time.monotonic()
        while self._pending:
            work, tensor, staged = self._pending[0]
            with self._unless_abandoned():
                if complete := self._is_complete(work):
                    self._conclude(work)
            if complete:
                if staged is not tensor:
                    tensor.copy_(staged)
                del self._pending[0]
                continue
            self._check_time(started)
            while_waiting()
            if self._config.nccl:
                # Torch's NCCL backend aborts the group if a wait with a timeout expires, so this polls.
                time.sleep(poll_interval(time.monotonic() - started))
            else:
                with contextlib.suppress(RuntimeError):
                    work.wait(_SLICE)
        if self._backend is None and self._config.device.type == "cuda":
            torch.cuda.current_stream().synchronize()

    def abandon(self) -> None:
        self.abandoned.set()
        self.release_device()

    def release_device(self) -> None:
        """End the kernels that wait for a peer, and so hold up the whole device. Any thread may call this."""

    def heartbeat(self) -> None:
        """The thread that would abandon the group calls this, to show that it is still running."""

    def dissolve(self) -> None:
        """Free the backend and its memory. The group's own thread calls this once the group is abandoned."""
        if self._config.nccl:
            stuck = self._backend is not None and not self._abort()
        else:
            stuck = not all(each.work.is_completed() for each in self._pending)
        if stuck and self._config.nccl:
            # Leak the backend and its tensors, since its kernels may still write to them.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object((self._backend, self._pending)))
        elif stuck:
            # Destroying the backend would join its threads, at exit too, and so hang on a frozen peer.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._backend))
            _parked.append((self._backend, self._pending))
        self._backend, self._pending = None, []

    def _create(self, store: dist.Store) -> None:
        config = self._config
        if config.nccl:
            patience = timedelta(seconds=config.timeout)
            self._backend = new_nccl(config.nccl, store, self._rank, self._size, patience, config.device)
            self._call(partial(self._backend.eager_connect_single_device, config.device))
        else:
            self._backend = new_gloo(store, self._rank, self._size, GLOO_TIMEOUT, config.address)

    def _start(self, tensor: torch.Tensor, root: int | None) -> None:
        staged = tensor if self._config.nccl else tensor.cpu()
        if root is None:
            operation = partial(self._backend.allreduce, [staged])
        else:
            options = dist.BroadcastOptions()
            options.rootRank = root
            operation = partial(self._backend.broadcast, [staged], options)
        work = self._call(operation) if self._config.nccl else operation()
        self._pending.append(Pending(work, tensor, staged))

    def _is_complete(self, work: Any) -> bool:
        return bool(work.is_completed())

    def _conclude(self, work: Any) -> None:
        """Raise if `work`, which is complete, has failed."""
        work.wait()

    def _abort(self) -> bool:
        """Abort the backend, and return whether that is done. It queues behind any call that is stuck."""
        is_free = self._caller.idle
        self._caller.submit(partial(abort_nccl, self._backend, self._config.device))
        self._caller.close(ABORT_SECONDS if is_free else 0)
        return self._caller.idle

    def _call(self, operation: Callable[[], Any]) -> Any:
        """Run a call that waits for peers on another thread, and stop waiting if the group is abandoned."""
        outcome: Future[Any] = Future()

        def run() -> None:
            try:
                torch.cuda.set_device(self._config.device)
                outcome.set_result(operation())
            except Exception as error:
                outcome.set_exception(error)

        running = self._caller.submit(run)
        while not wait([running], 0.02).done:
            if self.abandoned.is_set():
                # Not `Abandoned`: the call may still be using the store's client, which must not be reused.
                raise RuntimeError("a member was lost while the group connected")
        return outcome.result()

    @contextlib.contextmanager
    def _unless_abandoned(self) -> Iterator[None]:
        if self.abandoned.is_set():
            raise Abandoned
        with _as_group_error():
            yield

    def _await_store(self, condition: Callable[[], bool]) -> None:
        started = time.monotonic()
        while not condition():
            if self.abandoned.wait(min(0.1, 0.001 + (time.monotonic() - started) / 8)):
                raise Abandoned
            self._check_time(started)

    def _check_time(self, started: float) -> None:
        if time.monotonic() > started + self._config.timeout:
            raise GroupError(f"the other ranks did not join within {self._config.timeout:g} s")


class NcclGroup(Group):
    """A group for gradients, on our own communicator. Abandoning it aborts it, whatever its thread does."""

    #: False until the first heartbeat, since a job's first group forms before there is a link thread.
    _is_watched = False

    def finish(self, while_waiting: Callable[[], None]) -> None:
        super().finish(while_waiting)
        self._backend.gate.set_busy(False)

    def release_device(self) -> None:
        if (communicator := self._backend) is not None:
            communicator.gate.close()

    def heartbeat(self) -> None:
        self._is_watched = True
        if (communicator := self._backend) is not None:
            communicator.gate.heartbeat(SILENT_SECONDS)

    def _create(self, store: dist.Store) -> None:
        device = self._config.device
        with torch.cuda.device(device):
            if self._rank == 0:
                store.set("name", nccl.unique_id().hex())
            self._await_store(lambda: store.check(["name"]))
            self._stream = torch.cuda.Stream(priority=-1)
            name = bytes.fromhex(store.get("name").decode())
            self._backend = nccl.Communicator(name, self._size, self._rank, device)
        if self._is_watched:
            self.heartbeat()
        self._await_ready()

    def _start(self, tensor: torch.Tensor, root: int | None) -> None:
        communicator, done = self._backend, torch.cuda.Event()
        self._stream.wait_stream(torch.cuda.current_stream(self._config.device))
        # The operation is noted first, so that its tensor outlives the abort if a call below fails.
        self._pending.append(Pending(done, tensor, tensor))
        communicator.gate.set_busy(True)
        with torch.cuda.device(self._config.device):
            if root is None:
                communicator.all_reduce(tensor, self._stream)
            else:
                communicator.broadcast(tensor, root, self._stream)
        self._await_ready()
        done.record(self._stream)

    def _is_complete(self, work: Any) -> bool:
        # An aborted operation looks complete, so the communicator is checked after the event.
        return has_passed(work) & self._backend.is_ready()

    def _conclude(self, work: Any) -> None:
        pass

    def _abort(self) -> bool:
        self.release_device()
        return bool(self._backend.gate.await_abort(ABORT_SECONDS))

    def _await_ready(self) -> None:
        started = time.monotonic()
        while not self._backend.is_ready():
            if self.abandoned.wait(poll_interval(time.monotonic() - started)):
                raise Abandoned
            self._check_time(started)


def gradient_group(config: GroupConfig, number: int, members: Sequence[int], rank: int) -> Group:
    return (NcclGroup if config.nccl else Group)(config, number, members, rank)


def is_nearly_full(device: torch.device) -> bool:
    return torch.cuda.mem_get_info(device)[0] < NCCL_ROOM


def free_parked() -> None:
    """Destroy abandoned gloo groups whose operations have ended meanwhile."""
    with _parking_lock:
        for entry in [entry for entry in _parked if all(each.work.is_completed() for each in entry[1])]:
            _parked[:] = [other for other in _parked if other is not entry]
            ctypes.pythonapi.Py_DecRef(ctypes.py_object(entry[0]))


@contextlib.contextmanager
def _as_group_error() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        text = str(error).strip().partition("\n")[0][:300] or type(error).__name__
        raise GroupError(f"{OUT_OF_MEMORY} ({text})" if nccl.is_out_of_memory(error) else text) from None
