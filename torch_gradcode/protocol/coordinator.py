"""The coordinator's side of the protocol. Feed it events, then call `advance`; call it again at `wake_at`."""

import math
from collections.abc import Collection

from msgspec.structs import replace

from .actions import Action, Notice, Publish, Send
from .allreduce.leader import Leader, Routing
from .backlog import Backlog
from .guard import UNTRACKED, Agreement, Guard, check_fit
from .listings import Directory
from .membership import LET_IT_REJOIN, NO_PROGRESS, NO_STATE_LEFT, TOO_LATE, Membership
from .messages import (
    CLOSING,
    Answer,
    Applied,
    Awaited,
    BufferChecksum,
    Bye,
    Call,
    Checksum,
    Commit,
    Decline,
    Down,
    Edited,
    Expected,
    Fetch,
    FromMember,
    Heartbeat,
    Hello,
    Horizon,
    Join,
    KeepWaiting,
    Kind,
    Leaving,
    Listing,
    Lookup,
    Message,
    Overflow,
    Paused,
    Payload,
    ProtocolError,
    Reduced,
    Reference,
    Restrict,
    Result,
    Seating,
    SitsOut,
    Snapshot,
    Start,
    Stop,
    Tracked,
    Waiting,
)
from .policy import Fabric, Policy
from .ranks import Event, Presence, Reach, ReplicaState, Roster, named
from .roll_call import RollCall
from .seat import Candidate, Succession, Tenure
from .shares.placement import Placement
from .step.allocation import Allocator
from .step.pauses import Pauses
from .step.restrictions import Restrictions
from .step.rounds import OpenStep, Outcome
from .step.timing import Timekeeper
from .step.verdict import Audit, Verdict, summarise, weigh

#: With restarts, ranks are told of a wait that lasts this long, so that they can watch for a hang.
AWAITED_SECONDS = 0.5
_NUMBERS = 1 << 20  # Each coordinator has so many numbers for its groups, attempts and generations.
_NO_RESULT = "sent no result for step {step} within timeout={timeout:g} s. Raise timeout if it was only slow."
_BACKLOG_FULL = "was more than max_backlog behind for timeout={timeout:g} s at step {step}. " + LET_IT_REJOIN
_RESTART = "It gets the state anew once it is restarted."
_OUT_OF_REACH = f"was at another step than the job when the coordinator was lost. {_RESTART}"
_CUT_OFF = "Rank {rank} has lost its link to rank {seat}, and the job has gone on without it. " + _RESTART
_REPLACED = "Another host has taken the place of rank {rank}. This one can be shut down."
_TOO_MANY_NEW = (
    "Training stopped at step {step}: most hosts were lost without notice, so too few are left to admit the "
    "new hosts of {ranks}. The lost ones may only be cut off, and be training on with a new first host. If "
    "they are not, restart from the last checkpoint. Under the static rendezvous and without "
    "--without-rank-0, the first host outlives all others, but cannot be replaced itself."
)
_CUT_SHORT = (
    "Training stopped: the main rank, {rank}, was lost in the code after an update, when the others had been "
    "let go on, so a file of step {step} might be missing. That happens after a collective in the loop over "
    "batches, or after a `break`. Resume from the last checkpoint, and use state.record within the loop."
)
_NO_ANSWER = "did not answer for timeout={timeout:g} s at step {step}. Check its host and the network."
_CANNOT_JOIN = (
    "Training stopped at step {step}: strict=True, the step is not exact without {ranks}, and no new process "
    "can join in the middle of an update. Restart from the last checkpoint. To outlive this, use the step "
    "loop, where the others cover, or pass strict=False."
)
_INEXACT = (
    "Training stopped at step {step}: the ranks that are left cannot give the exact gradient, which "
    "strict=True asks for ({departures}). Restart from the last checkpoint, or launch with "
    "torch_gradcode.supervise, which restarts a dead rank. In the step loop, the others take over a dead "
    "rank's batches if they can load them. strict=False trains on without them."
)


class Coordinator:
    def __init__(
        self,
        placement: Placement,
        policy: Policy,
        capacity: int,
        fabric: Fabric | None = None,
        candidate: Candidate | None = None,
        now: float = 0.0,
    ) -> None:
        """With a `fabric`, the ranks all-reduce. Each coordinator but the first starts as a `candidate`."""
        self.placement = placement
        self.policy = policy
        self.wake_at = math.inf
        #: The coordinator has heard of a later term, and must send nothing more.
        self.has_resigned = False
        actions = self._actions = list[Action]()
        roster = self.roster = Roster(policy.world_size, candidate.rank if candidate else 0)
        self.backlog = Backlog(capacity, policy.restarts, roster, actions)
        self.members = Membership(policy, roster, self.backlog, actions)
        self.guard = Guard(roster)
        self._timekeeper = Timekeeper(policy, roster, actions)
        self._restrictions = Restrictions(policy, roster, self.members, actions)
        measure_grace = self._timekeeper.grace.measure
        self._allocator = Allocator(placement, policy, roster, self._restrictions, measure_grace, actions)
        self._routing = (
            Leader(fabric, placement, policy, roster, self.members, actions) if fabric else Routing()
        )
        self._directory = Directory(policy, roster, self.members, actions)
        self._audit = Audit(policy)
        self._pauses = Pauses(actions)
        self._calls = RollCall(roster, actions)
        self.tenure = Tenure(policy, roster, actions)
        #: The election, until the candidate has won the seat.
        self._succession = None if candidate is None else Succession(candidate, policy, actions, now)
        #: The first rank that said where the run starts, and that step.
        self._start: tuple[int, int] | None = None
        #: The step that was decided last, and the shapes and round that last passed `check_fit`.
        self._closed: OpenStep | None = None
        self._fitting: object = None
        #: Who the ranks were last told is down, and who has been down since the last decision.
        self._announced = self._were_down = frozenset[int]()
        #: Since when a decided step has waited for its `Commit`, and the wait that was last announced.
        self._uncommitted_since, self._expected = math.inf, Expected()
        self._begin_step()
        if not policy.on_demand:
            # A code without a closed form factors its matrix on first use, which no step should wait for.
            placement.code.error(())

    def _begin_step(self) -> None:
        self._open: OpenStep | None = None
        #: Whether a stale rank has come to the step. Only a rank that gets gradients can open a step.
        self._is_begun = False
        self._agreement = Agreement()
        #: The first-round results with their times, from which the step can start over.
        self._reports: dict[int, tuple[Result, float]] = {}
        self._attempt = self.tenure.seating.reign * _NUMBERS
        #: The ranks whose reports are held back, because the ranks are unreachable or sidelined.
        self._withheld: set[int] = set()
        #: The outcome once it is fixed, and whether its sum has been ordered. An audit may delay the order.
        self._verdict: Verdict | None = None
        self._ordered = False
        self._blocked_since = 0.0
        #: Whether the step waits for returning ranks, and whether their donor has declined the snapshot.
        self._held = self._declined = False
        #: When to send `Awaited`, and whether that time has been set in this step.
        self._remind_at, self._reminded = math.inf, False

    @property
    def step(self) -> int:
        """The step to be decided next."""
        return self.roster.step

    @property
    def awaited(self) -> frozenset[int]:
        """The ranks that may yet connect."""
        return self.roster.returning if self._succession is None else self.roster.live

    @property
    def is_ruling(self) -> bool:
        return self._succession is None and not self.has_resigned

    def unheard(self) -> Collection[int]:
        """The ranks that must all answer before a healthy step can go on. Empty if the step is unusual."""
        step = self._open
        if step is None or step.out or len(step.rounds) > 1 or self.roster.down or self.roster.stale:
            return ()
        return step.rounds[0].pending if self._verdict is None else self._routing.unfinished

    # Events.

    def receive(self, rank: int, message: Message, now: float, payload: Payload = None) -> None:
        if self._succession is not None:
            self._succession.hear(rank, message, payload)
            return
        if rank not in self.roster.live:
            if isinstance(message, Hello) and self.policy.restarts:
                self._on_hello(rank, message, now)
            return
        record = self.roster[rank]
        record.history.append(message)
        match message:
            case Result():
                self._on_result(rank, message, now)
            case Reduced():
                if message.step == self.roster.step:
                    self.tenure.heard(rank)
                self._routing.reduced(rank, message)
            case Heartbeat():
                self.tenure.answered(rank, message)
            case _ if isinstance(message, FromMember):
                self._routing.receive(rank, message, now)
            case Applied(step):
                self._on_applied(rank, step, now)
            case Start(step):
                self._on_start(rank, step, now)
            case Checksum(step, value, sketch, loop_ended, abandoned):
                self.guard.vote(rank, (step, loop_ended), value, sketch, abandoned)
                self.check_replicas(step)
            case BufferChecksum(step, value):
                self.guard.compare_buffers(rank, step, value)
            case Restrict():
                is_news = self._restrictions.add(message, self._allocator.allotment, self._open)
                if is_news and self._open is not None and self._verdict is None:
                    self._start_over(self._open, now)
            case Paused() if self.policy.grace is not None:
                self._pauses.add(rank, message, now)
            case Listing() | Lookup() | Waiting() | Horizon():
                self._directory.receive(rank, message, now)
            case Edited() if rank == 0:
                self._actions.append(Send(self.roster.live - {0}, message, payload))
            case Bye(reason, failed, passed_over):
                if not failed:
                    self.tenure.retire(rank)
                self.guard.passed_over(rank, passed_over)
                self.members.remove(rank, reason, now, failed)
                self.check_replicas(self.step)
            case Tracked(rejoins):
                record.track(rejoins)
            case Commit(step) if rank == self.roster.seat:
                self.members.pass_on(message)
                if step is None or step >= self.step:
                    self._uncommitted_since = math.inf
            case Overflow():
                record.overflow()
            case SitsOut(step) if step == self.step:
                record.sit_out(step)
                record.release_step()
                self._is_begun = True
            case Snapshot():
                self.backlog.snapshot_arrived(rank, message, payload)
            case Reference():
                self.backlog.reference_arrived(rank, message, payload)
            case Fetch(step) if step == self.step:
                self.backlog.fetch(rank)
            case Decline(step):
                self._declined |= step == self.step
            case Join() if record.presence is Presence.ARRIVING:
                self.members.ask_to_join(rank, now)
            case Leaving(gives_up_vote):
                if gives_up_vote:
                    self.tenure.retire(rank)
                if record.presence is Presence.CONNECTED:
                    self.roster.move(rank, Event.GAVE_NOTICE)
            case Call():
                self._calls.arrive(rank, message, now)

    def disconnected(self, rank: int, reason: str, now: float) -> None:
        if self._succession is None:
            self.members.remove(rank, reason, now)
        else:
            self._succession.lose(rank)

    def relinked(self, rank: int, now: float) -> None:
        """A rank has opened another link, so the contributions that came over its old link are gone."""
        self._calls.forget(rank)
        self._withdraw(rank, now)

    def _withdraw(self, rank: int, now: float) -> None:
        self._withheld.discard(rank)
        self._reports.pop(rank, None)
        if self._open is not None and any(rank in each.results for each in self._open.rounds):
            self._start_over(self._open, now)

    def give_up(self, ranks: set[int], now: float) -> None:
        """No supervisor will start `ranks` again."""
        if self._succession is None:
            self.members.give_up(ranks - self.roster.live, "will not be restarted again", now)
        else:
            self._succession.give_up(ranks)

    def advance(self, now: float) -> list[Action]:
        members, roster, timeout, self.wake_at = self.members, self.roster, self.policy.timeout, math.inf
        if self._succession is not None:
            if (seating := self._succession.advance(now)) is None:
                self.wake_at = self._succession.wake_at
                return self._take_actions()
            self._take_over(self._succession, seating, now)
        if self.has_resigned:
            return []
        if self.policy.restarts:
            if self.tenure.wants_renewal:
                self.tenure.confirm(now)
            if self.tenure.lacks_voters:
                ranks = named(self.tenure.seating.unconfirmed)
                members.stop(_TOO_MANY_NEW.format(step=self.step, ranks=ranks), urgent=True)
            self._check_loops(now)
            members.evict(self._calls.stuck(now - timeout + 1e-6), NO_PROGRESS.format(timeout=timeout), now)
            members.give_up_the_overdue(now)
            if self._start is not None:
                members.hand_over()
        if self._is_begun and self._open is None:
            members.require_state()
        while members.stopped is None:
            self._routing.watch(now)
            if self._open is None or members.stopped is not None or not self._decide(self._open, now):
                break
        if members.stopped is None:
            self._directory.advance(self._open is not None or self._is_begun, now)
            if self._directory.awaited & roster.returning:
                self.backlog.urge()  # A new process lists its batches only once it has the state.
            self._wake(min(self._routing.wake_at, self._directory.wake_at))
        if self.policy.restarts:
            self._wake(members.give_up_the_overdue(now))
            if roster.down != self._announced:
                self._announced, self._were_down = roster.down, self._were_down | roster.down
                self._actions.append(Send(roster.live, Down(tuple(sorted(roster.down)))))
            self._calls.answer(now)
            self._name_the_awaited(now)
            if self._open is not None and now >= self._remind_at:
                self._remind_at = math.inf
                self._actions.append(Send(roster.live, Awaited(self.step)))
            self._wake(min(self._remind_at, self._calls.held_up_since + timeout))
        return self._take_actions()

    def _take_actions(self) -> list[Action]:
        actions = [*self.roster.take_transitions(), *self._actions]
        self._actions.clear()
        return actions

    def check_replicas(self, newest: float) -> None:
        if remark := self.guard.take_remark():
            self._actions.append(Notice(remark))
        begun = self.step if self._open is not None else self.step - 1
        if problem := self.guard.missed_update(begun) or self.guard.problem(newest):
            self.members.stop(problem, urgent=True)

    def _on_start(self, rank: int, step: int, now: float) -> None:
        if self._start is None:
            self._start = (rank, step)
            self.roster.begin(step)
            self._timekeeper.begin(now)
            self._routing.start()
        elif step != self._start[1]:
            self.members.stop(
                f"Rank {rank} starts at step {step}, but rank {self._start[0]} at step {self._start[1]}. "
                "Load the same checkpoint on every rank.",
                urgent=True,
            )

    def _on_applied(self, rank: int, step: int, now: float) -> None:
        if step >= self.step:
            raise ProtocolError(f"Applied({step}) came while step {self.step} was undecided")
        if step > self.roster[rank].applied:
            self.backlog.applied(rank, step, now)
            if self.guard.has_doubts:
                self.check_replicas(step)

    def _on_result(self, rank: int, result: Result, now: float) -> None:
        roster, record = self.roster, self.roster[rank]
        if self.members.reported(rank, result.step, now):
            self._calls.returned(rank, result.step)
        if self.members.stopped is not None:
            return
        if self._start is None or result.step > self.step:
            raise ProtocolError(f"a Result for step {result.step} came while step {self.step} was undecided")
        if (result.batch.shapes, result.round) != self._fitting:
            check_fit(result, self.placement)
            self._fitting = (result.batch.shapes, result.round)
        self._on_applied(rank, result.step - 1, now)
        self._timekeeper.note(rank, result, self._closed, now)
        self._routing.reported(rank, result)
        self._allocator.note(rank, result)
        if result.step == self.step:
            self.tenure.heard(rank)
        if result.step < self.step or (result.round and result.attempt != self._attempt):
            return
        record.release_step()
        if record.replica in (ReplicaState.DETACHED, ReplicaState.PROMISED) and result.kind is Kind.IDLE:
            self._is_begun = True
            return  # Without gradients, the rank's loop may differ, so its result is not compared.
        if problem := self._agreement.problem(rank, result):
            self.members.stop(problem, urgent=True)
            return
        if self._open is None:
            # A promised snapshot comes only before the next batch, so its receivers sit a repeat out.
            for other in roster.having(ReplicaState.PROMISED) if result.batch.repeat else ():
                roster[other].sit_out(self.step)
            self._open, self._blocked_since = self._allocator.open(result), now
            self.backlog.step_opened()
            self.check_replicas(result.step)
            if self._closed is None:
                self._timekeeper.begin(now - result.effort.seconds)
        if not self._reminded:
            self._remind_at, self._reminded = now + AWAITED_SECONDS, True
        lacks_samples = result.batch.repeat and result.kind is Kind.IDLE and result.batch.preloaded
        if lacks_samples and rank in self._open.rounds[0].pending:
            record.sit_out(self.step)
        self._recall_sidelined(self._open)
        if result.round == 0:
            self._reports.setdefault(rank, (result, now))
            if rank in roster.sidelined:
                self._withheld.add(rank)
                return
        self._open.add(rank, result, now)

    # Deciding a step.

    def _decide(self, step: OpenStep, now: float) -> bool:
        """Move the open step on. Returns True if the caller should call again at once."""
        roster, members = self.roster, self.members
        if self.policy.restarts and (again := self._hold(step, now)) is not None:
            return again
        if not members.has_quorum():
            return False
        self._recall_sidelined(step)
        unreachable = self._routing.unreachable()
        if any(rank in each.results for rank in unreachable for each in step.rounds):
            self._start_over(step, now)
            return True
        for rank in sorted(self._withheld.difference(unreachable, roster.sidelined)):
            self._withheld.remove(rank)
            step.add(rank, self._reports[rank][0], now)
        if self._verdict is not None:
            return self._complete(step, self._verdict, now)
        polled = step.poll(now)
        if isinstance(polled, Outcome):
            if laggards := members.make_room(step.free, step.can_spare, now):
                self._wake(members.retry_at)
                return self._is_overdue(now) and self._evict(laggards, _BACKLOG_FULL, now)
            self._verdict = summarise(step, polled, self.backlog.take_slot())
            self._audit.begin(step, self._timekeeper.latest, now)
            self._routing.release(roster.live.difference(step.arrivals), step, now)
            return True
        if polled:
            self._routing.release(step.rounds[0].pending, step, now)
            self._actions += [
                Send((r,), replace(cover, attempt=self._attempt)) for r, cover in polled.items()
            ]
        if self.policy.strict and (roster.absent or roster.detached) and step.hopeless():
            members.stop(_INEXACT.format(step=self.step, departures=roster.departures()))
        elif step.is_exhausted() and not self._is_overdue(now):
            since = self._blocked_since
            self._start_over(step, now)
            self._blocked_since = since
            return True
        self._wake(step.wake_at(now))
        return self._is_overdue(now) and self._evict(step.blockers(), _NO_RESULT, now)

    def _start_over(self, step: OpenStep, now: float) -> None:
        """Decide the step anew from the first-round results that can still be had."""
        if self._verdict is not None:
            self.backlog.give_back(self._verdict.decision.slot)
            self._routing.order(None, step, now)
        self._open, self._verdict, self._ordered = self._allocator.open(step.first), None, False
        self._attempt, self._blocked_since = self._attempt + 1, now
        self._withheld = self._reports.keys() & self.roster.sidelined.union(self._routing.unreachable())
        for rank, (result, time) in self._reports.items():
            if rank not in self._withheld:
                self._open.add(rank, result, time)

    def _recall_sidelined(self, step: OpenStep) -> None:
        """Take the sidelined ranks back if the step cannot do without them."""
        roster = self.roster
        for reach in (Reach.WAITING, Reach.DISTANT) if roster.sidelined else ():
            ranks, spared = roster.having(reach), roster.having(reach) | roster.having(Reach.DISTANT)
            needed = step.batch.own or roster.lockstep or (self.policy.strict and step.hopeless())
            if ranks and (needed or not step.can_spare(spared)):
                for rank in sorted(ranks):
                    roster.move(rank, Event.REACHED)

    def _is_overdue(self, now: float) -> bool:
        if now < (deadline := self._blocked_since + self.policy.timeout):
            self._wake(deadline)
        return now >= deadline

    def _evict(self, ranks: set[int], reason: str, now: float) -> bool:
        timeout = self.policy.timeout
        if not ranks:
            text = f"Step {self.step} could not be made exact within timeout={timeout:g} s."
            self.members.stop(f"{text}\n{self.roster.describe()}")
        self.members.evict(ranks, reason.format(step=self.step, timeout=timeout), now)
        self._actions.append(Send(self.roster.live, KeepWaiting()))
        self._blocked_since = now
        return True

    def _complete(self, step: OpenStep, verdict: Verdict, now: float) -> bool:
        """Publish the fixed outcome once the audit and the exchange are through. Returns as `_decide`."""
        if not self._ordered:
            if (until := self._audit.wait_until(step, verdict.outcome)) > now:
                self._wake(until)
                return False
            if (exact := self._audit.exact_summands(step, verdict.outcome)) is not None:
                verdict = self._verdict = verdict._replace(exact=weigh(step, exact)[0])
            self._ordered = True
            self._routing.order(verdict, step, now)
        if not self._routing.finished(step, now):
            return False
        if self.policy.restarts and not self.tenure.confirm(now):
            return self._is_overdue(now) and self._evict(self.tenure.silent(now), _NO_ANSWER, now)
        self._publish(step, verdict, now)
        return False

    def _publish(self, step: OpenStep, verdict: Verdict, now: float) -> None:
        roster, backlog = self.roster, self.backlog
        receivers = roster.live - roster.detached
        distance = 0.0 if verdict.exact == verdict.summands else self._routing.distance
        decision = self._routing.close_step(self._allocator.settle(step, verdict), step, now)
        self.members.evict_the_stuck(now)
        backlog.plan(step.free)
        backlog.hold(decision.slot)
        self.members.announce_departures()
        # A stale main rank may wait for a snapshot, which comes only after the batch's last gradient.
        is_final = decision.repeat and (roster.seat in roster.stale or not self.policy.seat_moves)
        decision = replace(decision, donor=backlog.donor, seat=roster.seat, is_final=is_final)
        down = tuple(sorted(self._were_down | roster.down)) if self.policy.restarts else None
        report = self._timekeeper.close_step(step, verdict.outcome, len(backlog) - 1, now)
        constraint = self._allocator.constraint(step.first)
        batches = sum(shape.size for shape in step.batch.shapes)
        self._directory.step_decided(*step.batch.position[1:])
        self._actions.append(
            Publish(
                decision,
                *(roster.live, receivers, verdict.summands, verdict.exact),
                report._replace(
                    measured_error=distance,
                    down=down,
                    constraint=constraint,
                    batches=batches,
                    pass_effect=self._restrictions.cause,
                ),
            )
        )
        self._closed, self._were_down = step, roster.down
        if self.members.commit.holds(decision):
            self._uncommitted_since = min(self._uncommitted_since, now)
        roster.next_step()
        self.tenure.step_decided(now)
        self._routing.start()
        self._begin_step()

    def _wake(self, time: float) -> None:
        self.wake_at = min(self.wake_at, time)

    # Ranks that come back.

    def _on_hello(self, rank: int, hello: Hello, now: float) -> None:
        stop, seating = self.members.stopped, self.tenure.seating
        if hello.term > seating.term:
            self.has_resigned = True
            return
        if hello.host_number < seating.host_number(rank):
            stop = Stop(_REPLACED.format(rank=rank), urgent=True)
        elif hello.step is not None:
            stop = Stop(_CUT_OFF.format(rank=rank, seat=seating.seat), urgent=True, evicted=True)
        elif self.roster.lockstep:
            stop = Stop(f"Rank {rank} died in lockstep, where no rank can be replaced.", urgent=True)
        if stop is None:
            self.members.admit(rank, now)
            self.tenure.admit(rank, hello.host_number)
            self._calls.process_replaced()
            self._timekeeper.process_replaced(rank)
            self._routing.replace(rank, hello.host)
        down = Down(tuple(sorted(self._announced)))
        greetings: list[Message] = [down, self.members.commit, self._expected]
        self._actions += [Send((rank,), stop)] if stop else [Send((rank,), each) for each in greetings]

    def _take_over(self, succession: Succession, seating: Seating, now: float) -> None:
        """Go on from the furthest step of any rank. The gradients that others lack are gone."""
        self._succession, roster, members = None, self.roster, self.members
        hellos, furthest, last_seat = succession.hellos, succession.furthest(), succession.last_seating().seat
        for rank in sorted(roster.live):
            if rank not in hellos or hellos[rank].step is None:
                members.take_out(rank, Event.DIED, "died or lost its connection", now)
                if rank in hellos:
                    members.admit(rank, now)
        if furthest is None or furthest.step is None:
            members.stop(NO_STATE_LEFT, urgent=True)
            return
        self._on_start(seating.seat, furthest.step, now)
        self._tell_of_takeover(last_seat, furthest.down)
        self._allocator.resume(furthest.allotment, furthest.batch_allotment)
        self._attempt = first_number = seating.reign * _NUMBERS
        self._calls.take_over(first_number)
        self._routing.take_over(first_number)
        for rank, hello in hellos.items():
            roster[rank].track(rejoins=False)
            self._routing.replace(rank, hello.host)
            is_level = (hello.seating.reign, hello.step) == (furthest.seating.reign, self.step)
            if hello.host_number < seating.host_number(rank):
                members.evict([rank], "runs on a host that has been replaced. That can be shut down.", now)
            elif hello.step is not None and not is_level:
                members.evict([rank], _OUT_OF_REACH, now)
            elif hello.step is not None and hello.stale:
                self.backlog.detach(rank, now)
        self.tenure.begin(seating)
        if succession.may_lack_a_file():
            members.stop(_CUT_SHORT.format(rank=last_seat, step=furthest.step - 1), urgent=True)
        for rank, message, payload in succession.postponed:
            self.receive(rank, message, now, payload)

    def _tell_of_takeover(self, last_seat: int, were_down: Collection[int]) -> None:
        roster = self.roster
        also = f", and so did {named(others)}" if (others := roster.returning - {last_seat}) else ""
        how = "died" if last_seat == roster.seat and last_seat in roster.returning else "dropped out"
        moved = "" if last_seat == roster.seat else f" Rank {roster.seat} is now the coordinator."
        self.members.tell(
            f"Rank {last_seat} {how}{also}.{moved} The job goes on from step {self.step}, the furthest of "
            "any rank.",
            died=(*roster.returning & {last_seat}, *sorted(others.difference(were_down))),
        )

    def _name_the_awaited(self, now: float) -> None:
        """Tell the ranks who is being waited for. Only that rank can tell whether it hangs."""
        uncommitted = (
            Expected((self.roster.seat,), f"the end of step {self.step - 1}"),
            self._uncommitted_since,
        )
        expected, since = min(uncommitted, self._calls.longest_wait or uncommitted, key=lambda wait: wait[1])
        if now < since + AWAITED_SECONDS:
            expected = Expected()
            self._wake(since + AWAITED_SECONDS)
        if expected != self._expected:
            self._expected = expected
            self._actions.append(Send(self.roster.live, expected))

    def _check_loops(self, now: float) -> None:
        """Deal with ranks that wait in a collective or at their end while others have opened a step."""
        if self._open is None:
            return
        restarted = {rank for rank in self._reports if self.roster[rank].restarted}
        if restarted and (strays := self._calls.waits_for(restarted)):
            self.members.stop(
                f"The restarted {named(strays)} went on to step {self.step}, while the others wait in a "
                f"collective or have ended. {UNTRACKED}",
                urgent=True,
            )
        # A rank waits at its end in case another needs its state, but is let go if the others train on.
        for rank, step in self._calls.closers().items():
            self._actions.append(Send((rank,), Answer(CLOSING, step, (), self._calls.generation)))
            self.members.remove(rank, f"closed at step {step}", now, failed=False)

    def _hold(self, step: OpenStep, now: float) -> bool | None:
        """Hold the step if it needs a returning rank, whose donor then gives the snapshot in mid-step.

        Returns None if the step may go on, and otherwise as `_decide`.
        """
        roster = self.roster
        if self._must_hold(step):
            self._held = True
            self.backlog.urge()
            if not self._is_overdue(now):
                return False
            self.members.give_up(roster.returning, TOO_LATE.format(timeout=self.policy.timeout), now)
            for record in roster:
                record.release_step()
            self._actions.append(Send(roster.live, KeepWaiting()))
            return True
        if self._declined and self.policy.strict and self._verdict is None and step.hopeless():
            absent = named(rank for rank in range(len(roster)) if not roster.able(rank))
            self.members.stop(_CANNOT_JOIN.format(step=self.step, ranks=absent))
            return False
        if not self._held:
            return None
        # The wait says nothing about anyone's speed.
        self._held = False
        self._reports = {rank: (result, now) for rank, (result, _) in self._reports.items()}
        self._start_over(step, now)
        return True

    def _must_hold(self, step: OpenStep) -> bool:
        roster, policy = self.roster, self.policy
        behind = any(roster[rank].awaited_at == self.step for rank in roster.stale)
        if not (roster.returning or behind):
            return False
        awaits_quorum = len(roster.live) < policy.needed <= len(roster.live | roster.returning)
        if roster.seat in roster.absent or awaits_quorum:
            return True
        if self._declined:
            return False
        if behind or (roster.seat in roster.returning and self._verdict is None):
            return True
        if self._verdict is not None:
            return False
        # An epoch on the ranks' own streams must not end while samples are left in a dead rank's.
        epoch_ends = any(result.samples_left is not None for result, _ in self._reports.values())
        short = len(roster.live - roster.returning) < policy.needed
        # A step that has had to wait anyway may as well be exact.
        return short or epoch_ends or ((policy.strict or self._held) and step.hopeless())
