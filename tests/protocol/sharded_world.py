"""A job of sharded replicas in one thread, on the real `ReplicaCoordinator` and participants.

Each member has its own link, speed and faults. It steps as `ShardedLoop` does, and all-reduces a symbolic
gradient with the like members of the other replicas. With restarts, a replica that has lost a member starts
again, and the first replica's members each save their part of a file after every step.
"""

import heapq
import itertools
import math
from collections import Counter, defaultdict, deque
from functools import partial
from random import Random

import numpy as np

from torch_gradcode.codes import make_code
from torch_gradcode.protocol.actions import Publish, Send
from torch_gradcode.protocol.allreduce.leader import first_guess
from torch_gradcode.protocol.allreduce.member import Forget, Form, Guessed, Keep
from torch_gradcode.protocol.membership import NO_STATE_LEFT
from torch_gradcode.protocol.messages import (
    CLOSING,
    Bye,
    Call,
    Chunk,
    Effort,
    GlobalBatch,
    GradCodeError,
    Kind,
    Own,
    Position,
    Reference,
    Result,
    Shape,
    Snapshot,
    Source,
)
from torch_gradcode.protocol.participant import Load, OfferAgain, Participant, Read, Save, Until
from torch_gradcode.protocol.policy import Fabric, Policy
from torch_gradcode.protocol.replicas import ReplicaCoordinator
from torch_gradcode.protocol.script import Script, Visit
from torch_gradcode.protocol.seat import Candidate
from torch_gradcode.protocol.shares.placement import Placement
from torch_gradcode.protocol.shares.tasks import Task
from torch_gradcode.simulate.exchange import Ring, VirtualReducer, VirtualRoute
from torch_gradcode.simulate.rank import BUCKETS, VirtualRank

from .process import Freezable

PASS, EPOCHS, BATCHES, MOST_EVENTS = 0.05, 2, 5, 200_000
STEPS = EPOCHS * BATCHES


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


class Link:
    """It keeps its messages in order, and loses those that would arrive after `cut_at`."""

    def __init__(self, process, coordinator):
        self.process, self.coordinator = process, coordinator
        self.up_at, self.down_at, self.cut_at = 0.0, 0.0, math.inf
        #: What has come down, and waits behind a payload that is being fetched from the `holder`.
        self.unread, self.holder = deque(), None


class Member(Freezable, VirtualRank):
    def __init__(self, world, rank, member, last=None):
        rules = (world.placement, world.capacity, world.policy.restarts)
        super().__init__(world, Participant(rank, *rules, last and last.participant.ballot))
        self.world, self.member, self.number = world, member, world.grid[rank][member]
        self.life, self.place = last.life + 1 if last else 0, Script(self.participant)
        self.place.leads = world.policy.restarts
        #: Its replica's processes, its passes, and the exchange that made each sum in its parameters.
        self.members, self.passes, self.applied = [], [], []
        self.link = self.error = None
        #: The sums that it has yet to apply, and the payloads that it holds for like members.
        self._sums, self.held_payloads = {}, {}
        self._meetings, self._is_checked, self.command = itertools.count(), last is None, self._command

    def connect(self, group=None):
        world = self.world
        self.link, self._route = Link(self, world.coordinator), VirtualRoute(self, Reducer)
        world.connect(self.link)
        self.call(self.participant.linked, first_guess(world.placement, world.policy, world.fabric), group)
        self.send(Source(str(world.processes.index(self))))
        self.notify()

    def lose_link(self, link):
        if link is self.link and not self.participant.lost:
            link.unread.clear()
            self.call(self.participant.link_lost, "connection closed")
            self.world.close(link)
            self.notify()
            self.seek()

    def seek(self):
        if self.participant.seeks_coordinator and self.participant.lost and not self.error:
            if self.world.stop is not None:  # As the registry would say.
                self.world.end(self)
            elif self.world.coordinator is None:
                self.world.at(
                    self.world.now + 0.2 * self.world.random.random(), partial(self.when_awake, self.seek)
                )
            else:
                self.connect()

    def _command(self, command):
        match command:
            case Keep(decision, total, wanted):
                self._sums |= {decision.step: total} if wanted else {}
                if decision.relayed and self.rank == decision.seat:
                    self.held_payloads[decision.step] = total
            case Forget(before):
                self._sums = {step: total for step, total in self._sums.items() if step >= before}
            case _:
                self._route(command)

    # As `ShardExchange`.

    def send(self, message, payload=None):
        if isinstance(message, Snapshot | Reference):
            self.held_payloads[message] = payload
        if (link := self.link) is not None:
            link.up_at = max(link.up_at, self.world.arrival(self))
            self.world.at(link.up_at, partial(self.world.deliver, link, message))

    def hear(self, link, message=None):
        if link is not self.link or self.participant.lost:
            return
        is_fetching = message is not None and bool(link.unread)
        link.unread.extend(filter(None, [message]))
        while link.unread and not is_fetching:
            message, holder, payload = link.unread[0], link.holder, None
            if holder is not None:
                assert holder.member == self.member, "a payload came from a member with other shards"
                name = message.step if isinstance(message, Chunk) else message
                if holder.dead and isinstance(message, Snapshot):
                    return self.lose_link(link)
                if not holder.dead and (
                    self.world.now < holder.frozen_until or name not in holder.held_payloads
                ):
                    return self.world.at(
                        self.world.now + 0.1, partial(self.when_awake, partial(self.hear, link))
                    )
                payload = None if holder.dead else holder.held_payloads[name]
                self._sums |= {name: payload} if isinstance(message, Chunk) else {}
            link.holder = self.world.processes[int(message.address)] if isinstance(message, Source) else None
            link.unread.popleft()
            if payload is not None or not isinstance(message, Chunk):
                self.receive(message, payload)

    # What drives it.

    def resume(self):
        self._condition = None
        self.when_awake(super().resume)

    def _wake_up(self):
        woken = iter([False])
        yield lambda: next(woken, True)

    def perform(self, effect):
        participant = self.participant
        match effect:
            case Until(condition):
                while participant.check() or not condition():
                    errand = participant.meanwhile(effect)
                    yield from self.run(errand) if errand else self._wake_up()
            case Save(within_step, at_rest):
                return list(self.applied), self.place.saved(within_step, at_rest)
            case Read(payload):
                return payload[1]
            case Load(payload):
                self.applied = list(payload[0])
                assert len(self.applied) == participant.step, "a snapshot is of another step"
            case OfferAgain(result, contribution):
                self.call(participant.offer, result, contribution)
        return None

    def gather(self, value, runs_errands=False):
        """As `Members.gather`."""
        world = self.world
        (values := world.meetings[self.members[0], next(self._meetings)])[self.member] = value
        for each in self.members:
            world.at(world.now, partial(each.when_awake, each.notify))
        while len(values) < len(self.members):
            self.participant.check()
            if any(each.dead for each in self.members):
                raise GradCodeError("another member has left")
            errand = runs_errands and self.participant.errand(is_urged=world.random.random() < 0.5)
            if runs_errands and not errand and self.participant.owes_snapshot:
                world.at(world.now + 0.25, partial(self.when_awake, self.notify))
            yield from self.run(errand) if errand else self._wake_up()
        return [values[member] for member in range(len(self.members))]

    # The script.

    def script(self):
        participant, place = self.participant, self.place
        try:
            self.seek()
            yield lambda: self.link
            self.call(participant.track, False)
            yield from self.run(place.ask())
            for epoch in range(place.epoch or 0, EPOCHS):
                place.begin_epoch(epoch)
                yield from self._epoch(epoch)
            if participant.restarts:
                yield from self.run(place.roll_call(Call(CLOSING, participant.step, None, True)))
            self.finished_at = self.world.now
        except GradCodeError as error:
            self.error = str(error)
        self.call(participant.close, Bye("ended", failed=bool(self.error)))
        if self.rank == 0 and not self.error:
            yield lambda: all(each.dead for each in self.world.processes if each.rank)
        self.world.end(self)

    def _epoch(self, epoch):
        participant, place, world, at = self.participant, self.place, self.world, {"batch": 0}
        visit = Visit((0, epoch), at.copy)
        at.update((yield from self.run(place.begin_loop(visit))) or {})
        if visit.is_resumed:
            world.fired["return at rest" if visit.is_over else "return in a loop"] += 1
            world.fired["return of the first"] += not self.rank
            places = yield from self.gather((participant.step, visit.is_over))
            assert len(set(places)) == 1, f"the members have returned at different places: {places}"
        yield from self.run(place.meet())
        self.call(place.commit)
        while at["batch"] < BATCHES:
            yield from self._step(Position(0, epoch, at["batch"]))
            at["batch"] += 1
            if self.rank == 0:
                yield world.saves * world.random.random() * (1 + self.member)
                world.files.add((participant.step, self.member))
            if participant.restarts:
                self.call(place.commit)
                yield from self.run(participant.await_commit())
        place.end_loop(visit, exhausted=True)
        yield from self.run(participant.after_loop())
        place.keep()
        yield world.saves * world.random.random()

    def _step(self, position):
        participant, shape, step = self.participant, Shape(self.world.size), self.participant.step
        if any((yield from self.gather(participant.owes_snapshot))):
            self.call(participant.give_with_members)
        yield from self.run(self.place.begin_step(True))
        if not self._is_checked:
            self._is_checked = True
            yield from self.run(participant.await_reference())
        participant.tasks.limit_passes(shape, 1)
        steps, tasks = zip(
            *(yield from self.gather((step, participant.first_task(shape)), True)), strict=True
        )
        assert set(steps) == {step}, "the members are at different steps"
        task = tasks[0]
        while task is not None:
            if task == "reference":
                self.call(participant.give_reference, None)
            else:
                began, self._gradient = self.world.now, (yield from self._run_passes(task, shape))
                effort = Effort(int(self._gradient.sum()), self.world.now - began)
                result = Result(
                    step, task.round, task.kind, GlobalBatch(position, (shape,)), effort, attempt=task.attempt
                )
                self.offer(task, participant.tasks.finish(task, result, participant.decided))
            task = (yield from self.gather(None if self.member else (yield from self._next_task()), True))[0]
        decision = yield from self.run(participant.decision(False))
        assert len(participant.decisions) <= self.world.capacity + 1, "a backlog is too long"
        if self.rank in decision.relayed:
            self.world.fired["relayed"] += 1
            yield from self.perform(Until(lambda: participant.arrived >= (step, math.inf), "its sum", True))
        weights, label = self._sums.pop(step)
        assert np.allclose(weights * decision.scale, 1), f"a shard's sum is {weights}"
        self.applied.append(label)
        self.place.step_ended(step)
        self.call(participant.advance, False)
        self.world.at(self.world.now + 0.5, partial(self.when_awake, partial(self.call, participant.idle)))

    def _next_task(self):
        participant = self.participant
        if cover := (yield from self.run(participant.next_cover(lambda: participant.owes_reference))):
            return Task(Kind.GRADIENT, cover.round, cover.segments, cover.attempt)
        return "reference" if participant.owes_reference else None

    def _run_passes(self, task, shape):
        participant, gradient = self.participant, np.zeros(shape.size)
        passes = participant.tasks.passes(task.segments, 1)
        for number, (segments, _) in enumerate(passes, 1):
            if any((yield from self.gather(participant.decided, True))):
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
        restarts = not calm and random.random() < 0.7
        self.grid = [list(range(rank * members, (rank + 1) * members)) for rank in range(replicas)]
        self.size, self.capacity = replicas * random.randint(1, 4), 20 if calm else random.choice([1, 3, 20])
        grace = "auto" if calm else random.choice(["auto", "auto", 0, 0.03, None])
        self.policy = Policy(
            replicas, "on_demand", grace=grace, strict=True, timeout=timeout, restarts=restarts
        )
        self.placement = Placement(make_code("uncoded", replicas), True, False)
        self.fabric = Fabric(tuple(map(str, range(replicas * members))), 1, BUCKETS)
        #: Each process has a link of its own speed, so that members hear of a step at different times.
        self.latencies = [random.choice([0, 0.002, 0.002, 0.08]) for _ in range(replicas * members)]
        self.jitter, self.saves = random.choice([0, 0.05, 0.6]), random.choice([0, 0.1]) * restarts
        self.now, self._events, self._order, self._wake_at = 0.0, [], itertools.count(), math.inf
        self.rings, self.meetings, self.fired, self.slow = {}, defaultdict(dict), Counter(), {}
        #: All processes that there have been, each rank's latest, and the links that the coordinator has.
        self.processes, self.latest, self.links, self.files = [], {}, {}, set()
        #: The replicas of which a member was killed.
        self.struck = set()
        self.coordinator, self.stop = self._coordinator(None), None
        for rank in range(replicas):
            self._start(rank)
        for _ in range(0 if calm else random.randrange(5)):
            number, first = random.choice(self.processes).number, random.randrange(STEPS)
            if random.random() < 0.6:
                steps = range(first, first + random.choice([1, 3, STEPS]))
                self.slow |= {(number, step): random.choice([1.5, 4, 30]) for step in steps}
            else:
                self.at(random.uniform(0, 3), partial(self._freeze, number, random.choice([0.1, 1, 8])))
        deaths = random.randint(1, 3) if restarts else replicas > 2 and not calm and random.random() < 0.4
        #: After how many messages a process is killed. Those of the first replica need a supervisor.
        victims, most = range(0 if restarts else members, replicas * members), 3 * STEPS * replicas * members
        self._kills = {random.randrange(most): random.choice(victims) for _ in range(deaths)}
        self._messages = 0

    def _coordinator(self, candidate):
        rules = (self.placement, self.policy, self.capacity, self.fabric, self.grid)
        return ReplicaCoordinator(*rules, candidate, self.now)

    def _start(self, rank):
        members = [Member(self, rank, at, self.latest.get(each)) for at, each in enumerate(self.grid[rank])]
        self.processes += members
        if rank == 0 and members[0].life:
            self.coordinator, self.links = self._coordinator(Candidate(0, members[0].life)), {}
        for each in members:
            each.members, self.latest[each.number] = members, each
            if not each.life:
                each.connect(group=0)
                each.command(Form(0, tuple(range(len(self.grid))), in_advance=False))
            self.at(self.now + 0.1 * self.random.random() * bool(each.life), each.resume)

    def at(self, time, event):
        heapq.heappush(self._events, (time, next(self._order), event))

    def arrival(self, process):
        return self.now + self.latencies[process.number] * self.random.random()

    def pass_seconds(self, process):
        slowness = self.slow.get((process.number, process.participant.step), 1)
        return PASS / 2 * slowness * self.random.lognormvariate(0, self.jitter)

    # Faults, and the supervisors.

    def _freeze(self, number, seconds):
        self.latest[number].freeze(seconds)

    def _kill(self, number):
        closing = any(CLOSING in each.participant.attendance.calls for each in self.latest.values())
        if not closing and all(each.participant.started and not each.finished_at for each in self.processes):
            self.fired["death"] += not self.latest[number].dead
            self.struck.add(self.latest[number].rank)
            self.end(self.latest[number])

    def end(self, process):
        if process.dead:
            return
        process.dead = True
        self.close(process.link)
        if process.number == 0:
            self.coordinator = None
            loses_messages = not process.finished_at and self.random.random() < 0.5  # As a lost host does.
            for link in self.links.values():
                link.cut_at = self.arrival(link.process) if loses_messages else max(self.now, link.down_at)
                self.at(link.cut_at, partial(link.process.when_awake, partial(link.process.lose_link, link)))
        for other in self.processes:
            self.at(self.now, partial(other.when_awake, other.notify))
        if process.finished_at is not None:
            return
        for other in process.members if self.policy.restarts else ():
            self.at(self.now + self.random.random(), partial(self.end, other))
        if self.policy.restarts and all(each.dead for each in process.members):
            self.at(self.now + self.random.choice([0.05, 0.5]), partial(self._restart, process.rank))

    def _restart(self, rank):
        if self.stop is None:
            self._start(rank)

    # The hub.

    def connect(self, link):
        if (old := self.links.get(link.process.number)) is not None:
            self.deliver(old, None)
        self.links[link.process.number] = link
        self.coordinator.relinked(link.process.number, self.now)

    def close(self, link):
        if link is not None:
            self.at(max(self.now, link.up_at), partial(self.deliver, link, None))

    def deliver(self, link, message):
        if (
            link.coordinator is not self.coordinator
            or self.links.get(number := link.process.number) is not link
        ):
            return
        if message is None:
            del self.links[number]
            self.coordinator.disconnected(number, "died", self.now)
        else:
            self.coordinator.receive(number, message, self.now)
        self._advance()

    def _advance(self):
        for action in self.coordinator.advance(self.now):
            if isinstance(action, Publish):
                self.fired["late"] += bool(action.decision.late)
                action = Send(action.ranks, action.decision)
            for number in sorted(self.links.keys() & action.ranks) if isinstance(action, Send) else ():
                self._send(self.links[number], action.message)
        if self.stop is None and (stop := self.coordinator.members.stopped) and stop.urgent:
            self.stop = stop
            assert stop.reason == NO_STATE_LEFT and not any(
                map(self._holds_state, self.coordinator.roster.live)
            ), stop.reason
        if (wake_at := self.coordinator.wake_at) < self._wake_at:
            self._wake_at = wake_at
            self.at(wake_at, partial(self._wake, wake_at))

    def _holds_state(self, rank):
        members = [self.latest[each] for each in self.grid[rank]]
        steps = {each.participant._relinked_at for each in members}
        return len(steps) == 1 and all(each.participant.has_state and not each.dead for each in members)

    def _send(self, link, message):
        self.fired[type(message).__name__] += 1
        time = link.down_at = max(link.down_at, self.arrival(link.process))
        self.at(
            time,
            lambda: (
                time <= link.cut_at and link.process.when_awake(partial(link.process.hear, link, message))
            ),
        )
        self._messages += 1
        if (victim := self._kills.get(self._messages)) is not None:
            self.at(self.now + 0.1 * self.random.random(), partial(self._kill, victim))

    def _wake(self, time):
        if time == self._wake_at:
            self._wake_at = math.inf
            if self.coordinator is not None:
                self._advance()

    def run(self):
        """To the end, with the checks that hold whatever went wrong."""
        for _ in range(MOST_EVENTS):
            if all(each.dead for each in self.processes):
                break
            assert self._events, "the job hangs"
            self.now, _, event = heapq.heappop(self._events)
            event()
        else:
            raise AssertionError("the job never ends")
        first = self.latest[0]
        if self.stop is not None or (first.finished_at is None and len(self.struck) == len(self.grid)):
            self.fired["no state left"] += 1
            return self
        for process in self.latest.values():
            if self.policy.restarts or process.rank not in self.struck:
                assert process.finished_at, process.error
                assert process.passes == process.members[0].passes, "members ran other passes"
            # Every shard of every replica applies the sum of the same exchange, and so rounds alike.
            assert process.applied == first.applied[: len(process.applied)]
        assert len(self.files) == STEPS * len(first.members), "a part of a file is missing"
        return self
