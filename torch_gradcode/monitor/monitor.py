"""Turns the coordinator's reports into logs and files, on a thread of its own, so that no step waits."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from ..codes import GradientCode
from ..protocol.actions import Notice, StepReport, Timing
from .advice import Advisor
from .board import Board
from .stragglers import Stragglers
from .trace import TraceWriter

logger = logging.getLogger("torch_gradcode")

BATCH_SECONDS = 1.0
MAX_QUEUED = 1 << 17  # If the disk stalls, the oldest events are dropped and training goes on.

Event = StepReport | Timing | Notice


class Memory(Protocol):
    """Keeps the summary's counts beyond this process, so that the summary covers restarts too."""

    def load(self) -> Any: ...

    def store(self, value: Any) -> None: ...


class Monitor:
    """Every rank has a monitor, since any may become the coordinator. It is idle until its first event."""

    def __init__(
        self,
        code: GradientCode,
        host_names: list[str],
        log_dir: str | None,
        open_memory: Callable[[], Memory | None] = lambda: None,
    ) -> None:
        self._code, self._hosts, self._log_dir, self._open_memory = code, host_names, log_dir, open_memory
        self._memory: Memory | None = None
        self._stragglers, self._counting = Stragglers(host_names), threading.Lock()
        self._advisor = Advisor(host_names)
        self._files: tuple[Board, TraceWriter] | None = None
        self._said: set[str] = set()
        self._events: deque[Event] = deque(maxlen=MAX_QUEUED)
        self._busy = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="gradcode-monitor", daemon=True)

    @property
    def is_started(self) -> bool:
        return self._thread.ident is not None

    def start(self) -> None:
        """Start ahead of the first event, so that the caller gets the error if `log_dir` is unusable."""
        self._open_files()
        self._start_thread()

    def observe(self, event: Event) -> None:
        if not self.is_started:
            self._start_thread()
        # Deaths and the first step are stored at once, since this process may die before the next batch.
        if isinstance(event, Notice):
            self._warn(event.text)
            if event.step is None:
                return
            with self._counting:
                self._stragglers.note_deaths(event.step, event.died)
                self._remember()
        elif isinstance(event, StepReport) and self._stragglers.first_step is None:
            with self._counting:
                self._stragglers.first_step = event.step
                self._remember()
        if self._log_dir is not None or isinstance(event, StepReport):
            self._events.append(event)
            if not self._busy.is_set():
                self._busy.set()

    def close(self, summarises: bool = True) -> None:
        if not self.is_started:
            return
        self._closing.set()
        self._busy.set()
        self._thread.join(timeout=60)
        if summarises:
            summary, noteworthy = self._stragglers.summary()
            logger.log(logging.WARNING if noteworthy else logging.INFO, "%s", summary)

    def _start_thread(self) -> None:
        with self._counting:
            if not self.is_started:
                if (memory := self._open_memory()) is not None:
                    self._memory, self._stragglers = memory, Stragglers(self._hosts, memory.load())
                self._thread.start()

    def _open_files(self) -> tuple[Board, TraceWriter] | None:
        """This imports TensorBoard, which takes seconds, so `observe` leaves it to the monitor's thread."""
        if self._files is None and self._log_dir is not None:
            self._files = Board(self._code, self._log_dir), TraceWriter(self._log_dir, self._code.world_size)
        return self._files

    def _remember(self) -> None:
        if self._memory is not None:
            self._memory.store(self._stragglers.saved())

    def _warn(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            logger.warning("%s", text)

    def _run(self) -> None:
        closing = False
        while not closing:
            self._busy.wait()
            self._closing.wait(BATCH_SECONDS)
            self._busy.clear()
            closing = self._closing.is_set()
            events = [self._events.popleft() for _ in range(len(self._events))]
            for report in [event for event in events if isinstance(event, StepReport)]:
                with self._counting:
                    warnings = self._stragglers.add(report)
                for warning in filter(None, (*warnings, self._advisor.add(report))):
                    self._warn(warning)
            with self._counting:
                self._remember()
            if closing and (advice := self._advisor.conclude()):
                self._warn(advice)
            try:
                self._write(events, closing)
            except Exception as error:
                self._log_dir = self._files = None
                self._warn(f"Writing to log_dir failed, and training goes on without it: {error}")

    def _write(self, events: list[Event], closing: bool) -> None:
        if (files := self._open_files()) is None:
            return
        board, trace = files
        for event in events:
            if isinstance(event, StepReport):
                board.add(event)
            elif isinstance(event, Timing):
                trace.add(event)
            elif event.step is not None:
                board.note(event.step, event.text)
        for file in files:
            file.close() if closing else file.flush()
