"""Process groups that can be formed among some of the ranks, and abandoned in mid-operation."""

import contextlib
import ctypes
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from ..torch_internals.groups import finalize_nccl, new_gloo, new_nccl
from .device import nap

TIMEOUT = timedelta(seconds=60)
#: Gloo cannot call an operation off, so this bounds how long an abandoned one keeps its memory. One that
#: waits this long for a rank that is merely slow fails too, which costs a regroup and nothing else.
GLOO_TIMEOUT = timedelta(seconds=60)
_SLICE = timedelta(seconds=0.2)
CALL_SECONDS = 1.0  # A longer call into NCCL is waiting for a peer, and only an abort can end it.
ABORT_SECONDS = 5.0  # An abort can hang while NCCL connects. The group is then left as it is.
_parking_lock = threading.Lock()
_parked: list[tuple[Any, list["Pending"]]] = []


class Clients:
    """A TCPStore's client serves one call at a time, so a blocked one would block the script's too.

    Making one asks DNS for the host's name, which can take seconds. So one is made at set-up, and used again.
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
            is_sound = False  # After a wait that expired, its late answer may still come.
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
    """Rank 0 has ordered another group, or this rank is closing."""


class GroupError(Exception):
    """The backend failed, which is usually another rank's doing."""


class Pending(NamedTuple):
    work: Any
    tensor: Any
    #: What the backend works on: `tensor`, or for gloo its copy in host memory.
    staged: Any


class Meeting(NamedTuple):
    """Where and how the groups of one job are formed."""

    clients: Clients
    #: Unique to the job.
    prefix: str
    device: torch.device
    #: The class of the script's own NCCL backend, or None for gloo.
    nccl: Any
    #: Seconds after which a wait ends even without word from rank 0.
    timeout: float
    #: The sizes and dtypes that will be summed, and the bytes that will be broadcast.
    sums: Sequence[tuple[int, torch.dtype]] = ((1, torch.float32),)
    broadcast_bytes: int = 0
    #: For gloo, where it would announce a wrong one by itself.
    address: str | None = None


class Group:
    """One thread forms and uses it. Any thread may `abandon` it."""

    def __init__(self, meeting: Meeting, number: int, members: Sequence[int], rank: int) -> None:
        self.number = number
        self.members, self.own_rank = members, rank
        self.abandoned = threading.Event()
        self._meeting = meeting
        self._rank, self._size = members.index(rank), len(members)
        self._backend: Any = None
        self._pending: list[Pending] = []
        self._calling = threading.Lock()
        self._aborter: threading.Thread | None = None
        self._aborter_lock = threading.Lock()
        self._all_came = time.monotonic()

    def form(self) -> None:
        if self._size == 1:
            return
        with _as_group_error(), self._meeting.clients.borrow() as client:
            store = dist.PrefixStore(f"{self._meeting.prefix}/{self.number}", client)
            # A backend's own wait for a frozen member could not be called off.
            store.add("present", 1)
            started = time.monotonic()
            while store.add("present", 0) < self._size:
                if self.abandoned.wait(min(0.1, 0.001 + (time.monotonic() - started) / 8)):
                    raise Abandoned
                self._check_time(started)
            meeting, self._all_came = self._meeting, time.monotonic()
            if meeting.nccl:
                patience = timedelta(seconds=meeting.timeout)
                self._backend = new_nccl(
                    meeting.nccl, store, self._rank, self._size, patience, meeting.device
                )
                with self._turn():
                    self._backend.eager_connect_single_device(meeting.device)
            else:
                self._backend = new_gloo(store, self._rank, self._size, GLOO_TIMEOUT, meeting.address)

    def connect(self) -> float:
        """Form it and try it, so that a network that cannot work shows at once. Gives the seconds for that.

        NCCL connects for each algorithm at the first message that needs it, where an abort may hang.
        """
        self.form()
        meeting = self._meeting
        for size, dtype in meeting.sums:
            self.start(torch.zeros(size, dtype=dtype, device=meeting.device))
            self.finish(lambda: None)
        if meeting.broadcast_bytes:
            self.start(
                torch.zeros(meeting.broadcast_bytes, dtype=torch.uint8, device=meeting.device),
                self.members[0],
            )
            self.finish(lambda: None)
        return time.monotonic() - self._all_came

    def start(self, tensor: torch.Tensor, source: int | None = None) -> None:
        """Begin to sum `tensor` in place, or to take rank `source`'s, after what the current stream holds."""
        if self.abandoned.is_set():
            raise Abandoned
        if self._backend is None:
            return
        staged = tensor if self._meeting.nccl else tensor.cpu()
        with self._turn():
            if source is None:
                work = self._backend.allreduce([staged])
            else:
                options = dist.BroadcastOptions()
                options.rootRank = self.members.index(source)
                work = self._backend.broadcast([staged], options)
        self._pending.append(Pending(work, tensor, staged))

    def launch(self, operation: Callable[[Any], Any]) -> Any:
        """Begin any operation, once the last is complete. The caller waits for the work that it gives.

        Only for a group that no other thread can abandon any more.
        """
        work = operation(self._backend)
        self._pending = [] if work is None else [Pending(work, None, None)]
        return work

    def is_waiting(self) -> bool:
        return bool(self._pending) and not self._is_complete(self._pending[-1].work)

    def finish(self, while_waiting: Callable[[], None]) -> None:
        """Return once all that was started is complete on the device."""
        started = time.monotonic()
        while self._pending:
            work, tensor, staged = self._pending[0]
            while not self._is_complete(work):
                self._check_time(started)
                while_waiting()
                if self._meeting.nccl:
                    time.sleep(nap(time.monotonic() - started))  # A wait that expires would abort it.
                else:
                    with contextlib.suppress(RuntimeError):
                        work.wait(_SLICE)
            with self._turn():
                work.wait()
            if staged is not tensor:
                tensor.copy_(staged)
            del self._pending[0]
        if self._backend is None and self._meeting.device.type == "cuda":
            torch.cuda.current_stream().synchronize()

    def abandon(self) -> None:
        self.abandoned.set()
        self.release_device()

    def release_device(self) -> None:
        """An NCCL kernel that waits for a peer holds its stream, and any `torch.cuda.synchronize()`."""
        with self._aborter_lock:
            if self._meeting.nccl and self._backend is not None and self._aborter is None:
                # From another thread: the group's own may be blocked inside NCCL.
                self._aborter = threading.Thread(
                    target=self._abort, args=(self._backend,), name="gradcode-abort", daemon=True
                )
                self._aborter.start()

    def dissolve(self) -> None:
        """For the group's thread, once it is abandoned: let go of the backend and of its memory."""
        if self._meeting.nccl:
            stuck = not self._await_abort()
        else:
            stuck = not all(each.work.is_completed() for each in self._pending)
        if stuck:
            # Destroying it would join its threads, at exit too, and so hang on a frozen peer.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._backend))
            _parked.extend([] if self._meeting.nccl else [(self._backend, self._pending)])
        self._backend, self._pending = None, []

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """Holds off an abort. A call of the backend that meets one can crash, or hang with the GIL held."""
        with self._calling, _as_group_error():
            if self.abandoned.is_set():
                raise Abandoned
            yield

    def _is_complete(self, work: Any) -> bool:
        with self._turn():
            return bool(work.is_completed())

    def _await_abort(self) -> bool:
        self.release_device()
        if self._aborter is not None:
            self._aborter.join(ABORT_SECONDS)
        return self._aborter is None or not self._aborter.is_alive()

    def _check_time(self, started: float) -> None:
        if time.monotonic() > started + self._meeting.timeout:
            raise GroupError(f"the other ranks did not join within {self._meeting.timeout:g} s")

    def _abort(self, backend: Any) -> None:
        torch.cuda.set_device(self._meeting.device)
        if self._calling.acquire(timeout=CALL_SECONDS):
            self._calling.release()  # No further call begins.
        with contextlib.suppress(RuntimeError, AttributeError):
            backend.abort()  # Only once: the older backend crashes on a second call.
            with self._calling:
                finalize_nccl(backend)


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
        raise GroupError(str(error).strip().partition("\n")[0][:300] or type(error).__name__) from None
