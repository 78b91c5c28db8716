"""The few things that differ between a model on a GPU and one in host memory."""

import contextlib
from collections.abc import Iterator

import torch

MIN_NAP, MAX_NAP = 5e-5, 1e-3


def mark(device: torch.device) -> "torch.cuda.Event | None":
    """An event that passes once all that this thread has queued so far is done."""
    if device.type != "cuda":
        return None
    event = torch.cuda.Event()
    event.record(torch.cuda.current_stream(device))
    return event


def nap(waited: float) -> float:
    """Seconds to the next look at the device: a wait that cannot be called off would hold everyone."""
    return min(MAX_NAP, max(MIN_NAP, waited / 16))


def unused_memory(device: torch.device) -> int:
    """Bytes beyond the most that the process's tensors have needed, and that no other process holds."""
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
        # Not restored: for the package's own threads, where that would create a context on GPU 0.
        torch.cuda.set_device(self._stream.device)
        with torch.cuda.stream(self._stream):
            yield
