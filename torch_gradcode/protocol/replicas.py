"""The coordinator of a sharded model, where a rank is a replica of several processes: its members.

Every member has a link and a participant of its own. The rules of `Coordinator` see only replicas:

1. Whatever is sent to a replica goes to each of its members.
2. A replica has done something once all its members have. So a sum counts only when every shard has it.
3. A replica is lost with any one member, and its other members are stopped.
4. A batch moves from a member to the like member of another replica, so each keeps its own listings.
5. No member holds a whole gradient, so none can relay one. A replica that is silent in an all-reduce cannot
   be left out of it for a while. It is waited for, and in the end evicted.
"""

import zlib
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

from msgspec.structs import replace

from .actions import Action, Notice, Publish, Send
from .coordinator import Coordinator
from .listings import listing_at
from .messages import (
    Applied,
    Bye,
    Checksum,
    Kind,
    Listing,
    Lookup,
    Message,
    Own,
    Paused,
    Payload,
    Ping,
    Pong,
    Prepared,
    Reduced,
    Result,
    Sketch,
    Stop,
)
from .policy import Fabric, Policy
from .shares.placement import Placement

KEPT_INCOMPLETE = 64  # Of a replica's reports. Some are never completed, such as those of an abandoned sum.
SILENT_PART = 1 / 3  # Of the timeout. It must be under the half after which an all-reduce counts as failed.
_SILENT = "held up the all-reduce, as its member {member} answered nothing for {seconds:g} s."
_UNEVEN = (
    "The members of replica {rank} have {totals} batches in epoch {epoch}, but they must run the same "
    "passes. Give them loaders of one length, as a DistributedSampler does."
)


class ReplicaCoordinator(Coordinator):
    """`receive`, `disconnected` and the actions name processes, by their global ranks."""

    def __init__(
        self, placement: Placement, policy: Policy, capacity: int, fabric: Fabric, grid: list[list[int]]
    ) -> None:
        """`grid` has each replica's processes."""
        # With all replicas on one host, none is ever left out for its slow link.
        super().__init__(placement, policy, capacity, fabric._replace(hosts=("",) * policy.world_size))
        self._grid, self._size = grid, len(grid[0])
        #: For each process, its replica and its place among the members.
        self._places = {
            process: (rank, member)
            for rank, members in enumerate(grid)
            for member, process in enumerate(members)
        }
        #: For each replica and report, what its members have sent so far.
        self._incomplete: defaultdict[int, dict[object, dict[int, Any]]] = defaultdict(dict)
        #: By process: the last step that it applied, and since when it owes a `Pong`.
        self._applied: dict[int, int] = {}
        self._pinged: dict[int, float] = {}
        self._closed_processes: set[int] = set()
        self._listings: defaultdict[int, list[Listing]] = defaultdict(list)
        self._lookups: list[tuple[int, Lookup]] = []
        self._to_processes: list[Action] = []

    def unheard(self) -> Collection[int]:
        return ()

    def receive(self, rank: int, message: Message, now: float, payload: Payload = None) -> None:
        process, (rank, member) = rank, self._places[rank]
        is_live = rank in self.roster.live
        if is_live and (merged := self._merge(process, rank, member, message)) is not None:
            super().receive(rank, merged, now, payload)
        if isinstance(message, Bye):
            self._closed_processes.add(process)
            if message.failed and is_live:
                self._stop_members(rank, member, message.reason)

    def disconnected(self, rank: int, reason: str, now: float) -> None:
        process, (rank, member) = rank, self._places[rank]
        if process not in self._closed_processes and rank in self.roster.live:
            super().disconnected(rank, f"lost its member {member}, which {reason}", now)
            self._stop_members(rank, member, reason)

    def advance(self, now: float) -> list[Action]:
        self._evict_the_silent(now)
        actions = [self._for_members(action, now) for action in super().advance(now)]
        self._answer_lookups()
        actions, self._to_processes = actions + self._to_processes, []
        return actions

    # From the members.

    def _merge(self, process: int, rank: int, member: int, message: Message) -> Message | None:
        """What the replica says, if `message` completes that."""
        match message:
            case Result():
                self._applied[process] = message.step - 1
                results = self._collect(rank, member, message, message.step, message.round, message.attempt)
                return _merge_results(results) if results else None
            case Reduced(step, group, exchange) if not message.error:
                if not (reports := self._collect(rank, member, message, step, group, exchange)):
                    return None
                own = {each.own for each in reports}
                return replace(reports[0], own=own.pop() if len(own) == 1 else Own.PART)
            case Checksum(step=step, loop_ended=loop_ended):
                parts = self._collect(rank, member, message, step, loop_ended)
                return _merge_checksums(parts) if parts else None
            case Prepared(group):
                return message if self._collect(rank, member, message, group) else None
            case Bye(failed=False):
                return message if self._collect(rank, member, message) else None
            case Applied(step):
                self._applied[process] = step
                return Applied(min(self._applied.get(each, -1) for each in self._grid[rank]))
            case Listing():
                return self._add_listing(process, rank, message)
            case Lookup():
                self._lookups.append((process, message))
            case Pong():
                self._pinged.pop(process, None)
            case Paused() if member:
                pass
            case _:
                return message
        return None

    def _collect(self, rank: int, member: int, message: Message, *key: int) -> list[Any]:
        """The like messages of all members, or none until the last has come."""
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
        """Gives how far all members have listed, without the indices."""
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

    def _for_members(self, action: Action, now: float) -> Action:
        if isinstance(action, Publish):
            _, epoch, index = action.decision.position
            for listings in self._listings.values():
                while len(listings) > 1 and listings[0].epoch == epoch and listings[0].stop <= index:
                    del listings[0]
            action = action._replace(report=action.report._replace(down=tuple(sorted(self.roster.absent))))
        elif not isinstance(action, Send):
            return action
        elif isinstance(action.message, Ping):
            for rank in action.ranks:
                super().receive(rank, Pong(joined=True), now)
            self._pinged = dict.fromkeys(self._processes(action.ranks), now) | self._pinged
        return action._replace(ranks=self._processes(action.ranks))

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
        self._to_processes.append(Notice(text, self.step))
        self._to_processes.append(Send(self._grid[rank], Stop(text, urgent=True, evicted=True)))

    def _evict_the_silent(self, now: float) -> None:
        seconds = SILENT_PART * self.policy.timeout
        for process, since in list(self._pinged.items()):
            rank, member = self._places[process]
            if now >= since + seconds:
                del self._pinged[process]
                reason = _SILENT.format(member=member, seconds=seconds)
                self.members.evict(self.roster.live & {rank}, reason, now)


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
    """Never 0."""
    return 1 + zlib.crc32(repr(numbers).encode())
