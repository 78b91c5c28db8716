"""A whole job in one thread: processes, links, rank 0's hub, supervisors, and the faults that strike them."""

import heapq
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cache, partial
from random import Random

import numpy as np
from msgspec.structs import fields

from torch_gradcode.protocol.actions import Notice, Publish, Send
from torch_gradcode.protocol.allreduce.leader import first_guess
from torch_gradcode.protocol.allreduce.member import Form
from torch_gradcode.protocol.coordinator import Coordinator
from torch_gradcode.protocol.membership import NO_STATE_LEFT
from torch_gradcode.protocol.messages import (
    Applied,
    Chunk,
    Detach,
    Reduced,
    Result,
    Role,
    Seating,
    Shape,
    Stop,
)
from torch_gradcode.protocol.policy import Fabric, Policy
from torch_gradcode.protocol.ranks import Presence, Transition, named
from torch_gradcode.protocol.seat import Candidate, standbys
from torch_gradcode.protocol.shares.batch import count, with_costs
from torch_gradcode.protocol.shares.placement import Placement
from torch_gradcode.simulate.rank import BUCKETS, Workload
from torch_gradcode.simulate.simulation import Simulation

from . import invariants
from .all_reduce import GRADIENT_BYTES, combine
from .process import PIECES, Freezable, Host, Process

PASS = 0.1  # Seconds for an even share.
TRIES = 4  # Restarts of one rank.
MOST_EVENTS = 500  # For a rank and a step.
_AWAY = (Presence.RESTARTING, Presence.ARRIVING)
#: Fields that a transcript leaves out.
_UNSAID = {"position", "batch", "effort", "offer", "value", "slot", "start", "stop", "giver", "buffer_bytes"}
_UNSAID |= {"order", "segments", "unused", "buffers", "metrics"}


@dataclass(eq=False)
class Link:
    """It keeps its messages in order, as a socket does."""

    process: Process
    hub: "Hub"
    up_at: float = 0.0
    down_at: float = 0.0
    #: What would arrive after this is lost.
    cut_at: float = math.inf
    #: On the star, the rank's latest gradient of each round. And how many pieces of each sum have come down.
    contributions: dict = field(default_factory=dict)
    pieces: Counter = field(default_factory=Counter)
    #: The step of its `Hello`, if the rank then had the true parameters, and the reign that it had followed.
    true_step: int | None = None
    reign: int = 0


class Hub(Freezable):
    """As `exchange.hub.Hub`."""

    def __init__(self, world, process, candidate=None):
        self.world, self.process, self.links, self.callers = world, process, {}, []
        self.coordinator = Coordinator(
            world.placement, world.policy, world.capacity, world.fabric, candidate, world.now
        )
        world.hubs.append(self)
        #: The step and the sum in each slot, and for each rank the last step whose gradient it may lose.
        self.slots, self.released = {}, {}
        #: Each rank's latest link, the last step that it decided, and how many it has since it was deposed.
        self.uploads, self.decided, self.decided_in_vain = {}, None, 0
        self.close_at, self._wake_at = math.inf, math.inf

    @property
    def reign(self):
        return self.coordinator.tenure.seating.reign

    @property
    def term(self):
        return self.coordinator.tenure.seating.term

    @property
    def role(self):
        if self.dead or self.close_at < math.inf:
            return Role.PASSIVE
        return Role.RULING if self.coordinator.is_ruling else Role.GATHERING

    @property
    def missed(self):
        return self.coordinator.awaited - self.links.keys()

    @property
    def lacks_ranks(self):
        return self.missed or self.coordinator.tenure.lacks_answers

    def give_up(self, ranks):
        self.advance()

    def resign(self):
        self.world.note(self.process, "resigns")
        self.world.fired["resignation"] += 1
        self.end()

    def end(self):
        self.dead = True
        for link in (*self.links.values(), *self.callers):
            self.world.hang_up(link)
        self.process.notify()

    def connect(self, link):
        if self.close_at < math.inf:
            self.world.hang_up(link)
            return
        if (old := self.links.get(rank := link.process.rank)) is not None:
            self.disconnect(old)
        self.coordinator.relinked(rank, self.world.now)
        self.links[rank] = self.uploads[rank] = link

    def disconnect(self, link):
        if self.links.get(rank := link.process.rank) is link:
            del self.links[rank]
            self.world.hang_up(link)
            self.coordinator.disconnected(rank, "died or lost its connection", self.world.now)
            self.advance()

    def receive(self, link, message, payload):
        if self.links.get(rank := link.process.rank) is link:
            self.world.note(link.process, message, "says")
            self.coordinator.receive(rank, message, self.world.now, payload)
            self.advance()

    def advance(self):
        world, coordinator = self.world, self.coordinator
        if self.dead:
            return
        is_deposed = coordinator.is_ruling and world.term > self.term
        if gone := not is_deposed and world.given_up and world.given_up & self.missed:
            coordinator.give_up(gone, world.now)
        for action in coordinator.advance(world.now):
            self._perform(action)
        invariants.check_roster(coordinator.roster)
        closes = self.close_at < math.inf
        waits = closes and (coordinator.members.unfinished() or self.process.rank in self.links)
        if coordinator.has_resigned:
            self.resign()
        elif world.now >= self.close_at or (closes and not waits):
            self.end()
        elif (wake_at := min(coordinator.wake_at, self.close_at)) < self._wake_at:
            self._wake_at = wake_at
            world.at(wake_at, partial(self.when_awake, partial(self._wake, wake_at)))

    def send_gradient(self, decision, total, ranks):
        self.slots[decision.slot] = (decision.step, total)
        for piece in range(PIECES):
            self._send(ranks, Chunk(decision.step, decision.slot, piece, piece + 1, piece + 1 == PIECES))

    def _wake(self, time):
        if time == self._wake_at:
            self._wake_at = math.inf
            self.advance()

    def _send(self, ranks, message, payload=None):
        for rank in sorted(self.links.keys() & ranks, reverse=True):
            self.world.to_rank(self.links[rank], message, payload)

    def _perform(self, action):
        world = self.world
        match action:
            case Send(ranks, message, payload) if ranks:
                world.fired[type(message).__name__] += 1
                world.note(self, message, f"tells {named(ranks)}:")
                if isinstance(message, Detach) or (isinstance(message, Stop) and message.urgent):
                    self.released |= dict.fromkeys(ranks, self.coordinator.step)
                if isinstance(message, Detach):
                    for rank in self.links.keys() & ranks:
                        self.links[rank].process.detached = True
                if isinstance(message, Stop) and message.reason == NO_STATE_LEFT:
                    world.note_lost_state()
                if isinstance(message, Seating) and self.reign > world.hub.reign:
                    world.took_over(self)
                self._send(ranks, message, payload)
            case Publish(decision):
                world.note(self, action)
                world.publish(self, action)
                self.released |= dict.fromkeys(set(action.ranks) - set(action.receivers), decision.step)
                self._send(action.ranks, decision)
                if world.fabric is None:
                    total = self._combine(action.summands)
                    world.decided(decision, total)
                    self.send_gradient(decision, total, action.receivers)
                if action.exact is not None and not decision.skipped:
                    world.fired["audit"] += 1
                    invariants.check_audit(self._combine(action.exact))
            case Transition():
                world.note(self, action)
                world.transitions.add((action.before, action.event))
                world.were_given_up |= (
                    {action.rank} if action.before in _AWAY and action.after is Presence.GONE else set()
                )
            case Notice(text):
                world.notices.append(text)

    def _combine(self, summands):
        parts = [(self.uploads[each.rank].contributions[each.round], each.weight) for each in summands]
        return combine(parts, self.world.batch, self.reign)


class World(Simulation):
    """`slowness(rank, step)` scales a pass, which has a `fixed` part in even shares.

    `repeats(batch)` gives the further gradients of a batch, and `skips(rank, step)` who skips its passes.
    `things(step)` is the count that each sample is weighed with. A script that `saves` takes so many
    seconds for each file. `rules` are a `Policy`'s.
    """

    process_type = Process

    def __init__(
        self, code, *, seed=0, steps=12, epochs=1, batch=None, step_loop=True, micro=None, whole=False,
        slowness=lambda rank, step: 1, jitter=0.02, latency=0.001, duplicates=0.0, capacity=None,
        collective=False, hosts=None, regroup_seconds=0.0, bandwidth=lambda rank, now: 1e12, tracked=False,
        chosen=True, fixed=0.0, costs=None, padded=False, repeats=lambda batch: 0,
        skips=lambda rank, step: False, talks_from=math.inf, barriers=False, barriers_in_loop=False,
        saves=0.0, rejoins=True,
        restart_seconds=lambda rank, life: 0.5, hung_after=None, things=None, transcribe=False, **rules,
    ):  # fmt: skip
        rules.setdefault("replaces_first_host", rules.get("restarts", False))
        self.code, self.random, policy = code, Random(seed), Policy(code.world_size, **rules)
        self.batch = batch or 12 * max(code.matrix.shape)
        self.parts = np.array_split(np.arange(self.batch), code.num_partitions)
        self.epochs, self.batches, self.whole = epochs, steps, whole
        self.repeats, self.skips, self.talks_from = repeats, skips, talks_from
        self.barriers, self.saves, self.tracked = barriers, saves, tracked or policy.restarts
        self.barriers_in_loop = barriers_in_loop
        self.rejoins = rejoins and self.tracked
        self.slowness, self.fixed, self.jitter, self.things = slowness, fixed, jitter, things
        self.latency, self.duplicates, self.bandwidth = latency, duplicates, bandwidth
        self.regroup_seconds, self.restart_seconds = regroup_seconds, restart_seconds
        steps = sum(1 + repeats(number) for number in range(epochs * steps))
        self.capacity = capacity or steps + 1
        self.hosts, self.hung_after = (
            list(map(str, hosts or [0] * code.world_size)),
            hung_after or policy.timeout,
        )
        self.fabric = (
            Fabric(tuple(self.hosts), GRADIENT_BYTES, BUCKETS, 0, regroup_seconds) if collective else None
        )
        #: What was seen.
        self.fired, self.computed, self.sizes = Counter(), Counter(), defaultdict(list)
        self.published, self.decoded, self.decided_at, self.notices = [], [], [], []
        self.transitions, self.transcript = set(), [] if transcribe else None
        #: What the launcher's store and the disk hold.
        self.has_state, self.given_up = set(range(code.world_size)), set()
        #: Why the job has ended, by the term, and the latest term of any rank.
        self.endings, self.term, self.standbys = {}, 0, standbys(self.hosts)
        #: The hosts that are cut off from the others, and what waits to cross between them.
        self.isolated, self._stalled = frozenset(), []
        self.were_given_up, self.writes, self.on_save = set(), Counter(), lambda name: None
        #: The files, the places that each rank has noted, and the parameters after each count of steps.
        self.files, self.notes, self.digests, self.loads = {}, defaultdict(set), {}, Counter()
        self.hubs, self.rings, self.exchanges, self.triggers = [], {}, 0, []
        #: When the latest fault was over.
        self.last_fault = 0.0
        shapes = costs and cache(lambda step: with_costs(Shape(self.batch), costs(step), padded))
        workload = Workload(steps, self.batch, 0.002, step_loop, 1 if whole and step_loop else micro, shapes)
        super().__init__(Placement(code, policy.on_demand, chosen), policy, workload, self._cost)

    def begin(self):
        self.guess = self.fabric and first_guess(self.placement, self.policy, self.fabric)
        self.ranks = [self.process_type(self, Host(rank)) for rank in range(self.policy.world_size)]
        #: All processes that there have been, and the hub of the latest reign.
        self.processes = list(self.ranks)
        self.hub = self.ranks[0].hub = Hub(self, self.ranks[0])
        for process in self.ranks:
            self.hub.connect(link := Link(process, self.hub))
            process.connect(link, group=0)
            if self.fabric:
                process.command(Form(0, tuple(range(len(self.ranks))), in_advance=False))

    def run(self):
        """Returns when the last process ended."""
        self._living = len(self.ranks)
        for process in self.ranks:
            self.at(0.0, process.resume)
        for _ in range(MOST_EVENTS * len(self.ranks) * self.workload.steps):
            if not self._living:
                return self.now
            assert self._events, "the job hangs"
            self.now, _, event = heapq.heappop(self._events)
            event()
        raise AssertionError("the job never ends")

    @property
    def coordinator(self):
        return self.hub.coordinator

    @property
    def stopped(self):
        return self.coordinator.members.stopped

    @property
    def late(self):
        return [action.decision.late for action in self.published]

    def lacks_a_rank(self):
        return any(process.starts == TRIES for process in self.ranks)

    def describe(self):
        policy, loop = self.policy, "step" if self.workload.step_loop else "plain"
        route = f"collective (regroups take {self.regroup_seconds:g} s)" if self.fabric else "star"
        options = [
            name
            for name in ("whole", "things", "tracked", "rejoins", "barriers", "barriers_in_loop", "saves")
            if getattr(self, name)
        ]
        return (
            f"{self.code.name}, {self.epochs} x {self.batches} batches of {self.batch}, {loop} loop, "
            f"{route}, a backlog of {self.capacity}{''.join(f', {name}' for name in options)}\n{policy}"
        )

    # Work.

    def weights(self, rank, segments, placement):
        weights, anywhere = np.zeros(self.batch), placement.of(Shape(self.batch)).free
        for partition, start, stop in segments:
            coefficient = 1 if anywhere else self.code.matrix[partition, rank]
            assert coefficient, "a rank was given samples that it does not hold"
            weights[self.parts[partition][start:stop]] += 1 if placement.on_demand else coefficient
        return weights

    def _cost(self, rank, step, number, now, segments):
        self.sizes[step].append(count(segments))
        if self.slowness(rank, step) > 1:
            self.last_fault = max(self.last_fault, now + PASS * self.slowness(rank, step))
        work = self.placement.work(self.workload.shape(step), segments)
        share = self.fixed + work * self.code.world_size / self.batch
        return PASS * share * self.slowness(rank, step) * self.random.lognormvariate(0, self.jitter)

    def took_over(self, hub):
        invariants.check_takeover(self, hub)
        self.fired["move"] += hub.process.rank != self.hub.process.rank
        self.fired["election"] += hub.term > self.hub.term
        self.hub = hub
        self.look_around()

    def publish(self, hub, action):
        invariants.check_decision(self, hub, action)
        hub.decided = action.decision.step
        self.published.append(action)
        self.reports.append(action.report)
        self.decided_at.append(self.now)
        self.fired["relayed"] += bool(action.decision.relayed)

    def decided(self, decision, total):
        invariants.check_sum(self, decision, total)
        self.decoded.append(total.weights)

    # Links.

    def to_rank(self, link, message, payload=None):
        link.down_at = max(link.down_at, self.now + self.latency * self.random.random())
        self._over(link, link.down_at, link.process, partial(link.process.hear, link, message, payload))
        self._trigger(message, link.process.rank)

    def to_hub(self, link, message, payload=None):
        link.up_at = max(link.up_at, self.now + self.latency * self.random.random())
        self._over(link, link.up_at, link.hub, partial(self.deliver, link, message, payload))
        if (
            self.duplicates
            and isinstance(message, Result | Applied | Reduced)
            and self.random.random() < self.duplicates
        ):
            # The copy may come at once, or several steps on.
            delay = self.random.choice([0, PASS, 5 * PASS]) * self.random.random()
            self.fired["duplicate"] += 1
            self._over(link, link.up_at + delay, link.hub, partial(self.deliver, link, message, payload))
        self._trigger(message, link.process.rank)

    def deliver(self, link, message, payload):
        link.hub.receive(link, message, payload)

    def hang_up(self, link):
        """On the hub's side."""
        lost = partial(link.process.when_awake, partial(link.process.link_lost, link))
        self.at(max(self.now, min(link.down_at, link.cut_at)), partial(self._across, link, lost))

    def close_link(self, link):
        """On the rank's side."""
        if link is not None:
            closed = partial(link.hub.when_awake, partial(link.hub.disconnect, link))
            self.at(max(self.now, min(link.up_at, link.cut_at)), partial(self._across, link, closed))

    def _over(self, link, time, receiver, event):
        self.at(time, lambda: time <= link.cut_at and self._across(link, partial(receiver.when_awake, event)))

    def _across(self, link, event):
        self.between((link.process, link.hub.process), event)

    def between(self, processes, event):
        """Once these can all reach each other."""
        if self.are_apart(*processes):
            self._stalled.append((processes, event))
        else:
            event()

    def are_apart(self, *processes):
        return bool(self.isolated) and len({each.host in self.isolated for each in processes}) > 1

    def gather(self, process):
        self.note(process, "gathers")
        return Hub(self, process, Candidate(process.rank, process.life))

    def dial(self, process, hub):
        hub.callers.append(link := Link(process, hub))
        hub.connect(link)
        return link

    def look_around(self):
        """A process looks only while it has a reason to. Here, it may have got one."""
        for process in self.processes if self.policy.restarts else ():
            process.look_soon()

    # Processes, and their supervisors.

    def exit(self, process):
        """Its script has ended. Its hub stays for those that need it."""
        self.close_link(process.line)
        if (hub := process.hub) is not None and not hub.dead:
            hub.close_at = self.now + (2.0 if process.error else self.policy.timeout)
            hub.when_awake(hub.advance)
            yield lambda: hub.dead
            if stop := hub.coordinator.members.stopped:
                process.end(stop.reason)
        self.note(process, f"raises: {process.error.splitlines()[0]}" if process.error else "ends")
        self.has_state -= set() if process.fenced else {process.rank}
        self._bury(process)

    def _bury(self, process):
        process.dead = True
        self._living -= 1
        if process.hub is not None and not process.hub.dead:
            process.hub.end()
        if process.finished_at is None and (not process.error or process.preempted):
            self.note_lost_state()
        for ring in self.rings.values():
            ring.fail_if_broken()
        returns = self.policy.restarts and process.finished_at is None and not process.ended()
        if process.fenced:
            return
        if returns and process.starts < TRIES and process.preempted != "for good":
            self._living += 1
            host = Host(process.rank, process.host.number + 1) if process.preempted else process.host
            pause = self.restart_seconds(process.rank, process.starts)
            self.at(self.now + pause, partial(self._start, process, host))
        else:
            self.given_up.add(process.rank)
            for hub in self.hubs:
                hub.when_awake(hub.advance)

    def _start(self, last, host):
        process = self.ranks[last.rank] = self.process_type(self, host, last.starts + 1)
        self.processes.append(process)
        self.has_state.discard(process.rank)
        self.note(process, "starts anew")
        self.last_fault = max(self.last_fault, self.now)
        process.resume()

    def note_lost_state(self):
        """Once the job has ended for another cause, its ranks leave, and that excuses nothing."""
        has_ended = self.term in self.endings or (self.stopped and self.stopped.reason != NO_STATE_LEFT)
        self.fired["no state left"] += not (has_ended or any(map(self._holds_state, self.ranks)))

    def _holds_state(self, process):
        sits_out = self.coordinator.roster[process.rank].sits_out_at == self.coordinator.step
        own = process.participant
        lacks = (
            own.stale
            or own.is_new
            or own.gradient_lost
            or own._recipient.promised is not None
            or process.detached
        )
        evicted = own.stopped and own.stopped.evicted
        # A coordinator restarts any rank that it has once taken for dead.
        has_gone_on = self.hub.role is Role.RULING or own.ballot.seating.reign < self.hub.reign
        is_written_off = has_gone_on and process.rank not in self.coordinator.roster.settled
        return not (process.dead or process.fenced or evicted or lacks or sits_out or is_written_off)

    # Faults.

    def freeze(self, rank, time, seconds, with_hub=False):
        """Unless `with_hub`, its hub goes on deciding."""

        def begin():
            if not (process := self.ranks[rank]).dead:
                self.fired["freeze"] += process.finished_at is None
                self.note(process, f"freezes for {seconds:g} s")
                self.last_fault = max(self.last_fault, self.now + seconds)
                for each in (process, process.hub) if with_hub and process.hub else (process,):
                    each.freeze(seconds)
                self.look_around()
                self.at(self.now + seconds, self.look_around)

        self.at(time, begin)

    def kill(self, rank, time):
        self.at(time, lambda: self._kill(self.ranks[rank], "is killed"))

    def hang(self, rank, time, where="pass"):
        """Its next "pass", "save" or "validation" never ends."""
        self.at(time, lambda: setattr(self.ranks[rank], "hangs", where))

    def hang_began(self, process):
        def look():
            others = [each for each in self.ranks if each is not process]
            self.fired["hang of the last state"] += not any(map(self._holds_state, others))
            own = process.participant
            how = own.hang(process.work, self.hung_after, self.now)
            if how := how or own.holds_up(self.hung_after, self.policy.timeout, self.now):
                self.fired["hang"] += 1
                self._kill(process, f"{how}, and is killed")
            elif self.now > began + 3 * self.policy.timeout:
                self._kill(process, "is killed by hand")
            else:
                self.at(self.now + min(2, 0.25 + (self.now - began) / 8), partial(process.when_awake, look))

        began = self.now
        self.note(process, "hangs")
        # Either is ended only as the others' patience is.
        self.fired["hang in a first pass"] += not process.participant.has_reported
        self.fired["hang of rank 0 alone"] += (
            process.rank == process.participant.main and process.work is None
        )
        look()

    def stop(self, rank, time):
        """It answers nothing any more, until its supervisor kills it."""
        self.freeze(rank, time, self.hung_after + 1, with_hub=True)
        self.at(
            time,
            lambda: self.at(
                self.now + self.hung_after, partial(self._kill, self.ranks[rank], "is silent, and is killed")
            ),
        )

    def preempt(self, rank, time, replaced):
        def give_notice():
            if not (process := self.ranks[rank]).dead and process.line:
                self.fired["preemption"] += 1
                process.preempted = replaced or "for good"
                process.when_awake(partial(process.call, process.participant.give_notice))
                self.at(self.now + 2, partial(self._kill, process, "is ended with its host"))

        self.at(time, give_notice)

    def replace(self, rank, time, seconds, together=False):
        """Its host is cut off for `seconds`, alone or `together` with others, and another takes its place."""

        def cut_off():
            if not (process := self.ranks[rank]).dead and not process.fenced and process.starts < TRIES:
                self.fired["replacement"] += 1
                self.note(process, f"is cut off for {seconds:g} s")
                self._isolate({process.host, *self.isolated}, seconds)
                process.fenced, self.hosts[rank], self._living = True, f"new {rank}", self._living + 1
                host = Host(rank, process.host.number + 1)
                self.at(self.now + 0.5, partial(self._start, process, host))

        self.at(time, lambda: (self.isolated and not together) or cut_off())

    def replace_across(self, rank, time):
        """Its host goes on outside the hosts that are cut off, and another takes its place among them."""

        def begin():
            if not (process := self.ranks[rank]).dead and self.isolated and process.host not in self.isolated:
                self.fired["replacement across a split"] += 1
                self.note(process, "is replaced on the other side")
                self.isolated |= {host := Host(rank, process.host.number + 1)}
                self._living += 1
                self.processes.append(new := self.process_type(self, host, process.starts + 1))
                new.fenced, new.listeners = True, partial(dict, self.listeners_at_split)
                new.resume()

        self.at(time, begin)

    def split(self, ranks, time, seconds):
        """Their hosts and the others cannot reach each other for `seconds`. Nothing tells them so."""

        def begin():
            self.fired["partition"] += 1
            self.note(self.ranks[min(ranks)], f"is in a part with {named(ranks)} for {seconds:g} s")
            self._isolate({self.ranks[rank].host for rank in ranks}, seconds)

        self.at(time, lambda: self.isolated or begin())

    def _isolate(self, hosts, seconds):
        self.listeners_at_split = self.ranks[0].listeners()
        self.last_fault = max(self.last_fault, self.now + seconds)
        self.at(self.now + seconds, self.heal)
        self._set_apart(hosts)

    def heal(self):
        self._set_apart(())

    def _set_apart(self, hosts):
        """What has waited between hosts that now reach each other comes first, as a link keeps its order."""
        self.isolated, stalled, self._stalled = frozenset(hosts), self._stalled, []
        for processes, event in stalled:
            self.between(processes, event)
        self.look_around()

    def _kill(self, process, how):
        if process.dead or process.finished_at is not None or process.error:
            return
        self.fired["death"] += 1
        self.note(process, how)
        # Of what it has sent, some part gets through.
        for link in filter(None, [process.line, *(process.hub.links.values() if process.hub else ())]):
            link.cut_at = min(link.cut_at, self.now + self.latency * self.random.random())
        self.close_link(process.line)
        self._bury(process)

    def when(self, kind, nth, strike, counts=lambda rank: True):
        """Call `strike(rank)` when the `nth` message of a kind is sent to or by a rank that `counts`."""
        self.triggers.append([kind, nth, strike, counts])

    def _trigger(self, message, rank):
        for trigger in self.triggers:
            if type(message) is trigger[0] and trigger[3](rank):
                trigger[1] -= 1
                if trigger[1] == 0:
                    self.fired[f"fault at {trigger[0].__name__}"] += 1
                    trigger[2](rank)

    def note(self, process, event, verb=""):
        if self.transcript is not None:
            if verb:
                said = [
                    f"{field.name}={_plain(value)}"
                    for field in fields(event)
                    if field.name not in _UNSAID and (value := getattr(event, field.name)) != field.default
                ]
                event = f"{verb} {type(event).__name__}({', '.join(said)})"
            who = f"hub {process.process.rank or ''}" if isinstance(process, Hub) else f"rank {process.rank}"
            self.transcript.append(f"{self.now:8.3f}  {who:7} {event}")


def _plain(value):
    if isinstance(value, tuple):
        return f"({', '.join(map(_plain, value))})"
    return (
        f"{value:.3g}" if isinstance(value, float) else str(getattr(value, "value", value)).partition("\n")[0]
    )
