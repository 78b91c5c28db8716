"""One process of a rank: a script of epochs on the real participant, with symbolic parameters."""

import itertools
import math
import zlib
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from torch_gradcode.exchange.seeker import Seeker
from torch_gradcode.protocol.allreduce.member import Forget, Keep
from torch_gradcode.protocol.messages import (
    CLOSING,
    Bye,
    Call,
    Checksum,
    Chunk,
    Decision,
    Echo,
    GradCodeError,
    Kind,
    Offer,
    Position,
    Role,
    Seating,
    Status,
)
from torch_gradcode.protocol.participant import Load, OfferAgain, Participant, Read, Save, Skip, Until
from torch_gradcode.protocol.script import CannotResume, Script, Visit
from torch_gradcode.protocol.seat import Ballot, candidates
from torch_gradcode.protocol.shares.batch import count
from torch_gradcode.simulate.exchange import VirtualRoute
from torch_gradcode.simulate.rank import VirtualRank

from . import invariants
from .all_reduce import Gradient, Reducer

QUIET = 0.5  # Seconds after which a link counts as idle.
PIECES = 3  # In which a hub sends each gradient.


class Freezable:
    """What reaches a frozen process waits for it, in order."""

    dead = False
    frozen_until = 0.0
    held = ()

    def when_awake(self, event):
        if self.dead:
            return
        if self.world.now < self.frozen_until or self.held:
            self.held += (event,)
        else:
            event()

    def freeze(self, seconds):
        self.frozen_until = max(self.frozen_until, self.world.now + seconds)
        self.world.at(self.frozen_until, self._thaw)

    def thaw(self):
        self.frozen_until = self.world.now
        self._thaw()

    def _thaw(self):
        if self.world.now >= self.frozen_until:
            held, self.held = self.held, ()
            for event in held:
                self.when_awake(event)


@dataclass(eq=False)
class Host:
    """One host of a rank, with what its supervisor remembers."""

    rank: int
    number: int = 0
    lives: int = 0
    ballot: Ballot = field(default_factory=Ballot)
    #: Why it has stopped waiting for a coordinator.
    ending: str | None = None


class Process(Freezable, VirtualRank):
    """It also stands for the real `Seeker`'s node, connection, registry and status queries."""

    def __init__(self, world, host, starts=0):
        """`starts` counts the rank's earlier processes, on all its hosts."""
        rules = (world.placement, world.capacity, world.policy.restarts)
        participant = Participant(host.rank, *rules, host.ballot if starts else None, host.number)
        super().__init__(world, participant)
        self.world, self.host, self.starts, self.place = world, host, starts, Script(participant)
        self.life, host.lives = host.lives, host.lives + 1
        self.hub, self._seeker = None, Seeker(self, self, self, self, world.policy, world.standbys)
        #: Since when it has had cause to look for the coordinator, and since when that has been silent.
        self._looks_since = self._silent_since = None
        self._will_look = False
        #: For each decided step, the link that its decision came over.
        self._sources = {}
        #: The steps whose gradients are in its parameters, and a digest of those gradients.
        self.parameters, self.digest = [], 0
        self.digest_before = 0
        self.line = self.error = self.work = None
        #: What will never end: its next "pass", "save" or "validation".
        self.hangs = None
        #: Another host has its place; its own host is going.
        self.fenced = self.preempted = False
        #: Rank 0 has given up its gradients, whether it knows that or not.
        self.detached = False
        #: The all-reduce's sums that it holds.
        self.sums = {}
        self.command, self._route = self._command, None
        #: As a scheduler, it must count each epoch once.
        self.epochs_ended = 0
        #: The state before the step in hand, and as of a loop's last step.
        self._boundary = self._kept = None
        self._is_checked = not starts
        #: That of the hub which gave it its latest step or snapshot.
        self.reign = 0
        self.place.leads = world.policy.restarts
        self._heard_at, self._timer_at = 0.0, None

    @property
    def was_killed(self):
        return self.dead and self.finished_at is None and self.error is None

    @property
    def stale(self):
        return self.participant.stale

    def _state(self):
        return list(self.parameters), self.digest, self.epochs_ended

    # What drives it.

    def connect(self, link, group=None):
        self.line, self._route, seat = link, VirtualRoute(self, Reducer), link.hub.process.rank
        own, self._silent_since = self.participant, None
        self._seeker.follow({"id": link.hub.process})
        if own.has_state and not (own.stale or own.gradient_lost):
            link.true_step, link.reign = own.step + len(own.decisions), own.ballot.seating.reign
        self.call(own.linked, self.world.guess, group, self.world.hosts[self.rank], seat)
        self.notify()

    def call(self, method, *arguments):
        try:
            return super().call(method, *arguments)
        finally:
            self.host.ballot = self.participant.ballot

    def send(self, message, payload=None):
        if self.line is not None:
            self.world.to_hub(self.line, message, payload)

    def receive(self, message, payload=None):
        world, self._heard_at = self.world, self.world.now
        if isinstance(message, Echo):
            seconds = 2 * message.size / min(world.bandwidth(each, world.now) for each in (0, self.rank))
            world.at(world.now + seconds, partial(self.when_awake, partial(super().receive, message)))
        else:
            super().receive(message, payload)

    def hear(self, link, message, payload):
        if link is self.line and not self.participant.lost:
            if isinstance(message, Chunk):
                link.pieces[message.step] += 1
            elif isinstance(message, Decision):
                self._sources[message.step] = link
            self.receive(message, payload)
            if isinstance(message, Seating):
                self.begin_term(message.term)

    def link_lost(self, link, how="connection closed"):
        if link is self.line and not self.participant.lost:
            self.call(self.participant.link_lost, how)
            self.look_soon()
            self.notify()

    # For the seeker.

    def look_soon(self):
        world = self.world
        if world.policy.restarts and not (self._will_look or self.dead):
            self._will_look, self._looks_since = True, self._looks_since or world.now
            pause = 0.01 + 0.04 * world.random.random() + (world.now - self._looks_since) / 8
            world.at(world.now + min(pause, world.policy.timeout / 20), partial(self.when_awake, self._look))

    def _look(self):
        own, hub, now, self._will_look = self.participant, self.line and self.line.hub, self.world.now, False
        if self.error or self.finished_at:
            return
        is_silent = not own.lost and (now < hub.frozen_until or self.world.are_apart(self, hub.process))
        self._silent_since = (self._silent_since or now) if is_silent else None
        try:
            self._seeker.look(now)
        except GradCodeError as error:
            self.call(own.give_up, str(error))
            self.notify()
            return
        is_replaced_seat = self.fenced and self.hub is not None and self.hub.role is Role.RULING
        if own.seeks_coordinator or is_silent or is_replaced_seat or (own.lost and not own.started):
            self.look_soon()
        else:
            self._looks_since = None

    @property
    def silent_seconds(self):
        return self.world.now - (self._silent_since or self.world.now)

    def cut(self, why):
        self.world.note(self, "leaves a silent hub")
        self.world.close_link(self.line)
        self.link_lost(self.line, why)

    def status(self):
        own, role = self.participant, self.hub.role if self.hub else Role.PASSIVE
        if role is Role.RULING:
            return Status(role, self.hub.term)
        return own.status(role, self.rank in candidates(self.world.policy, self.world.standbys))

    def start_hub(self):
        if self.hub is None or self.hub.dead:
            self.hub = self.world.gather(self)
        return {"id": self}

    def link(self, seat, address):
        if (
            (hub := address["id"].hub) is None
            or hub.role is Role.PASSIVE
            or self.world.now < hub.frozen_until
        ):
            raise ConnectionError
        self.connect(self.world.dial(self, hub))

    def listeners(self):
        return {rank: {"id": self.world.ranks[rank]} for rank in self.world.standbys}

    def ask(self, addresses):
        def answers(other):
            has_ended = other.dead or other.error or other.finished_at
            return not (has_ended or self.world.now < other.frozen_until or self.world.are_apart(self, other))

        others = {rank: address["id"] for rank, address in addresses.items() if answers(address["id"])}
        if self.fenced and others and self.host not in self.world.isolated:
            raise GradCodeError("Another host has taken its place")
        return {rank: other.status() for rank, other in others.items()}

    def forget(self):
        pass

    def given_up(self, ranks):
        return self.world.given_up.intersection(ranks)

    def begin_term(self, term):
        self.world.term = max(self.world.term, term)

    def latest_term(self):
        return self.participant.term if self.world.isolated else self.world.term

    def end(self, reason):
        if reason == "training has ended" or not self.fenced:
            self.world.endings.setdefault(self.participant.term, reason)

    def give_up_waiting(self, reason):
        self.host.ending = reason

    def ended(self):
        world = self.world
        if not world.has_state:
            world.note_lost_state()
        lacks_state = None if world.has_state else "no rank has the training state any more"
        return self.host.ending or world.endings.get(world.term) or lacks_state

    def resume(self):
        self._condition = None
        self.when_awake(super().resume)

    def _command(self, command):
        match command:
            case Keep(decision, total, wanted):
                total = total._replace(weights=total.weights * decision.scale)
                if decision.relayed and self.rank == decision.seat:
                    self.line.hub.send_gradient(decision, total, decision.relayed)
                if wanted:
                    self.sums[decision.step] = total
                if self.rank == decision.seat:
                    self.world.decided(decision, total)
            case Forget(before):
                self.sums = {step: total for step, total in self.sums.items() if step >= before}
            case _:
                self._route(command)

    def perform(self, effect):
        match effect:
            case Until():
                yield from self._wait(effect)
            case Save(within_step, at_rest):
                state = self._boundary if within_step else self._kept if at_rest else self._state()
                assert not self.stale, "a stale rank gave a snapshot"
                assert state or not at_rest, "a rank rests without the state of its last step"
                return state and (state, self.place.saved(within_step, at_rest))
            case Read(payload):
                return payload[1]
            case Load(((parameters, digest, epochs_ended), _), is_new):
                self.epochs_ended, self.reign = epochs_ended, self.participant.ballot.seating.reign
                self.world.loads[self] += 1
                assert len(parameters) == self.participant.step, "a snapshot is of another step"
                self.parameters, self.digest, self.detached = list(parameters), digest, False
                self.world.note(self, f"loads the state before step {len(parameters)}")
                self.world.fired["rejoin"] += not is_new
                yield 0.01
            case Skip(decision):
                yield from self._read(decision)
                self._finish(decision, lost=True)
            case OfferAgain(result, contribution):
                self._upload(result, contribution)
                self.call(self.participant.offer, result, contribution)
        return None

    def _wait(self, until):
        """As `Connection.wait`."""
        participant, world, self._heard_at = self.participant, self.world, self.world.now
        while True:
            participant.check()
            if until.condition():
                return
            if (errand := participant.meanwhile(until)) is not None:
                yield from self.run(errand)
                if self._boundary is not None and participant.owes_reference:
                    self.call(participant.give_reference, None)
                continue
            if participant.seeks_coordinator:
                self._heard_at = world.now
            limit = (
                max(self._heard_at, self.frozen_until) + world.policy.timeout + min(5, world.policy.timeout)
            )
            if world.now >= limit:
                raise participant.silence(until, world.policy.timeout)
            if self._timer_at is None or self._timer_at <= world.now:
                self._timer_at = limit
                world.at(limit, partial(self.when_awake, self.notify))
            woken = iter([False])
            yield lambda: next(woken, True)  # noqa: B023

    # The script.

    def script(self):
        participant, world = self.participant, self.world
        try:
            if self.line is None:
                self.look_soon()
                yield from self._wait(Until(lambda: self.line, "a coordinator"))
            if world.tracked:
                self.call(participant.track, world.rejoins)
            yield from self.run(self.place.ask())
            for epoch in range(self.place.epoch or 0, world.epochs):
                self.place.begin_epoch(epoch)
                self.call(self.place.commit)
                yield from self._epoch(epoch)
            self.place.end_epochs(world.epochs)
            if world.policy.restarts:
                yield from self._stay_to_the_end()
            participant.check()
            if self.stale:
                raise GradCodeError("training ended before it got a snapshot")
            self.finished_at = world.now
        except GradCodeError as error:
            self.error = str(error)
            if isinstance(error, CannotResume):
                self.end(error.cause)
        self.call(
            participant.close,
            Bye(f"{'raised' if self.error else 'closed'} at step {participant.step}", bool(self.error)),
        )
        yield from world.exit(self)

    def _epoch(self, epoch):
        """As `Place.positions`, within a script that saves after each update and each epoch."""
        participant, world, at = self.participant, self.world, {"batch": 0}
        visit, self._boundary = Visit((0, epoch), at.copy), None
        at.update((yield from self.run(self.place.begin_loop(visit))) or {})
        notes, is_main = world.notes[self.rank], self.rank == participant.main
        needs_note = is_main and not (world.policy.without_rank_0 and self.host.number)
        if visit.is_resumed and needs_note and (epoch, participant.step) not in notes:
            raise CannotResume("the main rank has not finished the code after an update")
        world.has_state.add(self.rank)
        notes.add((epoch, participant.step))
        yield from self.run(self.place.meet())
        while at["batch"] < world.batches:
            yield from self._batch(Position(0, epoch, at["batch"]))
            at["batch"] += 1
            if world.barriers_in_loop:
                call = Call("all", self.place.numbering.take("all"), None, False, site="its loop's barrier")
                yield from self.run(self.place.roll_call(call))
            if self.rank == participant.main and (yield from self._may_save()):
                yield from self._save(("batch", epoch, at["batch"]))
            notes.add((epoch, participant.step))
            self.call(self.place.commit)
            yield from self.run(participant.await_commit())
        self._boundary = None
        self.place.end_loop(visit, exhausted=True)
        yield from self.run(participant.after_loop())
        self._kept = self._state() if self.place.keep() else None
        if not (self.stale or participant.is_new):
            self.call(participant.send, Checksum(participant.step, self.digest, loop_ended=True))
        self.epochs_ended += 1
        yield from self._hang_if("validation")
        if world.barriers and world.policy.restarts:
            number = self.place.numbering.take("all")
            if not self.place.has_passed("all", number):
                call = Call("all", number, None, True, site="its validation's sum", is_joint=True)
                yield from self.run(self.place.roll_call(call))
        yield from self._save(("epoch", epoch, self.rank))

    def _save(self, name):
        """A death meanwhile leaves half a file."""
        world, reign = self.world, self.reign
        if world.saves and not self.stale:
            invariants.record(world.files, name, reign, None)
            world.writes[name] += 1
            world.on_save(name)
            yield from self._hang_if("save")
            yield world.saves
            invariants.record(
                world.files, name, reign, (len(self.parameters), self.digest, self.epochs_ended)
            )

    def _may_save(self):
        """As `Network.may_save`."""
        hub, world = self.hub, self.world
        deadline = world.now + world.policy.timeout
        while world.policy.seat_moves and not hub.dead and world.now >= hub.coordinator.tenure.safe_until:
            if world.now > deadline:
                raise GradCodeError("could not tell whether it is still the main rank")
            hub.coordinator.tenure.renew()
            hub.when_awake(hub.advance)
            if hub.coordinator.members.stopped:
                break
            yield 0.2
        return not (world.policy.seat_moves and hub.dead)

    def _batch(self, position):
        participant, world = self.participant, self.world
        number = position.epoch * world.batches + position.batch
        participant.check()
        if participant.should_leave:
            raise GradCodeError("leaves with its host")
        yield from self.run(self.place.begin_step(world.workload.step_loop))
        self._boundary = None if self.stale else self._state()
        if not self._is_checked and world.workload.step_loop:
            yield from self.run(participant.await_reference())
        self._is_checked = True
        participant.tasks.keep_own_shares(world.whole and not world.workload.step_loop)
        if number >= world.talks_from and not participant.talked:
            self.call(participant.report_collective, "A pass calls all_reduce", True)
        shape = world.workload.shape(number)
        task = participant.first_task(shape)
        yield from self.step(position, shape, task=task)
        for done in itertools.count():
            # Without real gradients, a line search takes another number of them.
            if done >= world.repeats(number + self.stale):
                break
            self.call(self.place.commit)
            if world.workload.step_loop:
                again = participant.first_task(shape)
            else:
                computes = task.kind is Kind.GRADIENT and not (participant.decided or self.stale)
                again = task if computes else task._replace(kind=Kind.IDLE, segments=())
            yield from self.step(position, shape, True, again)

    def _stay_to_the_end(self):
        participant = self.participant
        try:
            call = Call(CLOSING, participant.step, None, True, site="the script's end", patience=math.inf)
            yield from self.run(self.place.roll_call(call))
        except GradCodeError:
            self.world.fired["unanswered end"] += 1
        if participant.is_seated:
            self.end("training has ended")

    # One gradient.

    def _compute(self, task):
        self.work = object()
        yield from self._hang_if("pass" * bool(task.segments))
        computed = yield from super()._compute(task)
        self.work = None
        return computed

    def _hang_if(self, where):
        if self.hangs == where:
            self.world.hang_began(self)
            yield lambda: False

    def gradient(self, task):
        weights = self.world.weights(self.rank, task.segments, self.participant.tasks.placement)
        step, things = self.participant.step, self.world.things
        points = frozenset([(step, self.digest)])
        return Gradient(weights * (not self._skips(task)), points, density=things(step) if things else 1.0)

    def _skips(self, task):
        return (
            task.kind is Kind.GRADIENT
            and task.segments
            and self.world.skips(self.rank, self.participant.step)
        )

    def offer(self, task, result):
        world = self.world
        share = count(task.segments) / world.batch
        counts = world.things and result.kind is Kind.GRADIENT and share and not self._skips(task)
        offer = Offer(
            weighing=(density := world.things(result.step), share, share * density) if counts else None,
            skipped=(share, share, count(task.segments)) if self._skips(task) else None,
        )
        result = replace(result, offer=offer)
        if result.step % 3 == task.round == 0 and not (self.stale or result.batch.repeat):
            self.call(self.participant.send, Checksum(result.step, self.digest))
        world.fired.update([result.kind.value, f"round {task.round}"])
        world.computed[result.step] += result.effort.samples
        if result.kind is Kind.GRADIENT:
            self.line.contributions[task.round] = self.gradient(task)
        super().offer(task, result)
        if self.participant.owes_reference:
            self.call(self.participant.give_reference, None)

    def _upload(self, result, contribution):
        if contribution is not None:
            self.line.contributions[result.round] = contribution.parts[0]

    def apply(self, decision, position, repeat):
        assert (decision.step, decision.position, decision.repeat) == (
            self.participant.step,
            position,
            repeat,
        ), f"rank {self.rank} is out of step"
        if (total := (yield from self._read(decision))) is not None:
            yield self.world.workload.overhead
            fits = total.points <= {(decision.step, self.digest)}
            assert fits or self.stale, f"rank {self.rank} applied a gradient of other parameters"
            self.parameters.append(decision.step)
            self.digest_before = self.digest
            self.digest = zlib.crc32(f"{self.digest} {total.rounding}".encode() + total.weights.tobytes())
            if not self.stale:
                self.reign = self._sources[decision.step].hub.reign
                invariants.record(self.world.digests, len(self.parameters), self.reign, self.digest)
        self._finish(decision, lost=total is None)

    def _read(self, decision):
        """As the routes' `gradient`."""
        participant, link = self.participant, self._sources[decision.step]
        hub, is_whole = link.hub, lambda: link.pieces[decision.step] == PIECES
        if participant.gradient_lost:
            return None
        if participant.member is not None and self.rank not in decision.relayed:
            return self.sums.pop(decision.step)
        assert is_whole() or not self.world.policy.restarts, "a decision counted without its whole gradient"
        whole = (decision.step, float("inf"))
        yield from self._wait(
            Until(lambda: participant.gradient_lost or participant.arrived >= whole, "bytes", True)
        )
        assert is_whole() or participant.gradient_lost, "a part of a gradient was read as the whole"
        if not participant.gradient_lost and hub.slots[decision.slot][0] != decision.step:
            released = (
                hub.released.get(self.rank, -1) >= decision.step or hub.links.get(self.rank) is not link
            )
            assert released, "a slot was reused before it was applied"
            yield from self.run(participant.await_detachment())
        return None if participant.gradient_lost else hub.slots[decision.slot][1]

    def _finish(self, decision, lost):
        assert self.world.rejoins or not lost, f"rank {self.rank} skipped a step, without rejoin=True"
        self._boundary = self._kept = None
        self.place.step_ended(decision.step)
        self.call(self.participant.advance, lost)
        assert self.stale or self.parameters == list(range(decision.step + 1)), (
            "a step was lost or applied twice"
        )
        self.world.at(
            self.world.now + QUIET, partial(self.when_awake, partial(self.call, self.participant.idle))
        )
