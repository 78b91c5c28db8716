"""A thread that runs calls in order. concurrent.futures' own refuses work once the script has ended."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future


class Worker:
    def __init__(self, name: str, on_error: Callable[[Exception], None]) -> None:
        self._calls: queue.SimpleQueue[tuple[Callable[[], object], Future[None]] | None] = queue.SimpleQueue()
        self._on_error = on_error
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._last: Future[None] | None = None

    @property
    def idle(self) -> bool:
        return self._last is None or self._last.done()

    def submit(self, call: Callable[[], object]) -> Future[None]:
        """The future never holds an error: that goes to `on_error`."""
        if self._last is None:
            self._thread.start()
        future = self._last = Future()
        self._calls.put((call, future))
        return future

    def close(self) -> None:
        if self._last is not None:
            self._calls.put(None)
            self._thread.join()

    def _run(self) -> None:
        while (item := self._calls.get()) is not None:
            call, future = item
            if future.set_running_or_notify_cancel():
                try:
                    call()
                except Exception as error:
                    self._on_error(error)
                future.set_result(None)
            del item, call  # They may hold a gradient.
