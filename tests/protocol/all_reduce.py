"""The collective route on the virtual clock: each rank's reducer thread, and the ring between them."""

from collections import deque
from functools import partial

import numpy as np

from torch_gradcode.protocol.messages import (
    Began,
    Decision,
    Echo,
    Guess,
    Ping,
    Pong,
    Prepare,
    Prepared,
    Reduce,
    Reduced,
    Regroup,
    Release,
)

GRADIENT_BYTES = 8e6


class Member:
    def __init__(self, rank, ring):
        self.rank, self.ring, self.guess = rank, ring, ring.guess
        self.group, self.members = 0, tuple(range(len(ring.guess.weights)))
        #: No guess is started for this step or an earlier one.
        self.settled = -1
        #: Exchanges that it has joined and that have not ended, as (step, exchange, own, payload).
        self.queue = deque()
        self.sums = {}

    def offer(self, result):
        if weight := self.guess.weights[self.rank.rank]:
            offers = result.kind == "gradient" and result.samples
            if self._join_guess(result.step, weight if offers else 0) and offers and 0 in self.guess.weights:
                self.rank.send(Began(result.step))

    def receive(self, message):
        match message:
            case Guess():
                self.guess = message
            case Release(step):
                self._join_guess(step, 0)
            case Reduce(step, exchange, weights):
                self._join_guess(step, 0)
                self._join(step, exchange, "all", weights)
            case Regroup(step, group, members):
                self.group, self.members, self.settled, self.queue = group, members, step, deque()
            case Prepare(group, members) if self.rank.rank in members:
                ready = partial(self.rank.when_awake, partial(self.rank.send, Prepared(group)))
                self.rank.world.at(self.rank.world.now + self.rank.world.regroup_seconds, ready)
            case Decision(step):
                self.settled = max(self.settled, step)
            case Ping():
                self.rank.send(Pong(True))
            case Echo(_, size):
                world = self.rank.world
                seconds = 2 * size / min(self.ring.bandwidth(each, world.now) for each in (0, self.rank.rank))
                world.at(world.now + seconds, partial(self.rank.when_awake, partial(self.rank.send, message)))

    def finish(self, group, step, exchange, own, total):
        if group == self.group:
            self.sums[step] = total
            self.rank.send(Reduced(step, group, exchange, own))

    def _join_guess(self, step, weight):
        if step <= self.settled or self.rank.rank not in self.members:
            return False
        self.settled = step
        self._join(step, 0, "all" if weight else "none", [weight])
        return True

    def _join(self, step, exchange, own, weights):
        terms = [(self.rank.rank, number, weight) for number, weight in enumerate(weights) if weight]
        self.queue.append((step, exchange, own, self.rank.world.combine(step, terms)))
        self.ring.progress()


class Ring:
    """`bandwidth(rank, now)` is in bytes a second."""

    def __init__(self, world, guess, bandwidth):
        self.world, self.guess, self.bandwidth = world, guess, bandwidth
        self._free_at = {}

    def progress(self):
        """An all-reduce runs once all members have joined it, and fails if one of them is dead."""
        world = self.world
        for member in [rank.member for rank in world.ranks if not rank.dead]:
            peers, group = [world.ranks[rank].member for rank in member.members], member.group
            if member.queue and any(peer.rank.dead for peer in peers):
                report = Reduced(member.queue[-1][0], group, 0, error="a peer is gone")
                member.queue.clear()
                member.rank.when_awake(partial(member.rank.send, report))
            while member.queue and all(peer.queue and peer.group == group for peer in peers):
                heads = [peer.queue.popleft() for peer in peers]
                assert len({head[:2] for head in heads}) == 1, "the members are in different exchanges"
                total = np.sum([head[3] for head in heads], axis=0)
                slowest = min(self.bandwidth(rank, world.now) for rank in member.members)
                start = max(world.now, self._free_at.get(group, 0))
                end = self._free_at[group] = start + 0.002 + 1.5 * GRADIENT_BYTES / slowest
                for peer, head in zip(peers, heads, strict=True):
                    world.at(
                        end, partial(peer.rank.when_awake, partial(peer.finish, group, *head[:3], total))
                    )
