"""The monitor of a rank that may come to hold the coordinator's seat."""

import logging
import threading
from collections.abc import Callable

from .monitor import Event, Monitor

logger = logging.getLogger("torch_gradcode")


class DeferredMonitor:
    """It opens the monitor at the first event, on a thread of its own, as that may import TensorBoard."""

    def __init__(self, open_monitor: Callable[[], Monitor]) -> None:
        self._open_monitor = open_monitor
        self._monitor: Monitor | None = None
        #: The events that came before it was open. None once it has been tried.
        self._early: list[Event] | None = []
        self._lock = threading.Lock()
        self._opener = threading.Thread(target=self._open, name="gradcode-monitor", daemon=True)

    @property
    def is_in_use(self) -> bool:
        return self._opener.ident is not None

    def observe(self, event: Event) -> None:
        with self._lock:
            if self._monitor is not None:
                self._monitor.observe(event)
            elif self._early is not None:
                self._early.append(event)
                if not self.is_in_use:
                    self._opener.start()

    def close(self, summarises: bool = True) -> None:
        if self.is_in_use:
            self._opener.join()
        if self._monitor is not None:
            self._monitor.close(summarises)

    def _open(self) -> None:
        try:
            monitor = self._open_monitor()
        except (ImportError, OSError) as error:
            logger.warning("The new coordinator's rank keeps no log of the steps: %s", error)
            self._early = None
            return
        with self._lock:
            for event in self._early or ():
                monitor.observe(event)
            self._monitor, self._early = monitor, None
