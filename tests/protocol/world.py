"""The simulator with all that it leaves out: payloads, snapshots, all-reduces, slow links and faults.

A "gradient" is a vector with the weight of each sample, so a decoded one shows how often each counted.
"""

from collections import Counter, defaultdict
from functools import cache, partial
from random import Random

import numpy as np

from torch_gradcode.protocol.actions import Notice, Publish, Serve
from torch_gradcode.protocol.allreduce.leader import first_guess
from torch_gradcode.protocol.messages import Applied, Fetch, Reduced, Result, Snapshot, Stop, Tracked
from torch_gradcode.protocol.policy import Fabric, Policy
from torch_gradcode.protocol.shares.batch import count, with_costs
from torch_gradcode.protocol.shares.placement import Placement
from torch_gradcode.simulate.rank import VirtualRank, Workload
from torch_gradcode.simulate.simulation import Simulation

from .all_reduce import GRADIENT_BYTES, Member, Ring

PASS = 0.1  # Seconds for an even share.
DIED = "died"


class Rank(VirtualRank):
    def __init__(self, world, participant):
        super().__init__(world, participant)
        self.world = world
        #: The steps whose gradients are in this replica's parameters, and the decisions that it saw.
        self.parameters, self.seen = [], []
        self.stale = self.dead = False
        self.frozen_until = 0.0
        #: By round: the step and the payload.
        self.contributions = {}
        self.snapshots = {}
        self.member = Member(self, world.ring) if world.ring else None
        self.held = []

    def when_awake(self, event):
        """What reaches a frozen process waits for it, in order."""
        if self.dead:
            return
        if self.world.now < self.frozen_until:
            self.held.append(event)
        else:
            event()

    def thaw(self):
        if self.world.now >= self.frozen_until:
            held, self.held = self.held, []
            for event in held:
                self.when_awake(event)

    def resume(self):
        self._condition = None
        self.when_awake(super().resume)

    def receive(self, message, payload=None):
        self.when_awake(partial(self._handle, message, payload))

    def _handle(self, message, payload):
        if isinstance(message, Snapshot):
            self.snapshots[message.final] = (message.step, payload)
        else:
            self.participant.receive(message)
            if self.member:
                self.member.receive(message)
            self.dead |= isinstance(message, Stop) and message.urgent
        self.notify()

    def offer(self, task, result):
        if result.kind == "gradient":
            self.contributions[task.round] = (result.step, self.world.gradient(self.rank, task.segments))
        if self.member and task.round == 0:
            self.member.offer(result)
        self.world.fired[result.kind] += 1
        self.world.fired[f"round {task.round}"] += 1
        self.world.computed[result.step] += result.samples
        self.send(result)

    def apply(self, decision):
        yield from super().apply(decision)
        world, participant = self.world, self.participant
        assert decision.step == participant.step
        if self.member and self.rank not in decision.relayed and not participant.gradient_lost:
            assert (self.member.sums[decision.step] == world.decoded[decision.step]).all()
        elif not participant.gradient_lost and world.slots[decision.slot] != decision.step:
            assert world.released[self.rank] >= decision.step, "a slot was reused before it was applied"
            yield lambda: participant.gradient_lost
        self.seen.append(decision)
        self.stale |= participant.gradient_lost
        if not participant.gradient_lost:
            self.parameters.append(decision.step)

    def between_steps(self, final):
        participant = self.participant
        last = self.seen[-1] if self.seen else None
        if last is None:
            return
        if last.donor == self.rank and (final or last.rejoin):
            assert not self.stale, "a stale rank was made the donor"
            self.send((Snapshot(participant.step, final), list(self.parameters)))
        elif self.stale and final:
            self.send(Fetch(participant.step))
            yield from self._take(final)
        elif not final and self.rank in last.rejoin:
            yield from self._take(final)

    def _take(self, final):
        def arrived():
            return self.snapshots.get(final, (-1,))[0] == self.participant.step

        yield lambda: arrived() or (not final and self.participant.gradient_lost)
        if arrived() and (parameters := self.snapshots.pop(final)[1]) is not None:
            self.parameters, self.stale = list(parameters), False
            self.world.fired["rejoin"] += 1


class World(Simulation):
    """`slowness(rank, step)` scales a pass, which has a `fixed` part in even shares.

    Links keep their order, as a socket does."""

    rank_type = Rank

    def __init__(
        self,
        code,
        *,
        seed=0,
        steps=12,
        batch=None,
        step_loop=True,
        micro=None,
        slowness=lambda rank, step: 1,
        jitter=0.02,
        latency=0.001,
        duplicates=0.0,
        capacity=None,
        collective=False,
        hosts=None,
        regroup_seconds=0.0,
        bandwidth=lambda rank, now: 1e12,
        tracked=False,
        chosen=True,
        fixed=0.0,
        costs=None,
        padded=False,
        **rules,
    ):
        self.code, self.random = code, Random(seed)
        self.policy = Policy(code.world_size, **rules)
        self.batch = batch or 12 * max(code.matrix.shape)
        self.parts = np.array_split(np.arange(self.batch), code.num_partitions)
        self.slowness, self.jitter, self.latency, self.duplicates = slowness, jitter, latency, duplicates
        self.fired, self.computed = Counter(), Counter()
        self.published, self.decoded, self.notices, self.decided_at = [], [], [], []
        #: The step that each slot holds, and for each rank the last step whose gradient it may lose.
        self.slots, self.released = {}, defaultdict(lambda: -1)
        self._links, self._snapshots = defaultdict(float), {}
        placement = self.placement = Placement(code, self.policy.on_demand, chosen)
        self.fixed, self.sizes = fixed, defaultdict(list)
        shapes = costs and cache(lambda step: with_costs(self.batch, costs(step), padded))
        workload = Workload(steps, self.batch, 0.002, step_loop, micro, shapes)
        hosts = tuple(map(str, hosts or [0] * code.world_size))
        self.regroup_seconds = regroup_seconds
        fabric = Fabric(hosts, GRADIENT_BYTES, 1, 0, regroup_seconds) if collective else None
        self.ring = fabric and Ring(self, first_guess(placement, self.policy, fabric), bandwidth)
        super().__init__(placement, self.policy, workload, self._cost, capacity, fabric)
        for rank in self.ranks if tracked else ():
            rank.send(Tracked())

    @property
    def stopped(self):
        return self.coordinator.members.stopped

    @property
    def late(self):
        return [action.decision.late for action in self.published]

    def gradient(self, rank, segments):
        weights = np.zeros(self.batch)
        for partition, start, stop in segments:
            coefficient = 1 if self.placement.of(self.batch).free else self.code.matrix[partition, rank]
            assert coefficient, "a rank was given samples that it does not hold"
            weights[self.parts[partition][start:stop]] += coefficient
        return weights

    def freeze(self, rank, time, seconds):
        def begin():
            target = self.ranks[rank]
            self.fired["freeze"] += target.finished_at is None
            target.frozen_until = max(target.frozen_until, self.now + seconds)
            self.at(target.frozen_until, target.thaw)

        self.at(time, begin)

    def kill(self, rank, time):
        def die():
            self.fired["death"] += self.ranks[rank].finished_at is None
            self.ranks[rank].dead = True
            self.to_coordinator(rank, DIED)
            if self.ring:
                self.ring.progress()

        self.at(time, die)

    def _cost(self, rank, step, number, now, segments):
        self.sizes[step].append(count(segments))
        work = self.placement.work(self.workload.shape(step), segments)
        share = self.fixed + work * self.code.world_size / self.batch
        return PASS * share * self.slowness(rank, step) * self.random.lognormvariate(0, self.jitter)

    def _over(self, link, event):
        self._links[link] = max(self._links[link], self.now + self.random.uniform(0, self.latency))
        self.at(self._links[link], event)

    def to_rank(self, rank, message, payload=None):
        self._over(("down", rank), partial(self.ranks[rank].receive, message, payload))

    def to_coordinator(self, rank, message):
        self._over(("up", rank), partial(self.deliver, rank, message))
        if isinstance(message, Result | Applied | Reduced) and self.random.random() < self.duplicates:
            # The copy may come at once, or several steps on.
            delay = self.latency + self.random.choice([0, PASS, 5 * PASS]) * self.random.random()
            self.at(max(self._links["up", rank], self.now + delay), partial(self._repeat, rank, message))

    def _repeat(self, rank, message):
        self.fired["duplicate" if message.step == self.coordinator.step else "stale"] += 1
        self.deliver(rank, message)

    def deliver(self, rank, message):
        if message == DIED:
            self.coordinator.members.remove(rank, DIED, self.now)
        elif type(message) is tuple:
            label, self._snapshots[message[0].final] = message
            self.coordinator.members.snapshot_arrived(rank, label.step, label.final)
        else:
            self.coordinator.receive(rank, message, self.now)
        self.advance()

    def perform(self, action):
        if isinstance(action, Publish):
            self._decode(action)
        elif isinstance(action, Notice):
            self.notices.append(action.text)
        elif isinstance(action, Serve):
            payload = self._snapshots[action.final] if action.donor is not None else None
            for rank in action.ranks:
                self.to_rank(rank, Snapshot(action.step, action.final), payload)
        elif hasattr(action, "message"):
            name = type(action.message).__name__
            self.fired[name] += 1
            for rank in action.ranks if name == "Detach" or getattr(action.message, "urgent", False) else ():
                self.released[rank] = self.coordinator.step
        super().perform(action)

    def combine(self, step, terms):
        total = np.zeros(self.batch)
        for rank, number, weight in terms:
            made_for, payload = self.ranks[rank].contributions[number]
            assert made_for == step, "a contribution was overwritten before it was combined"
            total += weight * payload
        return total

    def _decode(self, action):
        decision = action.decision
        self.slots[decision.slot] = decision.step
        if self.ring:
            self.fired["relayed"] += bool(decision.relayed)
            self.decoded.append(self.ranks[0].member.sums[decision.step])
        else:
            self.decoded.append(self.combine(decision.step, action.terms))
        if action.exact is not None:
            self.fired["audit"] += 1
            assert np.abs(self.combine(decision.step, action.exact) - 1).max() < 1e-6
        for rank in self.coordinator.roster.live - set(action.receivers):
            self.released[rank] = decision.step
        self.published.append(action)
        self.decided_at.append(self.now)
