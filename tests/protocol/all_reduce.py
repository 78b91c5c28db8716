"""Symbolic gradients, and an all-reduce that sums them, and stands still or fails with its members."""

from functools import partial
from typing import NamedTuple

import numpy as np

from torch_gradcode.protocol.allreduce.member import Guessed
from torch_gradcode.protocol.messages import Own, Reduced
from torch_gradcode.simulate.exchange import Ring, VirtualReducer

GRADIENT_BYTES = 8e6


class Gradient(NamedTuple):
    #: How often each sample counts.
    weights: np.ndarray
    #: The steps and parameters at which its summands were computed.
    points: frozenset
    #: Which exchange made a sum. Each rounds in its own way.
    rounding: object = None
    #: Of a rank's own, after `state.weigh`: things a sample.
    density: float = 1.0


def combine(summands, size, rounding=None):
    weights, points = np.zeros(size), frozenset()
    for gradient, weight in summands:
        weights, points = weights + weight * gradient.weights, points | gradient.points
    return Gradient(weights, points, rounding)


class SummingRing(Ring):
    def total(self, joined):
        world = self.simulation
        assert len({each.label for each in joined}) == 1, "the members are in different exchanges"
        self.seconds = 0.002 + 1.5 * GRADIENT_BYTES / min(
            world.bandwidth(rank, world.now) for rank in self.members
        )
        world.exchanges += 1
        return combine(
            [summand for each in joined for summand in each.summands()], world.batch, world.exchanges
        )

    def fail_if_broken(self):
        if any(each.rank.dead for each in self.came):
            members = [each.rank for each in self.came]
            for each in self.came:
                fail = partial(self.simulation.between, members, partial(each.rank.when_awake, each.fail))
                self.simulation.at(self.simulation.now + 0.01, fail)


class Reducer(VirtualReducer):
    failed = False

    def __init__(self, rank, form):
        world, key = rank.world, form.group
        if key not in world.rings:
            world.rings[key] = SummingRing(world, form.members, 0.0, world.regroup_seconds * bool(form.group))
        assert world.rings[key].members == form.members, "the members of a group disagree on who they are"
        super().__init__(rank, form, world.rings[key])

    @property
    def label(self):
        exchange = self.queue[0]
        return exchange.step, 0 if isinstance(exchange, Guessed) else exchange.order.exchange

    def summands(self):
        if isinstance(exchange := self.queue[0], Guessed):
            part = {Own.ALL: 1, Own.PART: 0.5, Own.NONE: 0}[self.own]
            return [(exchange.parts[0], part * exchange.weight * exchange.parts[0].density)] if part else []
        weights = enumerate(exchange.order.weights)
        return [(exchange.rounds[number].parts[0], weight) for number, weight in weights if weight]

    def formed(self):
        self.rank.when_awake(super().formed)

    def progress(self):
        if not self.failed:
            super().progress()
            self.ring.fail_if_broken()

    def finish(self, total):
        # A member that dies in mid-transfer leaves some of the others with the sum, and some without.
        if not (any(each.rank.dead for each in self.ring.came) and self.rank.world.random.random() < 0.5):
            finish = partial(self.rank.when_awake, partial(super().finish, total))
            self.rank.world.between([each.rank for each in self.ring.came], finish)

    def fail(self):
        if self.queue and not (self.abandoned or self.failed):
            self.failed, self.own = True, None
            self.ring.joined = [each for each in self.ring.joined if each is not self]
            self.rank.send(Reduced(self.queue[-1].step, self.form.group, 0, error="a peer is gone"))
