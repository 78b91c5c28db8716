"""Tools for work beside the training thread: CUDA events, a side stream, and a background thread."""

import contextlib
import ctypes
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future

import torch

from ..torch_internals.libraries import function

MIN_POLL_SECONDS, MAX_POLL_SECONDS = 5e-5, 1e-3
_NOT_READY, _CAPTURE_RELAXED = 600, 2  # From CUDA's driver_types.h.


def record_event(device: torch.device) -> "torch.cuda.Event | None":
    """An event that passes once the current stream has done all its work so far. None on the CPU."""
    if device.type != "cuda":
        return None
    event = torch.cuda.Event()
    event.record(torch.cuda.current_stream(device))
    return event


def has_passed(event: "torch.cuda.Event | None") -> bool:
    """Whether the event has passed. This asks CUDA directly, and releases the GIL meanwhile.

    Torch's own query holds the GIL, and may wait with it for another thread that loads a kernel.
    """
    if event is None:
        return True
    if status := function("cudaEventQuery", ctypes.c_void_p)(event.cuda_event):
        function("cudaGetLastError")()  # Clears the status, which torch would report at its next launch.
        torch.cuda.check_error(0 if status == _NOT_READY else status)
    return not status


def poll_interval(waited: float) -> float:
    """Seconds to sleep between polls of the device, which is polled since a blocking wait cannot be ended."""
    return min(MAX_POLL_SECONDS, max(MIN_POLL_SECONDS, waited / 16))


def unused_memory(device: torch.device) -> int:
    """The device's bytes that neither this process's tensors at their peak nor other processes take."""
    free, _ = torch.cuda.mem_get_info(device)
    return max(0, free + torch.cuda.memory_reserved(device) - torch.cuda.max_memory_allocated(device))


class SideStream:
    """Work queued here never waits behind the rank's own computation, however slow that is."""

    def __init__(self, device: torch.device) -> None:
        self._stream = torch.cuda.Stream(device, priority=-1) if device.type == "cuda" else None

    def finish(self) -> None:
        if self._stream is not None:
            self._stream.synchronize()

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        if self._stream is None:
            yield
            return
        # Only the package's threads come here, so the device is not restored afterwards. Restoring it would
        # create a context on GPU 0.
        torch.cuda.check_error(function("cudaSetDevice", ctypes.c_int)(self._stream.device.index))
        # Otherwise this thread's queries and allocations would spoil a CUDA graph that the script captures.
        mode = ctypes.c_int(_CAPTURE_RELAXED)
        function("cudaThreadExchangeStreamCaptureMode", ctypes.c_void_p)(ctypes.byref(mode))
        with torch.cuda.stream(self._stream):
            yield


class Background:
    """A daemon thread that runs calls in order. It starts with the first call."""

    def __init__(self, name: str, on_error: Callable[[Exception], None]) -> None:
        self._calls: queue.SimpleQueue[tuple[Callable[[], object], Future[None]] | None] = queue.SimpleQueue()
        self._on_error = on_error
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._last: Future[None] | None = None

    @property
    def idle(self) -> bool:
        return self._last is None or self._last.done()

    def submit(self, call: Callable[[], object]) -> Future[None]:
        """Queue a call. Its future never holds an error, since errors go to `on_error`."""
        if self._last is None:
            self._thread.start()
        future = self._last = Future()
        self._calls.put((call, future))
        return future

    def close(self, seconds: float | None = None) -> None:
        """Let the thread end after its queued calls, and wait for that, for at most `seconds`."""
        if self._last is not None:
            self._calls.put(None)
            self._thread.join(seconds)

    def _run(self) -> None:
        while (item := self._calls.get()) is not None:
            call, future = item
            if future.set_running_or_notify_cancel():
                try:
                    call()
                except Exception as error:
                    self._on_error(error)
                future.set_result(None)
            del item, call  # The call may hold a gradient, which must not stay alive while this waits.
