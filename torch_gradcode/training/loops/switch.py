"""Which of the two loops hears of the model's passes."""

from ..job import Job
from .plain_loop import PlainLoop
from .readers import CLOSED, Readers
from .step_loop import StepLoop


class Loops:
    def __init__(self, job: Job, plain: PlainLoop, steps: StepLoop, readers: Readers) -> None:
        self.plain, self.steps, self.readers = plain, steps, readers
        self.closed = False
        self._job = job

    def current(self) -> PlainLoop | StepLoop:
        return self.steps if self.steps.active else self.plain

    @property
    def awaits_gradient(self) -> bool:
        """Whether a running loop has given a batch or a step that has yet to be trained on."""
        run = self.readers.run
        if run is None or not run.running:
            return self.steps.active
        return self.plain.awaits_backward if run.plain else run.latest == self._job.step

    def require_open(self) -> None:
        if self.closed:
            raise RuntimeError(CLOSED)

    def end_loop(self, abandoned: bool = False) -> None:
        self.plain.end_loop()
        if not (self.steps.active or self.plain.accumulating):
            self._job.end_loop(abandoned)

    def close(self) -> None:
        self.closed = True
