"""The coordinator of a sharded model, where a rank is a replica of several processes: its members.

Every member has a link and a participant of its own. The rules of `Coordinator` see only replicas:

1. Whatever is sent to a replica goes to each of its members.
2. A replica has done something once all its members have. So a sum counts only when every shard has it.
3. A replica is lost with any one member, and its other members are stopped. It returns with all of them.
4. A batch moves from a member to the like member of another replica, so each keeps its own listings.
5. Snapshots and relayed sums go from shard to shard. The coordinator only names each one's `Source`.
6. A snapshot counts only if all members gave theirs at the same place.
7. The first replica has committed a step once all its members have, since each saves a part of a file.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from .actions import Action, Notice, Publish, Send
from .coordinator import Coordinator
from .listings import listing_at
from .messages import (
    Applied,
    Bye,
    Call,
    Checksum,
    Chunk,
    Commit,
    Give,
    Heartbeat,
    Hello,
    Join,
    Kind,
    Leaving,
    Listing,
    Lookup,
    Message,
    Moment,
    Own,
    Paused,
    Payload,
    Ping,
    Pong,
    Prepared,
    Reduced,
    Reference,
    Result,
    Seating,
    Sketch,
    Snapshot,
    Source,
    Stop,
    Vote,
)
from .policy import Fabric, Policy
from .roll_call import RollCall
from .seat import Candidate, Succession
from .shares.placement import Placement

#: How many incomplete reports are kept for a replica. Some never complete, such as an abandoned sum's.
KEPT_INCOMPLETE = 64
_SILENT = "held up the all-reduce, as a member answered nothing for timeout={timeout:g} s."
_UNEVEN = (
    "The members of replica {rank} have {totals} batches in epoch {epoch}, but they must run the same "
    "passes. Give them loaders of one length, as a DistributedSampler does."
)


class ReplicaCoordinator(Coordinator):
    """A coordinator whose events and actions name processes, by their global ranks."""

    def __init__(
        self,
        placement: Placement,
        policy: Policy,
        capacity: int,
        fabric: Fabric,
        grid: list[list[int]],
        candidate: Candidate | None = None,
        now: float = 0.0,
    ) -> None:
        """`grid` has each replica's processes."""
        # With all replicas on one host, none is ever left out for its slow link.
        fabric = fabric._replace(hosts=("",) * policy.world_size)
        super().__init__(placement, policy, capacity, fabric, candidate, now)
        self._grid, self._size = grid, len(grid[0])
        #: For each process, its replica and its place among the members.
        self._places = {
            process: (rank, member)
            for rank, members in enumerate(grid)
            for member, process in enumerate(members)
        }
        self._to_processes: list[Action] = []
        ranks = [self._places[process][0] for process in sorted(self._places)]
        self._calls = RollCall(self.roster, self._to_processes, ranks)
        #: For each replica and report, what its members have sent so far.
        self._incomplete: defaultdict[int, dict[object, dict[int, Any]]] = defaultdict(dict)
        #: For each process, its latest message of each type.
        self._latest: defaultdict[int, dict[type, Any]] = defaultdict(dict)
        #: For each process whose replica has yet to be taken in, its `Hello` and all that it has said since.
        self._arriving: dict[int, list[Any]] = {}
        #: Since when the seat's replica owes a `Pong`. That replica relays the sums, so it is in every group.
        self._seat_pinged_at = math.inf
        #: Each donor's latest `Reference`.
        self._references: dict[int, Reference] = {}
        self._listings: defaultdict[int, list[Listing]] = defaultdict(list)
        self._lookups: list[tuple[int, Lookup]] = []

    @property
    def awaited(self) -> frozenset[int]:
        return frozenset(self._processes(super().awaited))

    def unheard(self) -> Collection[int]:
        return ()

    def receive(self, rank: int, message: Message, now: float, payload: Payload = None) -> None:
        process, (rank, member) = rank, self._places[rank]
        if isinstance(message, Hello):
            self._greet(process, rank, message, now)
        elif process in self._arriving and not isinstance(message, Vote):
            self._arriving[process].append(message)
        elif rank in self.roster.live:
            self._latest[process][type(message)] = message
            for merged in self._merge(process, message, now):
                # The shards stay with their donor, so its rank stands for them.
                super().receive(rank, merged, now, rank if isinstance(merged, Snapshot | Reference) else None)
            if isinstance(message, Bye) and message.failed:
                self._stop_members(rank, member, message.reason)

    def disconnected(self, rank: int, reason: str, now: float) -> None:
        process, (rank, member) = rank, self._places[rank]
        self._arriving.pop(process, None)
        if Bye not in self._latest[process] and rank in self.roster.live:
            super().disconnected(rank, f"lost its member {member}, which {reason}", now)
            self._stop_members(rank, member, reason)

    def relinked(self, rank: int, now: float) -> None:
        self._latest[rank].clear()
        self._calls.forget(rank)
        self._withdraw(self._places[rank][0], now)

    def give_up(self, ranks: set[int], now: float) -> None:
        super().give_up({self._places[process][0] for process in ranks}, now)

    def advance(self, now: float) -> list[Action]:
        if now >= self._seat_pinged_at + (timeout := self.policy.timeout):
            self._seat_pinged_at = math.inf
            self.members.evict(self.roster.live & {self.roster.seat}, _SILENT.format(timeout=timeout), now)
        actions = [each for action in super().advance(now) for each in self._for_members(action, now)]
        self._answer_lookups()
        actions += self._to_processes
        self._to_processes.clear()
        return actions

    # Replicas that come back.

    def _greet(self, process: int, rank: int, hello: Hello, now: float) -> None:
        self._arriving[process] = [hello]
        if all(each in self._arriving for each in self._grid[rank]):
            self._incomplete[rank].clear()
            self._references.pop(rank, None)
            super().receive(rank, _merge_hellos([self._arriving[each][0] for each in self._grid[rank]]), now)
            if self._succession is None:
                self._take_in(rank, now)

    def _take_over(self, succession: Succession, seating: Seating, now: float) -> None:
        succession.postponed.clear()  # These can only be votes for an earlier claim.
        super()._take_over(succession, seating, now)
        for rank in succession.hellos:
            self._take_in(rank, now)

    def _take_in(self, rank: int, now: float) -> None:
        for process in self._grid[rank]:
            for message in self._arriving.pop(process)[1:]:
                self.receive(process, message, now)

    # From the members.

    def _merge(self, process: int, message: Message, now: float) -> Iterator[Message]:
        """The messages of the whole replica, if this member's `message` completes any."""
        rank, member = self._places[process]
        match message:
            case Result():
                self._latest[process][Applied] = Applied(message.step - 1)
                if parts := self._collect(process, message, message.step, message.round, message.attempt):
                    yield _merge_results(parts)
            case Reduced(step, group, exchange) if not message.error:
                if parts := self._collect(process, message, step, group, exchange):
                    own = {each.own for each in parts}
                    yield replace(parts[0], own=own.pop() if len(own) == 1 else Own.PART)
            case Checksum(step=step, loop_ended=loop_ended):
                if parts := self._collect(process, message, step, loop_ended):
                    yield _merge_checksums(parts)
            case Pong():
                if parts := self._collect(process, message):
                    self._seat_pinged_at = math.inf if rank == self.roster.seat else self._seat_pinged_at
                    yield Pong(all(each.joined for each in parts))
            case Prepared(number) | Heartbeat(number) | Vote(number):
                yield from self._collect(process, message, number)[:1]
            case Join() | Bye(failed=False):
                yield from self._collect(process, message)[:1]
            case Reference(step):
                if self._collect(process, message, step):
                    self._references[rank] = message
                    yield message
            case Snapshot():
                yield from self._merge_snapshots(rank, message)
            case Applied():
                applied = self._latest_of(rank, Applied)
                yield Applied(min(each.step for each in applied) if len(applied) == self._size else -1)
            case Commit():
                self._to_processes.append(Send((process,), message))
                if (commit := _merge_commits(self._latest_of(rank, Commit))) != self.members.commit:
                    yield commit
            case Listing():
                yield from filter(None, [self._add_listing(process, rank, message)])
            case Lookup():
                self._lookups.append((process, message))
            case Call():
                self._calls.arrive(process, message, now)
            case Leaving():
                yield Leaving(gives_up_vote=not member)  # The first member's host stands for the replica.
            case Source():
                pass
            case _ if not (member and isinstance(message, Paused)):
                yield message

    def _latest_of(self, rank: int, kind: type) -> list[Any]:
        return [self._latest[each][kind] for each in self._grid[rank] if kind in self._latest[each]]

    def _merge_snapshots(self, rank: int, snapshot: Snapshot) -> Iterator[Message]:
        given = self._latest_of(rank, Snapshot)
        if given == [snapshot] * self._size:
            self._forget_snapshots(rank)
            yield snapshot
            if (reference := self._references.get(rank)) and reference.step == snapshot.step:
                yield reference  # The last member gave its shard only after that pass.
            return
        # Members agree on a snapshot before each step. At rest, one that gave earlier must be asked again.
        rest = max((each.step for each in given if each.moment is Moment.AT_REST), default=-1)
        for process in self._grid[rank]:
            if (own := self._latest[process].get(Snapshot)) and own.step < rest:
                del self._latest[process][Snapshot]
                self._to_processes.append(Send((process,), Give(rest, at_once=False)))

    def _forget_snapshots(self, rank: int) -> None:
        for process in self._grid[rank]:
            self._latest[process].pop(Snapshot, None)

    def _collect(self, process: int, message: Message, *key: int) -> list[Any]:
        """The like messages of all members, or none until the last has come."""
        rank, member = self._places[process]
        incomplete, name = self._incomplete[rank], (type(message), key)
        parts = incomplete.setdefault(name, {})
        parts[member] = message
        if len(parts) == self._size:
            del incomplete[name]
            return [parts[each] for each in range(self._size)]
        if len(incomplete) > KEPT_INCOMPLETE:
            del incomplete[next(iter(incomplete))]
        return []

    def _add_listing(self, process: int, rank: int, listing: Listing) -> Listing | None:
        """Returns a listing without indices that says how far all members have listed, once they all have."""
        kept = [each for each in self._listings[process] if each.epoch == listing.epoch]
        self._listings[process] = [*kept, listing]
        latest = [each for other in self._grid[rank] for each in self._listings[other][-1:]]
        if [each.epoch for each in latest] != [listing.epoch] * self._size:
            return None
        totals, first = [each.total for each in latest], latest[0]
        if len(known := sorted({total for total in totals if total is not None})) > 1:
            lengths = " and ".join(map(str, known))
            self.members.stop(_UNEVEN.format(rank=rank, totals=lengths, epoch=listing.epoch), urgent=True)
        digests = tuple(digest for each in latest for digest in each.data[1:])
        return replace(
            first,
            first=0,
            stop=min(each.stop for each in latest),
            total=None if None in totals else first.total,
            indices="",
            order=_digest([each.order for each in latest]),
            pattern=_digest([each.pattern for each in latest]) * all(each.pattern for each in latest),
            data=first.data[:1] + digests if all(each.data for each in latest) else (),
        )

    # To the members.

    def _processes(self, ranks: Collection[int]) -> list[int]:
        return [process for rank in ranks for process in self._grid[rank]]

    def _for_members(self, action: Action, now: float) -> Iterator[Action]:
        match action:
            case Publish(decision, report=report):
                self._forget_listings(*decision.position[1:])
                down = tuple(sorted(self.roster.absent)) if report.down is None else report.down
                yield action._replace(
                    decision=replace(decision, donor=None),  # No replica skips steps, so none would fetch.
                    ranks=self._processes(action.ranks),
                    report=report._replace(down=down),
                )
                whole = Chunk(decision.step, decision.slot, 0, 0, last=True)
                yield from self._from_like_members(decision.seat, decision.relayed, whole)
            case Send(ranks, message, int(donor)):
                yield from self._from_like_members(donor, ranks, message)
            case Send(ranks, Commit() as commit):  # The seat's members hear their own.
                yield Send(self._processes(set(ranks) - {self.roster.seat}), commit)
            case Send(ranks, message):
                if isinstance(message, Give):
                    self._forget_snapshots(*ranks)
                elif isinstance(message, Ping) and self.roster.seat in ranks:
                    self._seat_pinged_at = now
                yield Send(self._processes(ranks), message)
            case _:
                yield action

    def _from_like_members(self, source: int, ranks: Collection[int], message: Message) -> Iterator[Send]:
        for member, holder in enumerate(self._grid[source] if ranks else ()):
            receivers = [self._grid[rank][member] for rank in ranks]
            yield from (Send(receivers, self._latest[holder][Source]), Send(receivers, message))

    def _forget_listings(self, epoch: int, index: int) -> None:
        for listings in self._listings.values():
            while len(listings) > 1 and listings[0].epoch == epoch and listings[0].stop <= index:
                del listings[0]

    def _answer_lookups(self) -> None:
        lookups, self._lookups = self._lookups, []
        for process, lookup in lookups:
            listings = self._listings[self._grid[lookup.rank][self._places[process][1]]]
            listing = listing_at((each for each in listings if each.epoch == lookup.epoch), lookup.batch)
            if listing is not None:
                self._to_processes.append(Send((process,), listing))
            elif not listings or (listings[-1].epoch, listings[-1].stop) <= (lookup.epoch, lookup.batch):
                self._lookups.append((process, lookup))

    def _stop_members(self, rank: int, member: int, reason: str) -> None:
        text = f"Replica {rank} has lost its member {member}, which {reason}. See that member's output."
        self._to_processes += [] if self.policy.restarts else [Notice(text, self.step)]
        self._to_processes.append(Send(self._grid[rank], Stop(text, urgent=True, evicted=True)))


def _merge_hellos(hellos: Sequence[Hello]) -> Hello:
    """One `Hello` for a replica. If its members are at different steps, it matches no step of the job."""
    first, newest = hellos[0], max((each.seating for each in hellos), key=lambda each: each.reign)
    is_whole = all((each.step, each.stale) == (first.step, first.step is None) for each in hellos)
    hello = replace(first, host="", term=max(each.term for each in hellos), seating=newest)
    return hello if is_whole else replace(hello, step=-1, stale=True)


def _merge_commits(commits: Sequence[Commit]) -> Commit:
    """The members' earliest commit counts, unless a member must wait for the other replicas."""
    urgent = [each for each in commits if each.step is None or each.is_early]
    return (max if urgent else min)(
        urgent or commits, key=lambda each: math.inf if each.step is None else each.step
    )


def _merge_results(results: Sequence[Result]) -> Result:
    """The members ran the same passes with the same weights. The first member's times stand for all."""
    offers, metrics = [each.offer for each in results], defaultdict[str, list[float]](lambda: [0.0, 0.0])
    for name, total, mass in (metric for each in offers for metric in each.metrics):
        metrics[name][0] += total / len(offers)
        metrics[name][1] += mass / len(offers)
    offer = replace(
        offers[0],
        unused=tuple(sorted(set.intersection(*(set(each.unused) for each in offers)))),
        metrics=tuple((name, total, mass) for name, (total, mass) in metrics.items()),
        changes=tuple(
            change for change in offers[0].changes if all(change in each.changes for each in offers)
        ),
        spoiled=any(each.spoiled for each in offers),
    )
    is_late = any(each.kind is Kind.LATE for each in results)
    return replace(results[0], kind=Kind.LATE if is_late else results[0].kind, offer=offer)


def _merge_checksums(parts: Sequence[Checksum]) -> Checksum:
    sketches, sketch = [each.sketch for each in parts if each.sketch], None
    if len(sketches) == len(parts):
        sketch = Sketch(
            tuple(number for each in sketches for number in each.sums),
            max(each.slack for each in sketches),
            any(each.exact for each in sketches),
            any(each.edited for each in sketches),
        )
    return replace(parts[0], value=_digest([each.value for each in parts]), sketch=sketch)


def _digest(numbers: list[int]) -> int:
    """A digest that is never 0, as 0 stands for none in a `Listing`."""
    return 1 + zlib.crc32(repr(numbers).encode())
