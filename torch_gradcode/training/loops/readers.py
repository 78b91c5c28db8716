"""Telling a training loop over a `CodedLoader` from an iteration that only reads it.

An iteration begins as a *reading* if gradients are disabled, or if another loop is under way. A reading gives
the rank DDP's share of each batch, and sends no message. What the script does with a batch may show more:

| A backward comes | The iteration is |
|---|---|
| with no other batch to belong to | A training loop after all. It takes over from here |
| for a batch of another loader, which it was read beside | A part of that loss. No pass may move then |
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

from ...protocol.participant import Participant
from ...protocol.script import Visit
from ..progress import Progress

CLOSED = (
    "This CodedLoader belongs to a GradCodeState that is closed, so it can only be read. After wrapping the "
    "model anew, make a new CodedLoader with the new state."
)
_CANNOT_PAIR = (
    "The loss takes a batch of a second loader, but the passes are no longer each rank's own, so that batch "
    "would get another weight than under DDP. Pass grace=None. If the batch is not for the loss, read it "
    "under torch.no_grad()."
)
_READ_STEPS = (
    "loader.steps() was begun with gradients disabled, so it only reads, but a backward came. Begin the loop "
    "outside torch.no_grad()."
)


class TrainingRun:
    """A training loop over a loader."""

    def __init__(self, plain: bool, participant: Participant, progress: Progress, visit: Visit) -> None:
        self.plain, self.running = plain, True
        #: The step at its beginning, and the step in which it last gave a batch.
        self.first, self.latest = participant.step, -1
        self._participant, self._progress, self._visit = participant, progress, visit
        self._stopped_at = self.first
        self._visit_is_open = True

    def has_trained(self) -> bool:
        step = self._participant.step if self.running else self._stopped_at
        return step != self.first or self._visit.is_resumed

    def gave_batch(self) -> None:
        self.latest = self._participant.step

    def stop(self) -> None:
        if self.running:
            self.running, self._stopped_at = False, self._participant.step

    def end_visit(self, exhausted: bool) -> None:
        if self._visit_is_open:
            self._visit_is_open = False
            self._progress.leave_loop(self._visit, exhausted)


@dataclass(eq=False)
class Reading:
    #: The training loop over the same loader that it began beside.
    beside: TrainingRun | None
    #: Whether gradients were enabled.
    may_train: bool
    #: Makes it a training loop, from the batch in hand on. None if it gives steps, which cannot become one.
    take_over: Callable[[], None] | None
    #: Is called when the batch in hand has been trained on, beside another loader's.
    on_use: Callable[[], None]
    #: The step in which it last gave a batch.
    latest: int = -1
    #: Whether `on_use` has been called.
    used: bool = False
    #: How many of its batches were read beside passes that had moved.
    misweighed: int = 0

    def gave_batch(self, step: int) -> None:
        self.latest = step

    def join_loss(self, is_misweighed: bool) -> None:
        """One batch that would get another weight than under DDP is let pass, as it may only be looked at."""
        self.on_use()
        self.used = True
        if is_misweighed:
            self.latest, self.misweighed = -1, self.misweighed + 1
            if self.misweighed > 1:
                raise RuntimeError(_CANNOT_PAIR)


#: The open readings of loaders whose state is closed. A model that was wrapped anew must not train on them.
orphans: weakref.WeakSet[Reading] = weakref.WeakSet()


class Readers:
    def __init__(self, participant: Participant) -> None:
        #: The training loop that gave the latest batch or step.
        self.run: TrainingRun | None = None
        self._participant = participant
        self._open: list[Reading] = []
        #: A reading that has given a batch since then.
        self._newest: Reading | None = None

    def trains(self, run: TrainingRun) -> None:
        run.gave_batch()
        self.run, self._newest = run, None

    def reads(self, reading: Reading) -> None:
        reading.gave_batch(self._participant.step)
        self._newest = reading
        if reading not in self._open:
            self._open.append(reading)

    def ended(self, reading: Reading) -> None:
        self._open = [each for each in self._open if each is not reading]
        self._newest = None if self._newest is reading else self._newest

    def take_over(self, unused_batch: bool) -> None:
        """A backward is coming in the plain loop. If it is for a reading's batch, that reading now trains.

        `unused_batch` says that a training loop's batch still awaits its backward, so this may be that one.
        """
        reading, run = self._newest, self.run if self.run is not None and self.run.running else None
        if reading is None or reading.latest != self._participant.step:
            return
        # A loop over the same loader that has taken no step is an iterator that the script has peeked into.
        only_looked = run is not None and run is reading.beside and run.first == self._participant.step
        eligible = reading.may_train or run is reading.beside
        if run is not None and not (eligible and (only_looked or not unused_batch)):
            return
        if reading.take_over is None:
            raise RuntimeError(_READ_STEPS)
        self.ended(reading)
        reading.take_over()

    def pair(self, whole: bool) -> bool:
        """A pass runs its forward. True if it has a second loader's batch too, so that no pass may move."""
        step, tasks = self._participant.step, self._participant.tasks
        second = [
            each for each in self._open if each.may_train and each.beside is None and each.latest == step
        ]
        for reading in second:
            # Under an eager code a reading gives the rank's block, which never changes and so weighs right.
            reading.join_loss(not tasks.runs_own_share and (whole or tasks.placement.on_demand))
        return bool(second) and tasks.runs_own_share
