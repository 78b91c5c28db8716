"""Which batches the ranks' own loaders have, so that one rank can load another's and an epoch ends on all.

1. As a loop begins, each rank sends a `Listing`. If its batches can be rebuilt from their indices, the
   listing holds these for many steps ahead, since a rank that has stalled could no longer send them.
2. The coordinator answers with a `Horizon`: whether batches can move, and up to which step all ranks have
   listed. No rank begins a step beyond the horizon, so any rank can finish every step that has begun.
3. A rank that must load another's batch gets the listing with a `Lookup`.
4. A dead rank lists nothing. If its sampler differed from the others' only in the rank, they work out its
   batches themselves. Otherwise the job waits for its restart, or stops. They do the same for a late rank,
   but only if the loader promises one dataset and one order: a living rank's script may have changed its own.
5. Where batches cannot move, nobody knows how many are left. A rank that has run out says so with `Waiting`,
   and hears whether another rank has begun the step, or all have run out.
"""

import math
from collections.abc import Iterable, Sequence

from .actions import Action, Send
from .membership import Membership
from .messages import Horizon, Listing, Lookup, Outlook, Waiting
from .policy import Policy
from .ranks import Presence, Roster, named

KEPT_EPOCHS = 64  # A restarted rank may ask about an epoch that the others have finished meanwhile.
_SILENT = "did not come to step {step} within timeout={timeout:g} s. Raise timeout if it was only slow."
_LOST = (
    "Training stopped at step {step}: no other rank can load the batches of {ranks} ({departures}). Restart "
    "from the last checkpoint, or launch with torch_gradcode.supervise, which restarts a dead rank."
)
_OTHER_ORDER = (
    "The restarted rank {rank} draws epoch {epoch} in another order than before, so it would repeat some "
    "samples and lose others. Make the order follow from a seed and the epoch, as DistributedSampler does."
)


def same_data(fingerprints: Sequence[Sequence[int]]) -> bool | None:
    """Whether all ranks hold one dataset. None if no part of a sample could be compared.

    A fingerprint starts with the dataset's length. Then come digests, with 0 for a part that is random.
    """
    if not all(fingerprints):
        return None
    if len({(len(each), each[0]) for each in fingerprints}) > 1:
        return False
    parts = [set(digests) for digests in zip(*fingerprints, strict=True) if all(digests)][1:]
    return all(len(digests) == 1 for digests in parts) if parts else None


def listing_at(listings: Iterable[Listing], index: int) -> Listing | None:
    return next((each for each in listings if each.first <= index < each.stop), None)


class Directory:
    """The coordinator's record of the listings."""

    def __init__(self, policy: Policy, roster: Roster, members: Membership, actions: list[Action]) -> None:
        self.wake_at = math.inf
        self._policy, self._roster, self._members, self._actions = policy, roster, members, actions
        self._epoch = self._ended_epoch = -1
        #: The newest epoch's listings, by rank. The last of a rank's listings says how far it has come.
        self._listings: dict[int, list[Listing]] = {}
        self._horizons: dict[int, Horizon] = {}
        #: Whether all ranks' samplers differed only in the rank, when all ranks last listed.
        self._can_derive = False
        #: The ranks that were down and absent for the last `Horizon`. None if it must be worked out anew.
        self._basis: object = None
        self._lookups: list[tuple[int, Lookup]] = []
        self._waiting: dict[int, Waiting] = {}
        self._waiting_since = 0.0

    def receive(self, rank: int, message: Listing | Lookup | Waiting | Horizon, now: float) -> None:
        match message:
            case Horizon():
                self._can_derive, self._basis = True, None
            case Listing():
                self._add(rank, message)
            case Lookup():
                self._lookups.append((rank, message))
            case Waiting():
                self._waiting_since = self._waiting_since if self._waiting else now
                self._waiting[rank] = message

    @property
    def awaited(self) -> set[int]:
        """The ranks whose listing another rank needs for its pass, and that have yet to send it."""
        return {lookup.rank for _, lookup in self._lookups}

    def step_decided(self, epoch: int, index: int) -> None:
        """Drop the listings of earlier steps. This step's are kept, as the script may iterate it again."""
        for listings in self._listings.values() if epoch == self._epoch else ():
            while len(listings) > 1 and listings[0].stop <= index:
                del listings[0]

    def advance(self, is_under_way: bool, now: float) -> None:
        """`is_under_way` says whether some rank has reported the open step."""
        self.wake_at = math.inf
        if self._listings and self._basis != (basis := (self._roster.down, self._roster.absent)):
            self._basis = basis
            self._announce()
        if self._lookups:
            self._answer_lookups()
        if self._waiting:
            self._answer_the_waiting(is_under_way)
        if self._waiting:
            self._chase(now)

    def _add(self, rank: int, listing: Listing) -> None:
        if listing.epoch > self._epoch:
            self._epoch, self._listings = listing.epoch, {}
            self._horizons.pop(listing.epoch - KEPT_EPOCHS, None)
        if listing.epoch < self._epoch:
            return
        earlier = self._listings.get(rank, [])
        if earlier and earlier[-1].order != listing.order:
            self._members.stop(_OTHER_ORDER.format(rank=rank, epoch=listing.epoch), urgent=True)
        # A restarted rank lists anew, at first perhaps less far than its predecessor.
        if not earlier or listing.stop > earlier[-1].stop or listing.total is not None:
            self._listings[rank] = [*earlier, listing]
        self._basis = None

    def _announce(self) -> None:
        roster, before = self._roster, self._horizons.get(self._epoch)
        latest = {rank: listings[-1] for rank, listings in self._listings.items()}
        patterns = {each.pattern for each in latest.values()}
        alike = len(patterns) == 1 and 0 not in patterns
        if heard_all := len(latest) == len(roster):
            self._can_derive = alike
        derived = set[int]()
        if self._can_derive and alike:
            derived = {*roster.down, *(before.derived if before else ())}
            if all(each.is_promised for each in latest.values()):
                derived.update(
                    rank for rank in range(len(roster)) if 0 <= roster[rank].missed_at == roster.step - 1
                )
        dropped = frozenset() if self._policy.strict else roster.having(Presence.GONE)
        if set(range(len(roster))).difference(latest, derived, dropped):
            return
        sources = [each for rank, each in latest.items() if rank not in derived] or list(latest.values())
        totals = [
            sources[0].total if rank in derived else latest[rank].total if rank in latest else 0
            for rank in range(len(roster))
        ]
        for rank in dropped.intersection(latest).difference(derived):
            totals[rank] = latest[rank].stop * latest[rank].batches if totals[rank] is None else totals[rank]
        unfinished = [each.stop for each in sources if totals[each.rank] is None]
        moves = before.moves if before else bool(same_data([each.data for each in latest.values()]))
        horizon = Horizon(
            self._epoch,
            moves,
            max(min(unfinished), before.stop or 0 if before else 0) if unfinished else None,
            () if all(each is None for each in totals) else tuple(totals),
            tuple(sorted(derived)),
            sum(each.order for each in latest.values()) if heard_all else None,
            can_derive=self._can_derive and moves,
        )
        if horizon != before:
            self._horizons[self._epoch] = horizon
            self._actions.append(Send(roster.live, horizon))

    def _answer_lookups(self) -> None:
        """Answer what can be. A lookup stays open until its rank has listed, or is dropped if it is old."""
        lookups, self._lookups = self._lookups, []
        for asker, lookup in lookups:
            rank, epoch, index = lookup.rank, lookup.epoch, lookup.batch
            listings = self._listings.get(rank, []) if epoch == self._epoch else []
            if (listing := listing_at(listings, index)) is not None:
                self._actions.append(Send(self._roster.live & {asker}, listing))
            elif epoch >= self._epoch and (not listings or index >= listings[-1].stop):
                self._lookups.append((asker, lookup))

    def _answer_the_waiting(self, is_under_way: bool) -> None:
        roster = self._roster
        self._waiting = {rank: each for rank, each in self._waiting.items() if rank in roster.live}
        dry = {rank for rank, each in self._waiting.items() if each.dry and each.step == roster.step}
        needed = len(roster) - (0 if self._policy.strict else len(roster.having(Presence.GONE)))
        if dry and len(dry) == needed:
            self._ended_epoch = self._waiting[min(dry)].epoch
        for rank, waiting in list(self._waiting.items()):
            step, epoch, is_dry = waiting.step, waiting.epoch, waiting.dry
            horizon = self._horizons.get(epoch)
            answer: Horizon | Outlook
            if not is_dry and horizon is not None and horizon.covers(waiting.batch):
                answer = horizon
            elif is_dry and (step < roster.step or (is_under_way and epoch > self._ended_epoch)):
                answer = Outlook(step, epoch, ended=False)
            elif is_dry and (epoch <= self._ended_epoch or epoch < self._epoch):
                answer = Outlook(step, epoch, ended=True)
            else:
                continue
            del self._waiting[rank]
            self._actions.append(Send((rank,), answer))

    def _chase(self, now: float) -> None:
        """Stop the job if an awaited rank will never come, and evict a rank that takes too long."""
        roster, timeout = self._roster, self._policy.timeout
        waiting = next(iter(self._waiting.values()))
        awaited = {
            rank
            for rank in range(len(roster))
            if rank not in self._waiting and (waiting.dry or not self._has_listed(rank, waiting))
        }
        if self._policy.strict and (gone := awaited & roster.having(Presence.GONE)):
            self._members.stop(
                _LOST.format(step=roster.step, ranks=named(gone), departures=roster.departures())
            )
        elif now < self._waiting_since + timeout:
            self.wake_at = self._waiting_since + timeout
        else:
            self._members.evict(awaited & roster.live, _SILENT.format(step=roster.step, timeout=timeout), now)
            self._waiting_since = self.wake_at = now

    def _has_listed(self, rank: int, waiting: Waiting) -> bool:
        horizon = self._horizons.get(waiting.epoch)
        if (self._can_derive and rank in self._roster.down) or (
            horizon is not None and rank in horizon.derived
        ):
            return True
        listings = self._listings.get(rank) if waiting.epoch == self._epoch else None
        if not listings:
            return False
        return not listings[-1].data or listings[-1].total is not None or listings[-1].stop > waiting.batch


class Listings:
    """What one rank has listed, and has heard of the others' listings."""

    def __init__(self) -> None:
        #: This rank's listings from the step in hand on, which a new coordinator must be sent again.
        self.own: list[Listing] = []
        #: The question that the coordinator has yet to answer.
        self.question: Lookup | Waiting | None = None
        self.horizons: dict[int, Horizon] = {}
        self.outlook: Outlook | None = None
        self._others: dict[tuple[int, int], list[Listing]] = {}

    def receive(self, message: Listing | Horizon | Outlook) -> None:
        match message:
            case Listing():
                self._others.setdefault((message.epoch, message.rank), []).append(message)
            case Horizon():
                self.horizons[message.epoch] = message
            case Outlook():
                self.outlook = message

    def for_new_coordinator(self) -> list[Horizon | Listing | Lookup | Waiting]:
        latest = self.horizons[max(self.horizons)] if self.horizons else None
        known = [latest] if latest is not None and latest.can_derive else []
        return [*known, *self.own, *filter(None, [self.question])]

    def add_own(self, listing: Listing) -> None:
        self.own.append(listing)

    def ask(self, question: Lookup | Waiting | None) -> None:
        self.question = question

    def find(self, lookup: Lookup) -> Listing | None:
        return listing_at(self._others.get((lookup.epoch, lookup.rank), ()), lookup.batch)

    def forget_before(self, epoch: int, index: int) -> None:
        """Forget all that precedes this step of the epoch."""

        def is_ahead(listing: Listing) -> bool:
            return listing.epoch == epoch and listing.stop > index

        self.own = [each for each in self.own if is_ahead(each) or each is self.own[-1]]
        self.horizons = {number: each for number, each in self.horizons.items() if number >= epoch}
        self._others = {
            key: kept for key, all_ in self._others.items() if (kept := list(filter(is_ahead, all_)))
        }
