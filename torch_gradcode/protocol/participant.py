"""A rank's side of the protocol: what it has been told, what it computes next, and what it says.

Whoever drives it passes on messages, sends the `outbox` and carries out the `commands`. Where a rank has to
wait, the rule is a procedure: a generator of effects, each of which the driver performs before it goes on.
"""

import math
from collections import deque
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

from .allreduce.member import Command, Contribution, Forget, Member, StopUpload
from .listings import Listings
from .messages import (
    Allotment,
    Answer,
    Applied,
    Awaited,
    Bye,
    Call,
    Chunk,
    Commit,
    Cover,
    Decision,
    Decline,
    Detach,
    Down,
    Echo,
    Edited,
    Expected,
    Fetch,
    Give,
    GradCodeError,
    Guess,
    Hello,
    Horizon,
    Join,
    Leaving,
    Listing,
    Lockstep,
    Lookup,
    Message,
    Moment,
    Outlook,
    Payload,
    Promise,
    ProtocolError,
    Reference,
    Result,
    Shape,
    SitsOut,
    Snapshot,
    Start,
    Stop,
    Tracked,
    UsesCollective,
    Waiting,
)
from .ranks import brief, named
from .roll_call import Attendance
from .shares.placement import Placement
from .shares.tasks import Task, Tasks

ROOMY_BACKLOG = 8  # Steps. In a smaller backlog, each slot is wanted back at once.
EVICTED_SECONDS = 2.0  # For an evicted rank to end by itself.


class Until(NamedTuple):
    """Wait, and ask `meanwhile` after each message. A `Stop` ends the wait, unless it `outlasts_stop`."""

    condition: Callable[[], object]
    what: str
    outlasts_stop: bool = False
    #: No other rank has a part in it, so any errand can be left for later.
    is_brief: bool = False


class Save(NamedTuple):
    """Give the training state as a payload. If `within_step`, as it was before, or None if that is lost."""

    within_step: bool = False
    #: This rank waits between two loops, or in a framework's tail.
    at_rest: bool = False


class Read(NamedTuple):
    """Give what a payload says of its donor's script."""

    payload: Payload


class Load(NamedTuple):
    payload: Payload
    #: A new process also lacks what the other ranks took from the decisions.
    is_new: bool = False


class Skip(NamedTuple):
    """Finish this step without its gradient, and call `advance`."""

    decision: Decision


class Reconnect(NamedTuple):
    """Wait for the next rank 0, and call `linked`."""


Effect = Until | Save | Read | Load | Skip | Reconnect
T = TypeVar("T")
Procedure = Generator[Effect, Any, T]


class Participant:
    def __init__(
        self, rank: int, placement: Placement, capacity: int, restarts: bool = False, is_new: bool = False
    ) -> None:
        """`capacity` is the backlog's. A process that `is_new` has replaced one that died."""
        self.rank = rank
        self.outbox: list[tuple[Message, Payload]] = []
        self.commands: list[Command] = []
        self.tasks = Tasks(rank, placement)
        self.attendance = Attendance()
        self.listings = Listings()
        #: Rank 0's latest word on its buffers.
        self._edited: tuple[Edited, Payload] | None = None
        #: On the all-reduce's route.
        self.member: Member | None = None
        #: The step that it applies next, and the decisions from there on.
        self.step = 0
        self.decisions: deque[Decision] = deque()
        self.stopped: Stop | None = None
        #: How its link to rank 0 has ended.
        self.lost: str | None = None
        #: Whether it can give and take snapshots.
        self.tracked = False
        #: Whether rank 0 knows where its run begins, and whether it has yet to report a step after a restart.
        self.started = self.is_new = is_new
        #: It has skipped a gradient, and has had no snapshot since.
        self.stale = is_new
        #: Whether some pass has talked to other ranks, and the step from which all run as many passes.
        self.talked = False
        self.lockstep_from = math.inf
        #: The newest step of which rank 0 has sent any bytes, and how many.
        self.arrived: tuple[int, float] = (-1, 0)
        self.restarts = restarts
        #: As a donor: whether a new process waits for a `Reference`. As that process: the one that has come.
        self.owes_reference = False
        self.reference: tuple[Reference, Payload] | None = None
        #: The latest word of rank 0's script, and on that rank the latest which has gone out to the others.
        self._commit = self._passed_on = Commit(None)
        self._rejoins = False
        self._is_cramped = capacity < ROOMY_BACKLOG
        self._covers: deque[Cover] = deque()
        self._heard: deque[Message] = deque(maxlen=4)
        self._unsent: Applied | None = None
        #: Decisions that lack their whole gradient or rank 0's `Commit`, and a `Stop` behind them.
        self._waiting: deque[Decision | Stop] = deque()
        #: What the next rank 0 must be offered, should this one die.
        self._report: tuple[Result, Contribution | None] | None = None

        #: As a receiver of snapshots: the gradients of earlier steps than this are gone.
        self._lost_until = math.inf if is_new else 0
        self._promised: int | None = None
        self._snapshots: dict[Moment, tuple[int, Payload]] = {}
        self._fetching, self._sits_out_at = False, -1
        #: As a new process: whether it has asked for the state, is promised it, and has found its loop.
        self._asking, self._joined, self._placed = False, not is_new, not is_new
        #: As a donor: the steps that rank 0 has asked for, and whether it should give one while it waits.
        self._requests: set[int] = set()
        self._urged = self._unanswered = False
        #: Whether it gives a snapshot if its loop ends now, and whether one has ended since the last step.
        self._is_donor, self._loop_ended = False, True
        self._is_between_steps = True
        #: The call that it waits in.
        self._call: Call | None = None

        #: The last step that others finished first, and since when it has been at the same work meanwhile.
        self._awaited = -1
        self._busy: tuple[object, float] = (None, 0.0)
        self._longest_task: float | None = None
        #: Since when others have waited for it at the same point, and the longest such wait that has ended.
        self._delay: tuple[object, float] = (None, 0.0)
        self._longest_delay = 0.0
        self._leaving = False

    @property
    def decided(self) -> bool:
        return bool(self.decisions)

    @property
    def gradient_lost(self) -> bool:
        """Whether this step's gradient left the backlog before this rank came to it."""
        return self.step < self._lost_until

    @property
    def in_lockstep(self) -> bool:
        """Whether this rank must run as many passes as the others in this step."""
        return self.step >= self.lockstep_from or self.tasks.even

    def describe(self) -> str:
        state = "stale" if self.stale else "current"
        heard = ", ".join(map(brief, self._heard)) or "nothing"
        return f"Rank {self.rank} is at step {self.step} and {state}, and last heard: {heard}."

    # Messages.

    def send(self, message: Message, payload: Payload = None) -> None:
        if isinstance(message, Result):
            self._unsent = None  # It is implied.
        self.idle()
        self.outbox.append((message, payload))

    def idle(self) -> None:
        """Call it when the link has been quiet for a moment."""
        if self._unsent is not None:
            self.outbox.append((self._unsent, None))
            self._unsent = None

    def receive(self, message: Message, payload: Payload = None) -> None:
        self._heard.append(message)
        match message:
            case Decision():
                self._on_decision(message)
            case Chunk():
                self.arrived = (message.step, math.inf if message.last else message.stop)
                self._deliver()
            case Cover():
                self._covers.append(message)
            case Lockstep(step):
                self.lockstep_from = min(self.lockstep_from, step)
            case Listing() | Horizon() | Outlook():
                self.listings.receive(message)
            case Edited():
                self._edited = (message, payload)
            case Detach():
                self._detach()
            case Promise(step):
                self._on_promise(step)
            case Snapshot(step, moment):
                self._snapshots[moment] = (step, payload)
            case Give(step, at_once):
                self._requests.add(step)
                self._urged, self._unanswered = at_once, True
            case Commit() if self.rank == 0:
                self._passed_on = message
            case Commit():
                self._commit = message
                self._deliver()
            case Reference() if self.reference is None:
                self.reference = (message, payload)
            case Answer() | Down() | Expected():
                self.attendance.receive(message)
            case Awaited(step):
                self._awaited = step
            case Echo():
                self.send(message, payload)
            case Stop():
                self._halt()
                self._waiting.insert(0 if message.urgent else len(self._waiting), message)
                self._deliver()
            case _ if self.member is not None and not isinstance(message, Reference):
                self.member.receive(message)

    def _on_decision(self, decision: Decision) -> None:
        if self.member is None:
            self.commands.append(StopUpload())
        else:
            self.member.commit(
                decision, self.rank not in decision.relayed and decision.step >= self._lost_until
            )
        if self._joined and decision.step >= self.step:
            self._waiting.append(decision)
            self._deliver()

    def _deliver(self) -> None:
        while self._waiting:
            if isinstance(first := self._waiting[0], Stop):
                self.stopped = self.stopped if self.stopped and self.stopped.urgent else first
            elif self._is_held(first):
                return
            elif self.decisions and first.step != self.decisions[-1].step + 1:
                raise ProtocolError(f"step {first.step} was decided after {self.decisions[-1].step}")
            else:
                self.decisions.append(first)
                self._covers.clear()
            self._waiting.popleft()

    def _is_held(self, decision: Decision) -> bool:
        """With restarts, a decision counts only with its whole gradient: a new rank 0 could not send it."""
        reduced_here = self.member is not None and self.rank not in decision.relayed
        is_whole = reduced_here or self.arrived >= (decision.step, math.inf)
        lacks_gradient = self.restarts and decision.step >= self._lost_until and not is_whole
        return lacks_gradient or (self.rank != 0 and self._commit.holds(decision))

    def _halt(self) -> None:
        if self.member is None:
            self.commands.append(StopUpload())
        else:
            self.member.halt()

    def check(self) -> None:
        if self.stopped is not None and self.stopped.urgent:
            raise GradCodeError(self.stopped.reason)

    def meanwhile(self, until: Until) -> Procedure[None] | None:
        """What to do while the condition does not hold. Raises if it never will."""
        if self.stopped is not None and (self.lost or not until.outlasts_stop):
            raise GradCodeError(self.stopped.reason)
        if self.lost and self.restarts and not (self._placed and (self.decided or self.talked)):
            return (each for each in [Reconnect()])
        if self.lost:
            raise GradCodeError(
                f"Rank 0 is gone ({self.lost}) while rank {self.rank} waited for {until.what}. See rank 0's "
                f"output, and restart from the last checkpoint.\n{self.describe()}"
            )
        # A rank that this one waits for may be waiting for its state.
        question = self.listings.question
        urged = self._urged or question is not None
        asked = self._unanswered and (urged if self._call is None else self._call.patient)
        if until.is_brief or not (asked and self._due) or self.stale:
            return None
        self._unanswered = False
        if self._call:
            return self._give(Moment.AT_REST)
        return self._give(Moment.BEFORE_STEP, within_step=not self._is_between_steps)

    # One step.

    def first_task(self, shape: Shape) -> Task:
        self._is_between_steps = False
        return self.tasks.first(shape, idle=self.stale or self.decided or self.gradient_lost)

    def stage(self, bucket: int, part: Any) -> None:
        """A bucket of the first round is ready."""
        self.start()
        if self.member is not None:
            self.member.stage(self.step, bucket, part)

    def start(self) -> None:
        # Not at set-up: a script may look at a batch before it loads its checkpoint.
        if not self.started:
            self.started = True
            self.send(Start(self.step))

    def offer(self, result: Result, contribution: Contribution | None) -> None:
        """On the star, once the contribution has been uploaded."""
        self.start()
        self.is_new, self._longest_task = False, max(result.seconds, self._longest_task or 0.0)
        self._is_between_steps = False  # The plain loop takes no first task for a further gradient.
        if self.restarts and result.round == 0:
            self._report = (result, contribution)
        if self.member is not None:
            self.member.offer(result, contribution)
        self.send(result)

    def next_cover(self, unless: Callable[[], bool] = lambda: False) -> Procedure[Cover | None]:
        """None once the step is decided, or `unless` holds."""
        yield Until(lambda: self.decisions or self._covers or unless(), f"step {self.step}")
        return self._covers.popleft() if self._covers and not self.decisions else None

    def decision(self, repeat: bool) -> Procedure[Decision | None]:
        """On the task that was just reported, which may `repeat` the last batch. None if there is none.

        Without real gradients, a line search takes another number of them than on the other ranks.
        """
        if self.stale and repeat:
            return self.decisions[0] if self.decisions and self.decisions[0].repeat else None
        if self.stale:
            yield from self._skip_repeats(wait=True)
        return (yield from self._next_decision())

    def _next_decision(self) -> Procedure[Decision]:
        yield Until(lambda: self.decisions, f"step {self.step}")
        return self.decisions[0]

    def advance(self, lost: bool) -> None:
        """The oldest decision has been applied, or its gradient was `lost`."""
        decision = self.decisions.popleft()
        self.tasks.follow(decision)
        self.step, self._report, self._unsent = decision.step + 1, None, Applied(decision.step)
        self.stale |= lost
        self._is_donor, self._loop_ended = decision.donor == self.rank, False
        self._is_between_steps = True
        # Each message costs rank 0. While nobody lags, it has no use for this one before the next result.
        if decision.late or decision.donor is not None or self._is_cramped:
            self.idle()

    def commit(self, step: int | None) -> None:
        """On rank 0: let the others apply the steps before this one, or all."""
        earlier = self._commit.step
        if step != earlier and (step is None or earlier is None or step > earlier or self.is_new):
            self._commit, self.tasks.is_awaited = Commit(step), step is not None
            self.send(self._commit)

    def await_commit(self) -> Procedure[None]:
        """Should rank 0 die when only some ranks have its `Commit`, the rest would need a restart too."""
        if self.rank == 0 and self._passed_on != self._commit:
            yield Until(
                lambda: self._passed_on == self._commit or self.stopped or self.lost,
                "its own word",
                True,
                True,
            )

    @property
    def owes_commit(self) -> bool:
        return self.rank == 0 and self._commit.step is not None and self._commit.step < self.step

    def report_collective(self, cause: str, light: bool, waits_anyway: bool = False) -> None:
        self.talked = True
        self.send(UsesCollective(self.step, cause, light, waits_anyway))

    def rank_0s_buffers(self, waits: bool) -> Procedure[tuple[Edited, Payload] | None]:
        """Its word for this step, if that has come. A rank 0 that is away or behind is not waited for."""

        def word() -> tuple[Edited, Payload] | None:
            return self._edited if self._edited and self._edited[0].step == self.step else None

        def is_in_vain() -> object:
            return self.decided or self.stale or self.stopped or self.lost or 0 in self.attendance.down

        yield Until(lambda: not waits or word() or is_in_vain(), "rank 0's buffers")
        return word()

    def roll_call(self, call: Call) -> Procedure[Answer]:
        """Wait until every member has made `call`, or cannot."""
        self.give_reference(None)
        answers, self._call = self.attendance.answers, call
        self.attendance.calls[call.group] = call
        answers.pop(call.group, None)
        self.send(call)
        try:
            yield Until(lambda: call.group in answers, "the other ranks")
        finally:
            self._call = None
        return answers[call.group]

    # The batches of the ranks' own loaders.

    def list_batches(self, listing: Listing) -> None:
        self.start()
        self.listings.own.append(listing)
        self.send(listing)

    def horizon(self, epoch: int, index: int) -> Procedure[Horizon]:
        """Once all ranks have listed this step of the epoch."""

        def found() -> Horizon | None:
            horizon = self.listings.horizons.get(epoch)
            return horizon if horizon is not None and horizon.covers(index) else None

        yield from self._ask(Waiting(self.step, epoch, index, dry=False), found)
        return self.listings.horizons[epoch]

    def look_up(self, lookup: Lookup) -> Procedure[Listing | None]:
        """None if the step in hand is decided first, or the rank has died and its batches are derived."""
        listings = self.listings
        derived = listings.horizons[lookup.epoch].derived
        yield from self._ask(
            lookup,
            lambda: (
                listings.find(lookup) or self.decided or listings.horizons[lookup.epoch].derived != derived
            ),
        )
        return listings.find(lookup)

    def epoch_goes_on(self, epoch: int, index: int) -> Procedure[bool]:
        """For a rank whose own loader is dry: whether another's has batches for a further step."""
        self.start()

        def outlook() -> Outlook | None:
            heard = self.listings.outlook
            return heard if heard is not None and heard[:2] == (self.step, epoch) else None

        yield from self._ask(Waiting(self.step, epoch, index, dry=True), lambda: outlook() or self.decided)
        heard = outlook()
        return self.decisions[0].position.epoch == epoch if heard is None else not heard.ended

    def _ask(self, question: Lookup | Waiting, answered: Callable[[], object]) -> Procedure[None]:
        if answered():
            return
        self.listings.question = question
        self.send(question)
        try:
            yield Until(answered, f"the other ranks' batches for step {self.step}")
        finally:
            self.listings.question = None

    # Handing the state over. All ranks pass these points at the same places of their loops.

    def track(self, rejoins: bool) -> None:
        self.tracked, self._rejoins = True, rejoins
        self.send(Tracked(rejoins))

    def before_step(self) -> Procedure[None]:
        yield from self._skip_repeats(wait=False)
        if self._due and not self.stale:
            yield from self._give(Moment.BEFORE_STEP)

    def after_loop(self) -> Procedure[None]:
        """This may be the end of training, so that no later snapshot would come."""
        if self._loop_ended:
            return
        if self._is_donor and not self.stale:
            yield from self._give(Moment.LOOP_END)
        while self.stale and (not self.decisions or self.decisions[0].repeat):
            if self.decisions:
                yield Skip(self.decisions[0])
                continue
            self._fetching = True
            self.send(Fetch(self.step))
            yield Until(lambda: self._at_loop_end() or self.decisions, "a snapshot", outlasts_stop=True)
            self._fetching, found = False, self._at_loop_end()
            self._snapshots.pop(Moment.LOOP_END, None)
            if found and found[1] is not None:
                yield from self._load(found[1])
            elif not self.decisions:
                break
        self._loop_ended = True

    @property
    def _due(self) -> set[int]:
        return {step for step in self._requests if step <= self.step}

    @property
    def _is_owed(self) -> bool:
        return self._promised is not None and self._promised <= self.step

    def _give(self, moment: Moment, within_step: bool = False) -> Procedure[None]:
        due = self._due
        if (payload := (yield Save(within_step, moment is Moment.AT_REST))) is None:
            self._urged, self._unanswered = False, True
            self.send(Decline(self.step))
            return
        if moment is Moment.BEFORE_STEP:
            self._requests -= due
            self.owes_reference = self.restarts
        self.send(Snapshot(self.step, moment), payload)

    def give_reference(self, payload: Payload) -> None:
        if self.owes_reference:
            self.owes_reference = False
            self.send(Reference(self.step), payload)

    def _skip_repeats(self, wait: bool) -> Procedure[None]:
        """Go on to the next batch's first step, and take the snapshot that precedes it, if one is owed."""
        while self.stale or self._is_owed:
            if self._is_owed:
                yield from self._take()
            elif (wait or self.decisions) and (yield from self._next_decision()).repeat:
                yield Skip(self.decisions[0])
                if wait:  # It has reported its batch under an earlier step, and will not again.
                    self._sits_out_at = self.step
                    self.send(SitsOut(self.step))
            else:
                break

    def _take(self) -> Procedure[None]:
        snapshots = self._snapshots
        yield Until(lambda: Moment.BEFORE_STEP in snapshots or not self._is_owed, "a snapshot", True)
        if not self._is_owed:
            return
        step, payload = snapshots[Moment.BEFORE_STEP]
        if step > self.step:
            # The donor had moved on. The steps up to there are decided, and are run as any stale rank's.
            self._promised, self._lost_until, self.stale = step, max(step, self._lost_until), True
            self.commands.append(Forget(step))
            self._deliver()
            return
        self._promised = None
        del snapshots[Moment.BEFORE_STEP]
        yield from self._load(payload)

    def _at_loop_end(self) -> tuple[int, Payload] | None:
        """A rank that rank 0 brings forward may find the others in their next loop already."""
        found = (self._snapshots.get(moment) for moment in (Moment.LOOP_END, Moment.BEFORE_STEP))
        return next((each for each in found if each and each[0] == self.step), None)

    def _load(self, payload: Payload) -> Procedure[None]:
        yield Load(payload)
        self.stale = False

    def _detach(self) -> None:
        self._lost_until, self._promised = math.inf, None
        self._requests.clear()
        self._snapshots.pop(Moment.BEFORE_STEP, None)
        self.commands.append(Forget(math.inf))
        self._deliver()

    def _on_promise(self, step: int) -> None:
        if self._asking:
            self._joined, self._asking, self.step = True, False, step
            self._snapshots.clear()
            self.reference = None
        if self._joined:
            self._lost_until = self._promised = step

    # A new process.

    def fetch_state(self) -> Procedure[tuple[Snapshot, Payload]]:
        """The next snapshot of a donor that is at rest or before a step."""
        while self._promised is None or not self._snapshots:
            self._forget(Join())
            yield Until(lambda: not self._asking, "the job's state")
            yield Until(lambda: self._promised is None or self._snapshots, "a snapshot")
        self._promised, (moment, (step, payload)) = None, self._snapshots.popitem()
        return Snapshot(step, moment), payload

    def jump(self, step: int, allotment: Allotment) -> None:
        """Go on from the snapshot that precedes `step`."""
        self.step, self.stale, self._placed, self.tasks.allotment = step, False, True, allotment
        self.decisions = deque(each for each in self.decisions if each.step >= step)
        self._waiting = deque(each for each in self._waiting if isinstance(each, Stop) or each.step >= step)
        self.commands.append(Forget(step))
        self._deliver()
        if step:
            self.send(Applied(step - 1))

    def await_reference(self) -> Procedure[None]:
        """A donor sends it after its own passes. A new rank 0 would not know who waits for one."""
        yield Until(lambda: self.reference or self.stale or self.gradient_lost, "its donor's gradient")

    def _forget(self, message: Message) -> None:
        """All that rank 0 has ordered so far."""
        self._asking, self._joined, self._placed = isinstance(message, Join), False, False
        self._waiting = deque(each for each in self._waiting if isinstance(each, Stop))
        for each in (self.decisions, self._covers, self._snapshots):
            each.clear()
        self._detach()
        self.send(message)

    # The end of a process.

    def hang(self, work: object, limit: float, now: float) -> str | None:
        """Ask now and then. `work` stands for the pass or the loading in hand, if any. Says how it hangs."""
        evicted = self.stopped is not None and self.stopped.evicted
        overdue = self.decided or self.stopped or self._awaited >= self.step
        if self._longest_task is None or self._call is not None or not (overdue or self.lost):
            work = None  # A first pass may be compiling, and a delay of all ranks is nobody's hang.
        elif not overdue:
            limit += self._longest_task  # Without rank 0, it cannot know how far the others are.
        if (watched := self.stopped if evicted else work) is not self._busy[0]:
            self._busy = (watched, now)
        if watched is None or now < self._busy[1] + (EVICTED_SECONDS if evicted else limit):
            return None
        return (
            "was evicted"
            if evicted
            else f"hangs in a pass of step {self.step}, {limit:.3g} s behind its peers"
        )

    def holds_up(self, hung_after: float | None, timeout: float, now: float) -> str | None:
        """Ask now and then. Says how it hangs outside its passes, while other ranks wait for it.

        A script may be busy there for long, so the limit is the others' patience. It is `hung_after` if all
        ranks had the same work to do, or if that is given and this is not rank 0, which saves and may
        evaluate alone. A new process gets all the time, and a wait that has ended lengthens the limit.
        """
        expected, (earlier, since) = self.attendance.expected, self._delay
        point = (expected.site, self.step) if self.rank in expected.ranks and self._call is None else None
        if point != earlier:
            self._longest_delay = max(self._longest_delay, now - since if earlier else 0.0)
            self._delay = (point, now)
        limit = expected.patience or timeout
        if self.has_reported and (expected.is_joint or (hung_after and self.rank)):
            limit = min(limit, (hung_after or timeout) + self._longest_delay)
        if point is None or now < self._delay[1] + limit:
            return None
        return f"has kept the other ranks waiting at {expected.site} for {limit:.3g} s"

    def silence(self, until: Until, seconds: float) -> GradCodeError:
        """For a wait in which nothing has come from rank 0."""
        if (expected := self.attendance.expected).ranks:
            return GradCodeError(
                f"Rank {self.rank} waited at {expected.site} for {named(expected.ranks)}, for {seconds:g} s. "
                "Raise the timeout if that was only slow, and otherwise look there for a hang.\n"
                f"{self.describe()}"
            )
        return GradCodeError(
            f"Rank {self.rank} waited for {until.what}, and heard nothing from rank 0 for timeout="
            f"{seconds:g} s: it is frozen or cut off. Restart from the last checkpoint.\n{self.describe()}"
        )

    @property
    def has_reported(self) -> bool:
        return self._longest_task is not None

    def give_notice(self) -> None:
        if not self._leaving:
            self._leaving = True
            self.send(Leaving())

    @property
    def should_leave(self) -> bool:
        """Before a step: whether it has given notice, and nobody counts on it any more."""
        counted = self.tasks.placement.on_demand and not (
            self.decided or self.rank in self.tasks.allotment.out
        )
        return self._leaving and (self.is_new or not counted)

    # Links to rank 0.

    def linked(
        self, guess: Guess | None, group: int | None, host: str = ""
    ) -> tuple[Result, Contribution | None] | None:
        """With a `guess`, the ranks all-reduce: in `group`, or else in one that rank 0 will order.

        A new rank 0 is told all that the last one knew of this rank. Gives the report to offer it again.
        """
        self.member = guess and Member(self.rank, guess, group, self.commands)
        lost, self.lost, self.arrived, self._unsent = self.lost, None, (-1, 0), None
        self._requests.clear()
        if not self._placed:
            self._forget(Hello(host=host))
        elif lost:
            self.started = True
            if stale := self.stale or self.gradient_lost or self._promised is not None:
                self._detach()
            self.send(
                Hello(self.step, stale, self.attendance.down, self.tasks.allotment, self.tasks.dealt, host)
            )
        if lost and self.tracked:
            self.send(Tracked(self._rejoins))
        for call in self.attendance.calls.values():
            self.send(call._replace(answered=call.group in self.attendance.answers))
        for message in (*self.listings.own, *filter(None, [self.listings.question])):
            self.send(message)
        if self._fetching:
            self.send(Fetch(self.step))
        if self._sits_out_at == self.step:
            self.send(SitsOut(self.step))
        if self._leaving:
            self.send(Leaving())
        return self._report

    def close(self, farewell: Bye) -> None:
        self.send(farewell)
        self._report = None
        if self.member is not None:
            self.member.close()
        self.member = None

    def link_lost(self, how: str) -> None:
        self.lost = how
        self._halt()
        if not self.restarts:
            return
        self.attendance.note_death()
        self.attendance.expected, self.reference = Expected(), self.reference or (Reference(self.step), None)
        self._covers.clear()
        self._waiting = deque(each for each in self._waiting if isinstance(each, Stop))
        self._deliver()
        if self._promised is not None and Moment.BEFORE_STEP not in self._snapshots:
            self._detach()
