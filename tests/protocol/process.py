"""One process of a rank: a script of epochs on the real participant, with symbolic parameters."""

import itertools
import zlib
from functools import partial

from torch_gradcode.protocol.allreduce.member import Forget, Keep
from torch_gradcode.protocol.messages import (
    CLOSING,
    Bye,
    Call,
    Checksum,
    Echo,
    GradCodeError,
    Kind,
    Position,
)
from torch_gradcode.protocol.participant import Load, Participant, Read, Reconnect, Save, Skip, Until
from torch_gradcode.protocol.script import Script, Visit
from torch_gradcode.protocol.shares.batch import count
from torch_gradcode.simulate.exchange import VirtualRoute
from torch_gradcode.simulate.rank import VirtualRank

from .all_reduce import Gradient, Reducer

QUIET = 0.5  # Seconds after which a link counts as idle.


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

    def _thaw(self):
        if self.world.now >= self.frozen_until:
            held, self.held = self.held, ()
            for event in held:
                self.when_awake(event)


class Process(Freezable, VirtualRank):
    def __init__(self, world, rank, life=0):
        participant = Participant(rank, world.placement, world.capacity, world.policy.restarts, life > 0)
        super().__init__(world, participant)
        self.world, self.life, self.place = world, life, Script(participant)
        #: The steps whose gradients are in its parameters, and a digest of those gradients.
        self.parameters, self.digest = [], 0
        self.link = self.error = self.work = None
        #: Its next pass never ends; another host has its place; its own host is going.
        self.hangs = self.fenced = self.preempted = False
        #: Rank 0 has given up its gradients, whether it knows that or not.
        self.detached = False
        #: On the star, its latest gradient of each round. On the other route, the sums that it holds.
        self.contributions, self.sums = {}, {}
        self.command, self._route = self._command, None
        self._boundary = None
        self._heard_at, self._timer_at = 0.0, None

    @property
    def was_killed(self):
        return self.dead and self.finished_at is None and self.error is None

    @property
    def stale(self):
        return self.participant.stale

    # What drives it.

    def connect(self, link, group=None):
        self.link, self.sums, self._route = link, {}, VirtualRoute(self, Reducer)
        if report := self.call(self.participant.linked, self.world.guess, group, self.world.hosts[self.rank]):
            self._upload(*report)
            self.call(self.participant.offer, *report)

    def send(self, message, payload=None):
        if self.link is not None:
            self.world.to_hub(self.link, message, payload)

    def receive(self, message, payload=None):
        world, self._heard_at = self.world, self.world.now
        if isinstance(message, Echo):
            seconds = 2 * message.size / min(world.bandwidth(each, world.now) for each in (0, self.rank))
            world.at(world.now + seconds, partial(self.when_awake, partial(super().receive, message)))
        else:
            super().receive(message, payload)

    def link_lost(self):
        self.call(self.participant.link_lost, "connection closed")
        self.notify()

    def resume(self):
        self._condition = None
        self.when_awake(super().resume)

    def _command(self, command):
        match command:
            case Keep(decision, total, wanted):
                total = total._replace(weights=total.weights * decision.scale)
                if decision.relayed and self.rank == 0:
                    self.link.hub.send_gradient(decision, total, decision.relayed)
                if wanted:
                    self.sums[decision.step] = total
                if self.rank == 0:
                    self.world.decided(decision, total)
            case Forget(before):
                self.sums = {step: total for step, total in self.sums.items() if step >= before}
            case _:
                self._route(command)

    def perform(self, effect):
        match effect:
            case Until():
                yield from self._wait(effect)
            case Save(within_step):
                state = self._boundary if within_step else (list(self.parameters), self.digest)
                assert not self.stale, "a stale rank gave a snapshot"
                return state and (state, self.place.saved(within_step))
            case Read(payload):
                return payload[1]
            case Load(((parameters, digest), _), seems_at):
                assert seems_at is not None or len(parameters) == self.participant.step, (
                    "a snapshot is of another step"
                )
                self.parameters, self.digest, self.detached = list(parameters), digest, False
                self.world.note(self, f"loads the state before step {len(parameters)}")
                self.world.fired["rejoin"] += seems_at is None
                yield 0.01
            case Skip(decision):
                yield from self._read(decision)
                self._finish(decision, lost=True)
            case Reconnect():
                yield from self.world.dial(self)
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
                continue
            limit = (
                max(self._heard_at, self.frozen_until) + world.policy.timeout + min(5, world.policy.timeout)
            )
            if world.now >= limit:
                raise GradCodeError(f"heard nothing from rank 0 while waiting for {until.what}")
            if self._timer_at is None or self._timer_at <= world.now:
                self._timer_at = limit
                world.at(limit, partial(self.when_awake, self.notify))
            woken = iter([False])
            yield lambda: next(woken, True)  # noqa: B023

    # The script.

    def script(self):
        participant, world = self.participant, self.world
        try:
            if self.link is None:
                yield from world.dial(self)
            if world.tracked:
                self.call(participant.track)
            first_epoch, step = world.checkpoint if self.life else (0, 0)
            self.place.go_to(step)
            for epoch in range(first_epoch, world.epochs):
                yield from self._epoch(epoch)
            if world.policy.restarts:
                yield from self._stay_to_the_end()
            participant.check()
            if self.stale:
                raise GradCodeError("training ended before it got a snapshot")
            self.finished_at = world.now
        except GradCodeError as error:
            self.error = str(error)
        self.call(
            participant.close,
            Bye(f"{'raised' if self.error else 'closed'} at step {participant.step}", bool(self.error)),
        )
        yield from world.exit(self)

    def _epoch(self, epoch):
        participant, world, at = self.participant, self.world, {"batch": 0}
        visit, self._boundary = Visit((0, epoch), at.copy), None
        at.update((yield from self.run(self.place.begin_loop(visit))) or {})
        while at["batch"] < world.batches and not visit.rehearsed:
            yield from self._batch(Position(0, epoch, at["batch"]))
            at["batch"] += 1
        self._boundary = None
        yield from self.run(self.place.end_loop(visit))
        yield from self.run(participant.after_loop())
        if not (self.stale or participant.is_new):
            self.call(participant.send, Checksum(participant.step, self.digest))
            if world.saves and self.rank == 0:
                world.checkpoint = (epoch + 1, participant.step)
        if world.barriers and world.policy.restarts:
            number = self.place.numbering.take("all")
            if not self.place.is_past(number):
                yield from self.run(participant.roll_call(Call("all", number, None, True)))

    def _batch(self, position):
        participant, world = self.participant, self.world
        number = position.epoch * world.batches + position.batch
        participant.check()
        if participant.should_leave:
            raise GradCodeError("leaves with its host")
        if not self.stale:
            world.has_state.add(self.rank)
        yield from self.run(self.place.begin_step())
        self._boundary = None if self.stale else (list(self.parameters), self.digest)
        participant.tasks.own_loop = world.whole and not world.workload.step_loop
        if number >= world.talks_from and not participant.talked:
            self.call(participant.report_collective, "A pass calls all_reduce", True)
        shape = world.workload.shape(number)
        task = participant.first_task(shape)
        yield from self.step(position, shape, task=task)
        for done in itertools.count():
            # Without real gradients, a line search takes another number of them.
            if done >= world.repeats(number + self.stale):
                break
            if world.workload.step_loop:
                again = participant.first_task(shape)
            else:
                computes = task.kind is Kind.GRADIENT and not (participant.decided or self.stale)
                again = task if computes else task._replace(kind=Kind.IDLE, segments=())
            yield from self.step(position, shape, True, again)

    def _stay_to_the_end(self):
        participant = self.participant
        yield from self.run(self.place.catch_up_at_the_end())
        if participant.is_new and self.stale:
            raise GradCodeError("the restarted script ended without coming to the job's loop")
        try:
            yield from self.run(participant.roll_call(Call(CLOSING, participant.step, None, True)))
        except GradCodeError:
            self.world.fired["unanswered end"] += 1

    # One gradient.

    def _compute(self, task):
        self.work = object()
        if self.hangs and task.segments:
            self.world.hang_began(self)
            yield lambda: False
        computed = yield from super()._compute(task)
        self.work = None
        return computed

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
        tasks, world = self.participant.tasks, self.world
        share = count(task.segments) / world.batch
        counts = world.things and result.kind is Kind.GRADIENT and share and not self._skips(task)
        result = result._replace(
            weighing=(density := world.things(result.step), share, share * density) if counts else None,
            own=tasks.own,
            even=tasks.even,
            skipped=(share, share, count(task.segments)) if self._skips(task) else None,
            checksum=self.digest
            if result.step % 3 == task.round == 0 and not (self.stale or result.repeat)
            else None,
        )
        world.fired.update([result.kind.value, f"round {task.round}"])
        world.computed[result.step] += result.samples
        if result.kind is Kind.GRADIENT:
            self.contributions[task.round] = self.gradient(task)
        super().offer(task, result)

    def _upload(self, result, contribution):
        if contribution is not None:
            self.contributions[result.round] = contribution.parts[0]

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
            self.digest = zlib.crc32(f"{self.digest} {total.rounding}".encode() + total.weights.tobytes())
        self._finish(decision, lost=total is None)

    def _read(self, decision):
        """As the routes' `gradient`."""
        participant, hub = self.participant, self.link.hub
        if participant.gradient_lost:
            return None
        if participant.member is not None and self.rank not in decision.relayed:
            return self.sums.pop(decision.step)
        whole = (decision.step, float("inf"))
        yield from self._wait(
            Until(lambda: participant.gradient_lost or participant.arrived >= whole, "bytes", True)
        )
        if not participant.gradient_lost and hub.slots[decision.slot][0] != decision.step:
            released = (
                hub.released.get(self.rank, -1) >= decision.step or hub.links.get(self.rank) is not self.link
            )
            assert released, "a slot was reused before it was applied"
            yield from self._wait(Until(lambda: participant.gradient_lost, "word of a lost gradient", True))
        return None if participant.gradient_lost else hub.slots[decision.slot][1]

    def _finish(self, decision, lost):
        self._boundary = None
        self.place.step_ended(decision.step)
        self.call(self.participant.advance, lost)
        assert self.stale or self.parameters == list(range(decision.step + 1)), (
            "a step was lost or applied twice"
        )
        self.world.at(
            self.world.now + QUIET, partial(self.when_awake, partial(self.call, self.participant.idle))
        )
