"""How far the script has come: its epochs, its loops, and its own count of the steps."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ..exchange.connection import Connection
from ..exchange.stopwatch import Stopwatch
from ..protocol.script import Script, Visit
from ..torch_internals.operations import phase
from .model.buffer_sync import BufferSync
from .model.replica import Replica
from .model.step_info import StepLog
from .restart.reference import References
from .restart.resume import Resume


class Progress:
    """`resume` is None without a supervisor. Then no rank waits for another between two steps."""

    def __init__(
        self,
        connection: Connection,
        script: Script,
        resume: Resume | None,
        replica: Replica,
        buffers: BufferSync,
        references: References,
        stopwatch: Stopwatch,
        log: StepLog,
    ) -> None:
        self._connection, self._participant, self._script = connection, connection.participant, script
        self._resume, self._replica, self._buffers = resume, replica, buffers
        self._references, self._stopwatch, self._log = references, stopwatch, log
        #: The script's number for its first step: 0, or that of its checkpoint.
        self._first_number = 0
        #: The protocol's steps that the script does not count, as they were its warm-up.
        self._uncounted = 0
        self._around_snapshots: Callable[[], AbstractContextManager[None]] = nullcontext

    @property
    def number(self) -> int:
        """The next step, as the script counts. A new process is at the top of the job's epoch at first."""
        script = self._script
        if script.seeks and script.handover is not None:
            return script.handover.visit.first
        return self._participant.step - self._uncounted

    @property
    def epoch(self) -> int | None:
        """The epoch in progress, or else the next. None before the first."""
        return self._script.epoch

    @property
    def is_new(self) -> bool:
        """Whether this is a restarted process that has yet to report a step."""
        return self._script.is_new

    @property
    def seeks(self) -> bool:
        """Whether this is a restarted process that has yet to come to the job's loop."""
        return self._script.seeks

    @property
    def is_in_own_loop(self) -> bool:
        """Whether the script has come to the job's loop, and that is no framework's."""
        return not (self._script.seeks or self._script.in_framework)

    @property
    def repeats_anothers_work(self) -> bool:
        """As `Resume.repeats_anothers_work`."""
        return self._resume is not None and self._resume.repeats_anothers_work

    def epoch_of_job(self, loader_digest: int) -> int | None:
        """While this process `seeks`: that loader's epoch, if the job is in a loop over it."""
        handover = self._script.handover if self.seeks else None
        if handover is None or handover.in_framework or handover.visit.key[0] != loader_digest:
            return None
        return handover.visit.key[1]

    def hand_to_framework(self, around_snapshots: Callable[[], AbstractContextManager[None]]) -> None:
        """A framework restores its own loop. Snapshots are given and taken within `around_snapshots`."""
        if self._resume is not None:
            self._resume.hand_to_framework()
        self._around_snapshots = around_snapshots
        self._script.hand_to_framework()

    def close(self) -> None:
        self._resume = None

    # The count of steps.

    def go_to(self, number: int) -> None:
        """The script has loaded a checkpoint, perhaps after a warm-up."""
        self._first_number = number
        if self._participant.started and not (self._script.visit or self._participant.restarts):
            self.count_from(number)
        else:
            self._script.go_to(number + self._participant.step - self.number)

    def count_from(self, number: int | None = None) -> None:
        """The steps so far were a warm-up, and the next one has that `number`, or else the run's first."""
        self._uncounted = self._participant.step - (self._first_number if number is None else number)
        self._log.forget_warm_up()

    # Epochs.

    def ask_for_epoch(self) -> None:
        self._connection.run(self._script.ask())

    def begin_epoch(self, epoch: int | None = None) -> None:
        """The script is at the top of an epoch: one that `state.epochs` has named, or else its loader's."""
        if epoch is not None:
            self._script.begin_epoch(epoch)
            self.commit()
        if self._resume is not None:
            with self._buffers.as_synced():
                self._resume.begin_epoch()

    def end_epochs(self, next_epoch: int | None) -> None:
        self._script.end_epochs(next_epoch)

    def trained(self) -> object:
        """A value that differs from an earlier one if the script has trained in between."""
        return self._participant.step, self._script.trained

    # Loops.

    def enter_loop(self, visit: Visit) -> dict[str, Any] | None:
        """Gives the loader's state, if it must go on from another rank's place."""
        self._between_loops()
        if self._resume is None:
            return self._connection.run(self._script.begin_loop(visit))
        place = self._resume.begin_loop(visit)
        if not self._script.in_framework:
            self._references.begin_loop()
        with self._stopwatch.paused():
            self._connection.run(self._script.meet())
        return place

    def next_batch(self, visit: Visit) -> None:
        """The loop has begun, or the script is through with all that it does after an update."""
        self._script.take_batch(visit)
        if self._resume is not None:
            self._resume.next_batch(visit)
            self.commit()

    def leave_loop(self, visit: Visit, exhausted: bool) -> None:
        self._between_loops()
        self._script.end_loop(visit, exhausted)

    def keep_state(self) -> None:
        """Copy the state as a loop ends, for a new process that has to run the code after that loop again."""
        if self._resume is not None and self._resume.is_possible and self._script.keep():
            with phase("keep state"), self._buffers.as_synced():
                self._resume.keep()

    # Steps.

    def open_step(self, in_step_loop: bool) -> None:
        """The point of a step at which snapshots are given and taken."""
        with self._around_snapshots():
            if self._resume is not None:
                self._resume.open_step()
            self._connection.run(self._script.begin_step(in_step_loop))

    def commit(self) -> None:
        """On rank 0, let the other ranks apply the step that this one is through with."""
        if self._resume is not None:
            self._connection.call(self._script.commit)
            self._connection.run(self._participant.await_commit())

    def step_ended(self, step: int) -> None:
        self._script.step_ended(step)
        if self._resume is not None:
            self._resume.step_ended()

    def _between_loops(self) -> None:
        self._replica.drop_boundary()
        self._buffers.cross_loop_boundary()
