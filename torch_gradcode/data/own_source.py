"""The passes of `state.steps(loader)`: whole batches of the ranks' own loaders.

To the protocol, one batch is one sample. A step takes its batches in one of three ways:

| The ranks' loaders | `Mode` | The step |
|---|---|---|
| Load one dataset by index | `LISTED` | Is listed beforehand, so that any rank can run any batch |
| Any other | `AT_HOME` | Has each rank's own next batches, and waits for all ranks |
| Any other, with `any_order` | `ANY_ORDER` | Has as many of each rank's next batches as that rank can run |

A job that begins at the top of an epoch takes its first step at home. That step is the sampler's trial: it
shows whether the sampler may be drawn ahead.
"""

import copy
import itertools
import sys
from bisect import bisect
from collections.abc import Iterable, Iterator, Mapping, Sized
from enum import Enum, auto
from typing import Any

from ..protocol.messages import Allotment, Decision, Horizon, Loading, Shape
from ..torch_internals.loaders import loads_by_index
from .accelerate import unprepared
from .draws import DealtOrder, as_numbers, attributes
from .feed import Feed, Forecast
from .fingerprint import fingerprint
from .lister import Lister
from .own_loader import Iterated, Sampled
from .source import MISSING, Contents, Epoch, Failure, Peers, Segments, Start, attempt, rows_of

MOST_INDICES = 1 << 18  # A step's indices travel in one message, so a step may have no more than these.

_OTHER_ORDER = (
    "The checkpoint is from the middle of an epoch whose batches came in another order. Begin with the saved "
    "epoch and skip no batches yourself, and let the order follow from a seed and the epoch, as that of a "
    "DistributedSampler does after set_epoch()."
)
_STAYS = (
    "No rank can load the batches of another's DataLoader, as {obstacle}. So all wait for the slowest, as in "
    "DDP. With any_order=True, fast ranks would draw more of their own batches instead."
)
_SAMPLER_CHANGED = (
    "The script has changed {setting} within an epoch, but the sampler is drawn many steps ahead so that "
    "other ranks can take over its batches. Change it between epochs, or pass iter(loader), whose batches "
    "stay with their rank."
)

#: The rank whose loader a batch is from, and its number in that loader's epoch.
Origin = tuple[int, int]


class Mode(Enum):
    LISTED = auto()
    AT_HOME = auto()
    ANY_ORDER = auto()


class OwnSource:
    """The `Source` of the script's own loaders. A state has one, whichever loaders `steps` is given."""

    def __init__(self) -> None:
        #: How many of each rank's batches have counted in the epoch.
        self.counted: list[int] = []
        self._loader: Iterable[Any] = ()
        self._accumulate, self._any_order = 1, False
        #: A digest of the ranks' orders in the epoch.
        self._order: int | None = None
        #: The checkpoint's `accumulate`, until the loop that resumes the checkpoint has begun.
        self._saved_accumulation: int | None = None
        #: With a DistributedSampler: a digest of its whole order, and the samples of all ranks in a step.
        self._dealt: list[int] | None = None
        #: The kinds of sampler that must not be drawn ahead, with the reason.
        self._obstacles: dict[type, str] = {}
        #: A stamp of the dataset, and the fingerprint that was taken when it had that stamp.
        self._fingerprint: tuple[object, tuple[int, ...]] = (None, ())
        self._pace: Loading | None = None
        self._epoch: OwnEpoch | None = None

    def use(self, loader: Iterable[Any], accumulate: int, any_order: bool) -> None:
        """Name the loader and the settings of the loop that `open` begins next."""
        self._loader, self._accumulate, self._any_order = loader, accumulate, any_order

    def open(self, peers: Peers, start: Start) -> Epoch:
        rank, ranks = peers.participant.rank, peers.policy.world_size
        dealt_order = DealtOrder(self._loader, rank, ranks)
        dealt = dealt_order.whole and [dealt_order.whole[0], dealt_order.whole[1] * self._accumulate]
        if start.first:
            self._fit_checkpoint(start.first, ranks, dealt)
        else:
            self.counted, self._order = [0] * ranks, None
        self._dealt, self._saved_accumulation = dealt, None
        if self._epoch is not None:  # The script may have kept the iterator of a loop that it left.
            self._epoch.close()
        self._epoch = OwnEpoch(
            self, peers, start, self._loader, dealt_order, self._accumulate, self._any_order
        )
        return self._epoch

    def end_epoch(self) -> None:
        pass

    def saved(self, epoch: int) -> dict[str, Any]:
        return {
            "counted": list(self.counted),
            "accumulate": self._saved_accumulation or self._accumulate,
            "order": self._order,
            "dealt": self._dealt,
        }

    def resume(self, saved: Mapping[str, Any]) -> None:
        self.counted, self._order = list(saved["counted"]), saved["order"]
        self._saved_accumulation, self._dealt = saved["accumulate"], saved.get("dealt")

    def seek(self, batches: int, ranks: int) -> None:
        """Resume without a checkpoint of ours: a framework says how many batches each rank has had."""
        self.counted, self._order, self._saved_accumulation, self._dealt = [batches] * ranks, None, None, None

    def count(self, taken: Iterable[int]) -> None:
        self.counted = [before + more for before, more in zip(self.counted, taken, strict=True)]

    def require_order(self, order: int | None) -> None:
        """Note the epoch's order, or raise if the checkpoint had another. None is an unknown order."""
        if None not in (self._order, order) and self._order != order:
            raise ValueError(_OTHER_ORDER)
        self._order = self._order if order is None else order

    def obstacle(self, own: Sampled, found: str | None) -> str | None:
        """Why this kind of sampler must not be drawn ahead, or None. A `found` reason is kept for good."""
        kind = type(own.loader.batch_sampler)
        if found:
            self._obstacles[kind] = found
        return self._obstacles.get(kind)

    def fingerprint(self, own: Sampled) -> tuple[int, ...]:
        """The dataset's fingerprint. It is taken anew only if the script has changed the dataset."""
        dataset = own.loader.dataset
        length = len(dataset) if isinstance(dataset, Sized) else None
        if self._fingerprint[0] != (
            stamp := (id(dataset), attributes(dataset), length, id(own.loader.collate_fn))
        ):
            self._fingerprint = stamp, fingerprint(dataset, own.options, collated=True)
        return self._fingerprint[1]

    def pace(self, measured: Loading | None) -> Loading | None:
        """The workers' speed. Until an epoch's new workers are `measured`, the last ones' speed stands."""
        self._pace = measured or self._pace
        return self._pace

    def _fit_checkpoint(self, first: int, ranks: int, dealt: list[int] | None) -> None:
        """Raise unless this loop can go on from the middle of the saved epoch, at step `first`."""
        saved = self._saved_accumulation
        in_order = len(set(self.counted)) == 1 and self.counted[0] == first * (saved or 0)
        if in_order and dealt is not None and dealt == self._dealt:
            # Each step has the same samples as in the saved run, however they are cut into batches.
            self.counted, self._order = [first * self._accumulate] * ranks, None
        elif (len(self.counted), saved or self._accumulate) != (ranks, self._accumulate):
            raise ValueError(
                f"The checkpoint is from the middle of an epoch on {len(self.counted)} ranks with "
                f"accumulate={saved}, but this loop has {ranks} and {self._accumulate}. Each rank's loader "
                "then gives other batches. Use the saved values, or resume from a checkpoint that was taken "
                "after an epoch. With a DistributedSampler, it is enough to keep ranks * batch_size * "
                "accumulate."
            )
        elif dealt and self._dealt and dealt[1] != self._dealt[1]:
            raise ValueError(
                f"The checkpoint is from the middle of an epoch with {self._dealt[1]} samples a step, but "
                f"this loop has {dealt[1]}. Give the loader that epoch's batch_size."
            )


class OwnEpoch(Epoch):
    """One loop over the script's loader. It is also the `Supply` of the steps that are not listed."""

    def __init__(
        self,
        source: OwnSource,
        peers: Peers,
        start: Start,
        loader: Iterable[Any],
        dealt: DealtOrder,
        accumulate: int,
        any_order: bool,
    ) -> None:
        self.digest, self.limit = hash((accumulate, any_order)) & 0xFFFFFFFF, 1
        self._source, self._peers, self._start, self._dealt = source, peers, start, dealt
        self._participant, self._tasks = peers.participant, peers.participant.tasks
        self._rank, self._accumulate, self._any_order = peers.participant.rank, accumulate, any_order
        self._index, self._is_open = start.first, True
        self._has_trial = not start.first and not (start.epoch and peers.participant.started)
        first, is_sampled = source.counted[self._rank], loads_by_index(unprepared(loader)[0])
        with peers.stopwatch.data_wait(for_workers=True):
            self._own = Sampled(loader, first, self._has_trial) if is_sampled else Iterated(loader, first)
        #: `_own` again, if its batches can be rebuilt from their indices, and otherwise None.
        self._sampled = self._own if isinstance(self._own, Sampled) else None
        self._lister: Lister | None = None
        self._horizon: Horizon | None = None
        self._feed: Feed | None = None
        #: The batches that have been loaded for the current step, those of them that a pass has been given,
        #: and the one that was given last.
        self._loaded: dict[Origin, Any] = {}
        self._used: set[Origin] = set()
        self._latest: Origin = (0, 0)
        #: Fixed as a step begins: the number of this rank's first batch in it, and whether no batch may move.
        self._first_own, self._stays_home = 0, False
        #: In a step that is not listed: the task's next batch and the task's end, counted from `_first_own`.
        self._cursor = self._claimed = 0

    @property
    def supply(self) -> "OwnEpoch":
        return self

    @property
    def at_home(self) -> bool:
        return self._mode is Mode.AT_HOME

    @property
    def is_undisturbed(self) -> bool:
        return not self._participant.decided and self._feed is None and self._tasks.runs_own_share

    def own_batches(self, index: int) -> list[Any]:
        origins = ((self._rank, self._first_own + turn) for turn in range(self._accumulate))
        batches = [self._loaded[origin] for origin in itertools.takewhile(self._fetch, origins)]
        for failure in (batch for batch in batches if type(batch) is Failure):
            raise failure.error
        return batches

    def indices(self) -> Iterator[int]:
        while self._has_step():
            yield self._index
            self._index += 1
        self._own.finish()

    def reach(self, index: int, repeat: bool) -> Shape:
        if not self._is_open:
            raise RuntimeError(
                "This step's loop has ended, and its batches went with it. Iterate over a step within its "
                "loop. To take steps one by one, keep the loop: steps = iter(state.steps(loader))."
            )
        if not repeat:
            self._list()
        elif self._mode is Mode.ANY_ORDER:
            raise RuntimeError(
                "With any_order=True a step cannot be iterated again, as its batches are not settled. Leave "
                "any_order out."
            )
        self._used.clear()
        self._cursor = self._claimed = 0
        if not self._is_listed:
            return Shape(self._peers.policy.world_size * self._accumulate, streamed=True)
        # While every rank must run its own batches, the script's own iterator goes on giving them.
        shares_change = not self._tasks.own and self._peers.endpoint.outlook() != (Allotment(), None, False)
        if not repeat and (self._feed is not None or shares_change):
            self._prefetch()
        return Shape(sum(self._counts(index)))

    def load(self, segments: Segments) -> Any:
        if self._is_listed:
            # Any batch will do for a pass that is discarded.
            (origin,) = self._origins(self._index, segments or ((0, 0, 1),))
            if origin in self._used:
                del self._loaded[origin]  # The earlier pass may have changed it in place.
        else:
            origin, self._cursor = (self._rank, self._first_own + self._cursor), self._cursor + 1
        if not self._fetch(origin):
            return MISSING
        self._used.add(origin)
        self._latest, batch = origin, self._loaded[origin]
        if self._mode is not Mode.ANY_ORDER or type(batch) is Failure:
            return batch
        # In any order, a late pass's batch is run again in a later step, and a pass may change its batch.
        return attempt(copy.deepcopy, batch)

    def contents(self, segments: Segments) -> Contents:
        rows = next(rows_of(self._loaded[self._latest]), 1) if segments else 0
        return Contents(rows, turn=self._latest[1] % self._accumulate)

    def loading(self) -> Loading | None:
        return None if self._feed is None else self._source.pace(self._feed.loading(whole=True))

    def close(self) -> None:
        if self._feed is not None:
            self._feed.end()
        self._is_open, self._feed = False, None
        self._own.close()
        self._loaded.clear()

    # The methods of a `Supply`.

    def claim(self, count: int, skip: int | None) -> int:
        """Grant all `count` batches. If the loader has fewer, `load` ends the task early."""
        self._cursor = self._claimed if skip is None else skip
        self._claimed = self._cursor + count
        return count

    def stock(self, computed: int) -> int | None:
        total = self._own.total
        return None if total is None or self._is_listed else max(0, total - self._first_own)

    def settle(self, decision: Decision) -> None:
        if not decision.repeat and self._is_open:
            self._source.count(decision.taken or self._counts(self._index))

    # Which batches a step has.

    @property
    def _mode(self) -> Mode:
        if self._horizon is None or self._stays_home:
            return Mode.AT_HOME
        if self._horizon.moves:
            return Mode.LISTED
        policy = self._peers.policy
        shares_vary = policy.on_demand and policy.grace is not None and not self._tasks.even
        return Mode.ANY_ORDER if self._any_order and shares_vary else Mode.AT_HOME

    @property
    def _is_listed(self) -> bool:
        return self._mode is Mode.LISTED

    def _has_step(self) -> bool:
        """Begin the next step, if any rank has a batch for it.

        This loads the step's first batch if it can, since a script's own loop would have done so by now.
        """
        sampled = self._sampled
        self._stays_home = self._tasks.allotment.home
        self._first_own = first = self._source.counted[self._rank]
        self._loaded = {
            (rank, number): batch
            for (rank, number), batch in self._loaded.items()
            if rank == self._rank and number >= first
        }
        if sampled is not None:
            self._check_sampler(sampled)
            sampled.draws.forget(first)
        if sampled is not None and self._is_listed and not self.is_undisturbed:
            has_batch = sampled.draws.has(first)  # Another rank may run it, so loading it could be a waste.
        else:
            has_batch = self._fetch((self._rank, first))
        if has_batch:
            return True
        self._list()
        if self._is_listed:
            return any(self._counts(self._index))
        with self._peers.stopwatch.paused():
            return self._peers.endpoint.connection.run(
                self._participant.epoch_goes_on(self._start.epoch, self._index)
            )

    def _check_sampler(self, sampled: Sampled) -> None:
        if (setting := sampled.draws.changed_setting()) is None:
            return
        if self._is_listed:
            raise RuntimeError(_SAMPLER_CHANGED.format(setting=setting))
        self._source.obstacle(sampled, f"the script changes {setting} within an epoch")

    def _list(self) -> None:
        """Agree with the other ranks on the step in hand."""
        if (self._has_trial and self._index == 0) or (self._horizon is not None and not self._is_listed):
            return
        obstacle = None
        if self._lister is None:
            with self._peers.stopwatch.paused():
                self._lister, obstacle = self._make_lister()
        self._horizon = horizon = self._lister.horizon(self._index)
        self._source.require_order(horizon.order)
        if obstacle and not (horizon.moves or self._any_order or self._peers.policy.grace is None):
            self._peers.say_once(_STAYS.format(obstacle=obstacle))

    def _make_lister(self) -> tuple[Lister, str | None]:
        """Make the epoch's lister. For a DataLoader, also return the reason to give if batches stay home."""
        sampled, steps = self._sampled, (self._start.epoch, self._index, self._accumulate)
        if sampled is None:
            return Lister(self._peers, None, None, (), *steps), None
        obstacle = self._source.obstacle(sampled, sampled.draws.obstacle())
        if not obstacle and sampled.draws.has(self._first_own):
            numbers = attempt(as_numbers, sampled.draws.indices(self._first_own))
            if type(numbers) is Failure or len(sampled.keys(numbers)) * self._accumulate > MOST_INDICES:
                obstacle = "its sampler gives keys that are no whole numbers, or too many"
        if obstacle:
            return Lister(self._peers, sampled.draws, None, (), *steps), obstacle
        lister = Lister(self._peers, sampled.draws, self._dealt, self._source.fingerprint(sampled), *steps)
        return lister, "the ranks do not all make the same batch of the same indices"

    def _counts(self, index: int) -> list[int]:
        """How many batches each rank's loader has in a listed step."""
        assert self._horizon is not None
        each, totals = self._accumulate, self._horizon.totals or [None] * self._peers.policy.world_size
        return [each if total is None else max(0, min(each, total - index * each)) for total in totals]

    def _origins(self, index: int, segments: Segments) -> list[Origin]:
        """Which batches of a listed step these are. The protocol numbers them rank after rank."""
        starts = [0, *itertools.accumulate(self._counts(index))]
        places = self._tasks.placement.samples(Shape(starts[-1]), segments)
        ranks = [bisect(starts, place) - 1 for place in places]
        return [
            (rank, index * self._accumulate + place - starts[rank])
            for rank, place in zip(ranks, places, strict=True)
        ]

    def _expected(self, index: int) -> list[Origin]:
        """The batches that this rank is likely to run in a later step, as far as that is listed."""
        if not (self._is_listed and self._horizon is not None and self._horizon.covers(index)):
            return []
        if not (size := sum(self._counts(index))):
            return []
        return self._origins(index, self._peers.endpoint.forecast(Shape(size), index - self._index))

    # Loading.

    def _fetch(self, origin: Origin) -> bool:
        """Bring a batch into `_loaded`. False if there is none, or none is needed any more."""
        if origin in self._loaded:
            return True
        sampled, (rank, number) = self._sampled, origin
        # Until the feed's workers have been measured, a slow loader counts as this rank's own time.
        with self._peers.stopwatch.data_wait(for_workers=self.loading() is not None):
            batch = self._own.take(number) if rank == self._rank else MISSING
            if batch is MISSING and sampled is not None and (keys := self._keys(sampled, origin)) is not None:
                feed = self._feed or self._prefetch()
                batch = attempt(lambda: sampled.finish_batch(feed.load(keys)))
        if batch is not MISSING:
            self._loaded[origin] = batch
        return batch is not MISSING

    def _keys(self, sampled: Sampled, origin: Origin) -> list[Any] | None:
        rank, number = origin
        if rank == self._rank:
            return sampled.keys(sampled.draws.indices(number)) if sampled.draws.has(number) else None
        assert self._lister is not None
        indices = self._lister.indices(rank, number)
        return None if indices is None else sampled.keys(indices)

    def _prefetch(self) -> Feed:
        """Start or advance the feed, which replaces the script's workers for the rest of the epoch."""
        sampled = self._sampled
        assert sampled is not None

        def passes(later: int) -> list[list[Any]]:
            origins = [
                (rank, number)
                for rank, number in self._expected(later)
                if (rank, number) not in self._loaded
                and not (rank == self._rank and sampled.will_give(number))
            ]
            return [keys for origin in origins if (keys := self._keys(sampled, origin)) is not None]

        if self._feed is None:
            self._feed = sampled.hand_over()
            forecast = Forecast(passes, self._peers.endpoint.outlook)
            self._feed.begin(self._start.seed, self._index, sys.maxsize, forecast)
        self._feed.reach(self._index)
        return self._feed
