"""Where a script is among its epochs and loops, and how a restarted one resumes there.

A new process runs the script's set-up, learns the job's epoch, and enters that epoch's loop:

| The job is | The new process gets | and runs |
|---|---|---|
| In the loop | The state before a step | The loop from that step on |
| After the loop | The state as of the last step | An empty loop, and then the code after it |

Two rules see to it that the new process skips no code which saves a file:

1. Rank 0 goes first. The others apply a step only once rank 0 has come back for its next batch. If rank 0
   dies before that, the step is taken again, and with it whatever the loop does after the update.
2. All ranks meet before the next loop. Until then each keeps the state as of the last step.

A framework restores its own counters and has its own way into the code between two steps, so it can `join`
the job anywhere. There the others may apply a step as soon as rank 0 has begun it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .messages import CLOSING, Allotment, Call, GradCodeError, Moment, Payload, Snapshot
from .participant import Load, Participant, Procedure, Read
from .roll_call import MEETING, first_number

#: A digest of the loader's settings, and its epoch.
Key = tuple[int, int]
_LEAST = ""

NO_EPOCHS = (
    "the script does not ask at which epoch the job is, so a new process would count its epochs from the "
    "start. Loop with `for epoch in state.epochs(n)`"
)
_FURTHER_LOOP = (
    "training has gone on to a further loop, and a new process would have to run the earlier one again. "
    "Train in one loop an epoch, within a single `for epoch in state.epochs(n)`"
)
_NOT_KEPT = (
    "the state as of the loop's last step was not kept, since the script held on to the loop's iterator. "
    "Break from a loop over state.steps(loader) itself, or call close() on the iterator"
)
_OTHER_LOOP = (
    "its script has come to another loop than the job's, which is in epoch {epoch}. Make the same loaders "
    "and loops on each start, and loop with `for epoch in state.epochs(n)`"
)


class CannotResume(GradCodeError):
    """No new process of this rank could go on as its predecessor would have, so none is started."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"The restarted worker stops before it does harm, as {cause}.")
        self.cause = cause


@dataclass(eq=False)
class Visit:
    """One loop over a loader."""

    key: Key
    #: Gives the loader's state dict as of the first batch of the step in hand.
    place: Callable[[], dict[str, Any]] = dict
    #: The job's epoch, and whether `state.epochs` gave it.
    epoch: int = 0
    is_named: bool = False
    #: How many earlier loops only took a look at a batch: in the same named epoch, or else in the set-up.
    looks: int = 0
    #: The step at which the loop began.
    first: int = 0
    #: Whether the loop ran to its end, as opposed to being left.
    exhausted: bool = False
    #: Why no new process could enter the loop.
    obstacle: str | None = None
    #: In a new process: whether this is the job's loop, and whether the job is past all its steps.
    is_resumed: bool = False
    is_over: bool = False

    def set_epoch(self, named: int | None) -> None:
        """`named` is the epoch that `state.epochs` gave. Without one, the loader's own epoch counts."""
        self.is_named, self.epoch = named is not None, self.key[1] if named is None else named

    def begin(self, step: int, looks: int, obstacle: str | None) -> None:
        self.first, self.looks, self.obstacle = step, looks, obstacle

    def resume(self, job: "Visit", is_over: bool) -> None:
        """In a new process: this loop takes the place of the `job`'s."""
        self.key, self.looks, self.first = job.key, job.looks, job.first
        self.is_resumed, self.is_over, self.exhausted = True, is_over, job.exhausted

    def end(self, exhausted: bool, place: dict[str, Any]) -> None:
        self.exhausted, self.place = exhausted, place.copy

    def saved(self) -> list[Any]:
        facts = (self.epoch, self.is_named, self.looks, self.first, self.exhausted, self.obstacle)
        return [self.key, self.place(), *facts]


class Numbering:
    """Numbers for the script's own collectives, which a new process can take up at any step or loop's end.

    At both of those points, every group's number leaps to a value that follows from the step. The rank that
    gives a snapshot could not tell the numbers of groups that it is not in.
    """

    def __init__(self, saved: dict[str, int] | None = None) -> None:
        self._next = dict(saved or {_LEAST: 0})

    @property
    def least(self) -> int:
        return self._next[_LEAST]

    def leap(self, step: int, loop_ended: bool) -> None:
        # A loop may end within a step's tail, whose calls have taken the first numbers.
        if (least := first_number(step, loop_ended)) != self.least:
            self._next = {_LEAST: least}

    def take(self, group: str) -> int:
        number = self._next.get(group, self.least)
        self._next[group] = number + 1
        return number

    def catch_up(self, saved: dict[str, int]) -> None:
        least = saved[_LEAST]
        self._next = {group: number for group, number in self._next.items() if number > least} | saved

    def saved(self) -> dict[str, int]:
        return dict(self._next)


class Handover:
    """A snapshot, and what it says of the donor's script."""

    def __init__(self, label: Snapshot, payload: Payload, script: dict[str, Any]) -> None:
        self.step, self.at_rest, self.payload = label.step, label.moment is Moment.AT_REST, payload
        key, place, *facts = script["loop"] or Visit((0, 0)).saved()
        self.visit = Visit(key, place.copy, *facts)
        self.numbers: dict[str, int] = script["numbers"]
        self.allotment = Allotment(*script["allotment"])
        #: Whether the donor had run what its loop does before a step's passes.
        self.step_has_begun: bool = script["begun"]
        self.in_framework: bool = script["framework"]
        self.main: int = script["main"]
        #: For each group, the number of the first collective that the donor had not completed.
        self.reached: dict[str, int] = script["reached"]
        self.obstacle: str | None = script["obstacle"]


class Script:
    """The script's place. Without a supervisor, only the count of epochs is used."""

    def __init__(self, participant: Participant) -> None:
        #: The job's epoch: the one in progress, or else the next. None before the first.
        self.epoch: int | None = None
        #: The loop that gave the latest batch, and the latest one that took a step.
        self.visit: Visit | None = None
        self.trained: Visit | None = None
        self.numbering = Numbering()
        #: Numbers the collectives between the top of an epoch of `state.epochs` and that epoch's loop.
        self.top: Numbering | None = None
        #: Whether a framework runs its tail: the code from an update to the next step. Collectives there wait
        #: for a new process, as they do between loops.
        self.in_tail = False
        self.in_framework = False
        #: On rank 0: whether this rank goes first, which is of use only while it could be restarted.
        self.leads = False
        #: Whether the script asked for the job's epoch before it trained.
        self.has_asked = False
        #: Whether this is a new process that has yet to come to the job's loop.
        self.seeks = participant.is_new
        #: In a new process: the job's state until its first step ends, and whether that step comes next.
        self.handover: Handover | None = None
        self.arriving = False
        self._participant = participant
        self._open: list[Visit] = []
        self._looks = 0
        self._paused_top: Numbering | None = None
        self._numbers_before_step = self.numbering.saved()
        self._step_has_begun = False
        #: The epoch that `state.epochs` has given, and whether that iteration began before any training.
        self._named: int | None = None
        self._names_all = False
        #: Whether a loop has ended since the ranks last met, and what to tell a new process of that moment.
        self._owes_meeting = False
        self._as_of_last_step: dict[str, Any] | None = None

    @property
    def is_new(self) -> bool:
        """Whether this is a restarted process that has yet to report a step."""
        return self._participant.is_new

    @property
    def in_loop(self) -> bool:
        return self.visit in self._open or self.trained in self._open

    @property
    def setting_up(self) -> bool:
        """Whether the script has yet to come to its training."""
        return self.seeks or not (self._participant.started or self.in_loop)

    @property
    def only_looks(self) -> bool:
        """Whether a new process has a batch of a loop that is not the job's."""
        return self.seeks and self.in_loop

    def saved(self, within_step: bool, at_rest: bool) -> dict[str, Any]:
        """What a snapshot tells a new process of this script."""
        participant, kept = self._participant, self._as_of_last_step
        lacks_state = at_rest and kept is None and not self.in_framework
        now = {
            "loop": self.visit and self.visit.saved(),
            "numbers": self._numbers_before_step if within_step else self.numbering.saved(),
            "allotment": tuple(participant.tasks.allotment),
            "begun": self._step_has_begun,
            "framework": self.in_framework,
            "main": participant.main,
            "reached": self.numbering.saved() | participant.attendance.unanswered(),
            "obstacle": _NOT_KEPT if lacks_state else None,
        }
        return now | kept if at_rest and kept else now

    def set_leading(self, leads: bool) -> None:
        self.leads = leads

    def go_to(self, step: int) -> None:
        """The script has loaded a checkpoint. In a new process, the job's state overrides that."""
        participant = self._participant
        if not participant.started:
            participant.go_to(step)
            self.epoch = self._named
        elif step != participant.step and not self.is_new:
            raise RuntimeError(
                f"Cannot go to step {step} while training is at step {participant.step}. Load the state "
                "before the first step; to roll back within a run, load only the model, optimizer and loader."
            )

    def commit(self, is_early: bool = False) -> None:
        """On rank 0: the script is through with the last step, or is about to wait for the other ranks."""
        participant = self._participant
        if participant.restarts and not self.seeks:
            ahead = self.in_framework and self._step_has_begun
            participant.commit(participant.step + ahead if self.leads else None, is_early)

    def roll_call(self, call: Call) -> Procedure[Any]:
        self.commit(is_early=call.group not in (MEETING, CLOSING))
        return (yield from self._participant.roll_call(call))

    # Epochs.

    def ask(self) -> Procedure[None]:
        """The script wants to know where the job is. Only a new process must hear that from another rank."""
        self.has_asked |= self.trained is None
        if self.seeks and not (handover := (yield from self._find_job())).in_framework:
            _require_way_in(handover)
            self.epoch = handover.visit.epoch

    def begin_epoch(self, epoch: int) -> None:
        self._names_all = self.trained is None or (self._names_all and self._named is not None)
        self.epoch = self._named = epoch
        self.top, self._looks = Numbering(), 0

    def end_epochs(self, next_epoch: int | None) -> None:
        """The iteration over `state.epochs` is over. `next_epoch` is None if the script has left it."""
        self._named = self.top = None
        self.epoch = self.epoch if next_epoch is None else next_epoch

    # Loops.

    def begin_loop(self, visit: Visit) -> Procedure[dict[str, Any] | None]:
        """Gives the loader's state, if it must go on from another rank's place."""
        visit.set_epoch(self._named)
        self._paused_top, self.top = self.top, None
        if self.seeks:
            job = (handover := (yield from self._find_job())).visit
            _require_way_in(handover)
            if self._looks >= job.looks and (visit.is_named or not job.is_named):
                return (yield from self._enter(visit, handover))
        last = self.trained
        looks = self._looks if visit.is_named or last is None else last.looks
        visit.begin(self._participant.step, looks, self._obstacle_to(visit))
        self._open.append(visit)
        self.visit = visit
        return None

    def take_batch(self, visit: Visit) -> None:
        """Of several open loops, `visit` is the one that gives the next batch."""
        self.visit = visit

    def meet(self) -> Procedure[None]:
        """Meet all ranks as a loop begins. After that, none will run the code after the last loop again."""
        owed, self._owes_meeting = self._owes_meeting, False
        if owed:
            yield from self.roll_call(Call(MEETING, self._participant.step, None, True, site="the next loop"))

    def end_loop(self, visit: Visit, exhausted: bool) -> None:
        participant = self._participant
        visit.end(exhausted, visit.place() if participant.restarts else {})
        self._open.remove(visit)
        if visit is not self.trained:
            self._looks += 1
            self.top, self._paused_top = self._paused_top, None
            return
        self.numbering.leap(participant.step, loop_ended=True)
        self.epoch, self.arriving = visit.epoch + exhausted, False
        self._owes_meeting = participant.restarts and not self.in_framework

    def keep(self) -> bool:
        """Call this just as a loop has ended. True if the state must be copied for a new process."""
        if not self._owes_meeting or self.trained is None or self._participant.stale:
            return False
        self._as_of_last_step = {"loop": self.trained.saved(), "numbers": self.numbering.saved()}
        return True

    def _obstacle_to(self, visit: Visit) -> str | None:
        if (last := self.trained) is None or self.in_framework:
            return None
        if not self.has_asked:
            return NO_EPOCHS
        is_same_loop = self._names_all if visit.is_named else not (last.is_named or last.obstacle)
        return None if is_same_loop and visit.epoch > last.epoch else _FURTHER_LOOP

    # Steps.

    def begin_step(self, in_step_loop: bool) -> Procedure[None]:
        """A step's passes begin. In the step loop, the script has run some lines since it got the step."""
        if self.only_looks:
            return
        arriving, self.arriving, self.in_tail = self.arriving, False, False
        self._step_has_begun = in_step_loop or self.in_framework
        if (
            arriving
            and (handover := self.handover) is not None
            and handover.step_has_begun
            and not handover.at_rest
        ):
            # The donor took its snapshot here, after whatever the loop does before a step's first pass.
            self.numbering = Numbering(handover.numbers)
            yield Load(handover.payload, is_new=True)
        self._numbers_before_step = self.numbering.saved()
        self.commit()
        yield from self._participant.before_step()

    def require_place(self) -> None:
        """A new process may report a step only from within the job's loop."""
        if self.seeks:
            raise CannotResume(_OTHER_LOOP.format(epoch=self.handover.visit.epoch if self.handover else 0))

    def step_ended(self, step: int) -> None:
        self.handover = self.top = self._as_of_last_step = None
        self._step_has_begun = False
        if (visit := self.visit) is None:
            # Without a loader of ours, a checkpoint can only stand for the end of its epoch.
            self.epoch = self.epoch if self._named is None else self._named + 1
        elif visit in self._open:
            self.trained, self.epoch = visit, visit.epoch
        # After its loop, a stale rank may skip a further gradient of the last batch.
        self.numbering.leap(step + 1, loop_ended=visit is not None and visit not in self._open)

    # A framework's loop.

    def hand_to_framework(self) -> None:
        self.in_framework = True

    def join(self) -> Procedure[bool]:
        """Take the job's state, wherever it is. True if the others wait for this process in a tail."""
        _require_way_in(handover := (yield from self._find_job()))
        self.seeks, self.arriving = False, True
        yield Load(handover.payload, is_new=True)
        return handover.at_rest

    def begin_tail(self, step: int) -> None:
        """The update before `step` is made. A process that joins can run the code from here to that step."""
        self.in_tail = True
        self.numbering.leap(step, loop_ended=True)

    # A new process.

    def has_passed(self, group: str, number: int) -> bool | None:
        """Whether the others have completed this collective. None if only they and the journal can tell."""
        if (handover := self.handover) is None:
            return False
        if not handover.at_rest:
            return self.in_tail
        return number < handover.reached[group] if group in handover.reached else None

    def _find_job(self) -> Procedure[Handover]:
        """Fetch the job's state, once. From then on, the job's gradients are kept for this process."""
        if self.handover is None:
            label, payload = yield from self._participant.fetch_state()
            self.handover = Handover(label, payload, (yield Read(payload)))
            self._participant.jump(label.step, self.handover.allotment, self.handover.main)
        return self.handover

    def _enter(self, visit: Visit, handover: Handover) -> Procedure[dict[str, Any]]:
        job = handover.visit
        if (visit.key[0], visit.epoch) != (job.key[0], job.epoch):
            raise CannotResume(_OTHER_LOOP.format(epoch=job.epoch))
        visit.resume(job, is_over=handover.at_rest)
        self._open.append(visit)
        self.visit = self.trained = visit
        self.epoch, self.numbering = job.epoch, Numbering(handover.numbers)
        self.seeks, self.arriving = False, True
        yield Load(handover.payload, is_new=True)
        return job.place()


def _require_way_in(handover: Handover) -> None:
    if obstacle := handover.visit.obstacle or handover.obstacle:
        raise CannotResume(obstacle)
