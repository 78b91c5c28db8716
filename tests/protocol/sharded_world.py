"""A job of sharded replicas in one thread, on the real `ReplicaCoordinator` and participants.

Each member has its own link, speed and faults. It steps as `ShardedLoop` does, and all-reduces a symbolic
gradient with the like members of the other replicas.
"""

import heapq
import itertools
import math
from collections import Counter, defaultdict
from functools import partial
from random import Random

import numpy as np

from torch_gradcode.codes import make_code
from torch_gradcode.protocol.actions import Publish, Send
from torch_gradcode.protocol.allreduce.leader import first_guess
from torch_gradcode.protocol.allreduce.member import Form, Guessed, Keep
from torch_gradcode.protocol.messages import (
    Bye,
    Effort,
    GlobalBatch,
    GradCodeError,
    Kind,
    Own,
    Position,
    Result,
    Shape,
)
from torch_gradcode.protocol.participant import Participant
from torch_gradcode.protocol.policy import Fabric, Policy
from torch_gradcode.protocol.replicas import ReplicaCoordinator
from torch_gradcode.protocol.shares.placement import Placement
from torch_gradcode.protocol.shares.tasks import Task
from torch_gradcode.simulate.exchange import Ring, VirtualReducer, VirtualRoute
from torch_gradcode.simulate.rank import BUCKETS, VirtualRank

from .process import Freezable

PASS, STEPS, MOST_EVENTS = 0.05, 8, 200_000


class SummingRing(Ring):
    def total(self, joined):
        """How often each batch counts, and which exchange made that sum."""
        assert len({each.label for each in joined}) == 1, "the members are in different exchanges"
        self.seconds = self.simulation.random.uniform(0.001, 0.03)
        return sum((each.terms() for each in joined), np.zeros(self.simulation.size)), joined[0].label


class Reducer(VirtualReducer):
    def __init__(self, process, form):
        world = process.world
        ring = world.rings.setdefault((process.member, form.group), SummingRing(world, form.members, 0, 0))
        super().__init__(process, form, ring)

    @property
    def label(self):
        exchange = self.queue[0]
        return exchange.step, self.form.group, 0 if isinstance(exchange, Guessed) else exchange.order.exchange

    def terms(self):
        if isinstance(exchange := self.queue[0], Guessed):
            part = {Own.ALL: 1, Own.PART: 0.5, Own.NONE: 0}[self.own]
            return part and part * exchange.weight * exchange.parts[0]
        return sum(w * exchange.rounds[at].parts[0] for at, w in enumerate(exchange.order.weights) if w)

    def finish(self, total):
        self.rank.when_awake(partial(super().finish, total))


class Member(Freezable, VirtualRank):
    def __init__(self, world, rank, member):
        super().__init__(world, Participant(rank, world.placement, world.capacity))
        self.world, self.member, self.number = world, member, world.grid[rank][member]
        self.passes, self.applied, self.error = [], [], None
        self.up_at = self.down_at = 0.0
        self._meetings, self._sums, self._route = itertools.count(), {}, VirtualRoute(self, Reducer)
        self.command = self._command
        self.participant.linked(first_guess(world.placement, world.policy, world.fabric), 0)
        self.command(Form(0, tuple(range(len(world.grid))), in_advance=False))

    def _command(self, command):
        if isinstance(command, Keep):
            self._sums[command.decision.step] = command.total
        else:
            self._route(command)

    def send(self, message, payload=None):
        self.up_at = max(self.up_at, self.world.arrival())
        self.world.at(self.up_at, partial(self.world.deliver, self.number, message))

    def resume(self):
        self._condition = None
        self.when_awake(super().resume)

    def perform(self, until):
        yield lambda: until.condition() or self.participant.stopped
        if not until.condition():
            raise GradCodeError(self.participant.stopped.reason)

    def gather(self, value):
        """As `Members.gather`."""
        others = [self.world.processes[each] for each in self.world.grid[self.rank]]
        (values := self.world.meetings[self.rank, next(self._meetings)])[self.member] = value
        for each in others:
            self.world.at(self.world.now, partial(each.when_awake, each.notify))
        yield lambda: len(values) == len(others) or any(each.dead for each in others) or self._is_stopped()
        self.participant.check()
        if len(values) < len(others):
            raise GradCodeError("another member has left")
        return [values[member] for member in range(len(others))]

    def _is_stopped(self):
        return self.participant.stopped and self.participant.stopped.urgent

    def script(self):
        try:
            while self.participant.step < STEPS:
                yield from self._step()
            self.finished_at = self.world.now
        except GradCodeError as error:
            self.error = str(error)
        self.call(self.participant.close, Bye("ended", failed=bool(self.error)))
        self.world.end(self)

    def _step(self):
        participant, shape, step = self.participant, Shape(self.world.size), self.participant.step
        participant.tasks.limit_passes(shape, 1)
        task = (yield from self.gather(participant.first_task(shape)))[0]
        while task is not None:
            began, self._gradient = self.world.now, (yield from self._run_passes(task, shape))
            batch, samples = GlobalBatch(Position(0, 0, step), (shape,)), int(self._gradient.sum())
            effort = Effort(samples, self.world.now - began)
            result = Result(step, task.round, task.kind, batch, effort, attempt=task.attempt)
            self.offer(task, participant.tasks.finish(task, result, participant.decided))
            cover = None if self.member else (yield from self.run(participant.next_cover()))
            cover = (yield from self.gather(cover))[0]
            task = cover and Task(Kind.GRADIENT, cover.round, cover.segments, cover.attempt)
        decision = yield from self.run(participant.decision(False))
        assert len(participant.decisions) <= self.world.capacity + 1, "a backlog is too long"
        weights, label = self._sums.pop(step)
        assert not decision.relayed and np.allclose(weights * decision.scale, 1), (
            f"a shard's sum is {weights}"
        )
        self.applied.append(label)
        self.call(participant.advance, False)

    def _run_passes(self, task, shape):
        participant, gradient = self.participant, np.zeros(shape.size)
        passes = participant.tasks.passes(task.segments, 1)
        for number, (segments, _) in enumerate(passes, 1):
            if any((yield from self.gather(participant.decided))):
                break
            self.passes.append((participant.step, segments))
            gradient[participant.tasks.placement.samples(shape, segments)] += 1
            yield self.world.pass_seconds(self)
            if number == len(passes) and task[:2] == (Kind.GRADIENT, 0) and not participant.decided:
                self.call(participant.stage, 0, gradient)
            yield self.world.pass_seconds(self)
            yield from self.gather(None)
        return gradient

    def gradient(self, task):
        return self._gradient


class ShardedWorld:
    """A seed picks the mesh, the timing and the faults, unless it is `calm`."""

    def __init__(self, seed, calm=False, timeout=500.0):
        random = self.random = Random(seed)
        replicas, members = 3 if calm else random.randint(2, 5), random.randint(2, 3)
        self.grid = [list(range(rank * members, (rank + 1) * members)) for rank in range(replicas)]
        self.size, self.capacity = replicas * random.randint(1, 4), random.choice([1, 3, 20])
        grace = random.choice(["auto", "auto", 0, 0.03, None])
        self.policy = Policy(replicas, "on_demand", grace=grace, strict=True, timeout=timeout)
        self.placement = Placement(make_code("uncoded", replicas), True, False)
        self.fabric = Fabric(tuple(map(str, range(replicas * members))), 1, BUCKETS)
        self.latency, self.jitter = random.choice([0, 0.002, 0.08]), random.choice([0, 0.05, 0.6])
        self.now, self._events, self._order, self._wake_at = 0.0, [], itertools.count(), math.inf
        self.rings, self.meetings, self.fired, self.slow = {}, defaultdict(dict), Counter(), {}
        self.coordinator = ReplicaCoordinator(
            self.placement, self.policy, self.capacity, self.fabric, self.grid
        )
        self.processes = [Member(self, rank, member) for rank in range(replicas) for member in range(members)]
        self.victim = None
        for _ in range(0 if calm else random.randrange(5)):
            process, first = random.choice(self.processes), random.randrange(STEPS)
            if random.random() < 0.6:
                steps = range(first, first + random.choice([1, 3, STEPS]))
                self.slow |= {(process, step): random.choice([1.5, 4, 30]) for step in steps}
            else:
                self.at(random.uniform(0, 3), partial(process.freeze, random.choice([0.1, 1, 8])))
        if not calm and replicas > 2 and random.random() < 0.4:
            self.victim = random.choice(self.processes[members:])
            self.at(random.uniform(0.1, 2), partial(self.end, self.victim))

    def at(self, time, event):
        heapq.heappush(self._events, (time, next(self._order), event))

    def arrival(self):
        return self.now + self.latency * self.random.random()

    def pass_seconds(self, process):
        slowness = self.slow.get((process, process.participant.step), 1)
        return PASS / 2 * slowness * self.random.lognormvariate(0, self.jitter)

    def end(self, process):
        if not process.dead:
            process.dead = True
            self.fired["death"] += process.finished_at is None and not process.error
            self.at(max(self.now, process.up_at), partial(self.deliver, process.number, None))
            for other in self.processes:
                self.at(self.now, partial(other.when_awake, other.notify))

    def deliver(self, number, message):
        if message is None:
            self.coordinator.disconnected(number, "died", self.now)
        else:
            self.coordinator.receive(number, message, self.now)
        self._advance()

    def _advance(self):
        for action in self.coordinator.advance(self.now):
            if isinstance(action, Publish):
                self.fired["late"] += bool(action.decision.late)
                action = Send(action.ranks, action.decision)
            for number in sorted(action.ranks) if isinstance(action, Send) else ():
                process = self.processes[number]
                self.fired[type(action.message).__name__] += 1
                process.down_at = max(process.down_at, self.arrival())
                self.at(
                    process.down_at, partial(process.when_awake, partial(process.receive, action.message))
                )
        if (wake_at := self.coordinator.wake_at) < self._wake_at:
            self._wake_at = wake_at
            self.at(wake_at, partial(self._wake, wake_at))

    def _wake(self, time):
        if time == self._wake_at:
            self._wake_at = math.inf
            self._advance()

    def run(self):
        """To the end, with the checks that hold whatever went wrong."""
        for process in self.processes:
            self.at(0.0, process.resume)
        for _ in range(MOST_EVENTS):
            if all(each.dead for each in self.processes):
                break
            assert self._events, "the job hangs"
            self.now, _, event = heapq.heappop(self._events)
            event()
        for members in self.grid:
            replica = [self.processes[each] for each in members]
            if self.victim not in replica:
                assert all(each.finished_at for each in replica), [each.error for each in replica]
                assert all(each.passes == replica[0].passes for each in replica), "members ran other passes"
        # Every shard of every replica applies the sum of the same exchange, and so rounds alike.
        for process in self.processes:
            assert process.applied == self.processes[0].applied[: len(process.applied)]
        return self
