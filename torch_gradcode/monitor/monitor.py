"""Takes the decoder's reports without ever making it wait."""

import logging
import threading
from collections import deque
from typing import Any, Protocol

from ..codes import GradientCode
from ..protocol.actions import Notice, StepReport, Timing
from .advice import Advisor
from .board import Board
from .stragglers import Stragglers
from .trace import TraceWriter

logger = logging.getLogger("torch_gradcode")

BATCH_SECONDS = 1.0
MAX_QUEUED = 1 << 17  # If the disk stalls, the oldest points go, not the job.

Event = StepReport | Timing | Notice


class Memory(Protocol):
    def load(self) -> Any: ...

    def store(self, value: Any) -> None: ...


class Monitor:
    def __init__(
        self, code: GradientCode, host_names: list[str], log_dir: str | None, memory: Memory | None = None
    ) -> None:
        """With a `memory` that outlives this process, the summary covers its predecessors' steps too."""
        self._stragglers = Stragglers(host_names, None if memory is None else memory.load())
        self._memory, self._counting = memory, threading.Lock()
        self._advisor = Advisor(host_names)
        self._files = (
            None if log_dir is None else (Board(code, log_dir), TraceWriter(log_dir, code.world_size))
        )
        self._said: set[str] = set()
        self._events: deque[Event] = deque(maxlen=MAX_QUEUED)
        self._busy = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="gradcode-monitor", daemon=True)
        self._thread.start()

    def observe(self, event: Event) -> None:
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
        if self._files is not None or isinstance(event, StepReport):
            self._events.append(event)
            if not self._busy.is_set():
                self._busy.set()

    def close(self, summarises: bool = True) -> None:
        self._closing.set()
        self._busy.set()
        self._thread.join(timeout=60)
        if summarises:
            summary, noteworthy = self._stragglers.summary()
            logger.log(logging.WARNING if noteworthy else logging.INFO, "%s", summary)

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
                self._files = None
                self._warn(f"Writing to log_dir failed, and training goes on without it: {error}")

    def _write(self, events: list[Event], closing: bool) -> None:
        if self._files is None:
            return
        board, trace = self._files
        for event in events:
            if isinstance(event, StepReport):
                board.add(event)
            elif isinstance(event, Timing):
                trace.add(event)
            elif event.step is not None:
                board.note(event.step, event.text)
        for file in self._files:
            file.close() if closing else file.flush()
