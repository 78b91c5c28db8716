"""The passes of `state.steps(loader)`: whole batches of the ranks' own loaders.

To the protocol, one batch is one sample. A step takes its batches in one of three ways:

| The ranks' loaders | The step |
|---|---|
| Load one dataset by index | Is listed beforehand, so that any rank can run any batch |
| Any other | Has each rank's own next batches, and waits for all ranks |
| Any other, with `any_order` | Has as many of each rank's next batches as that rank can run |

The job's first step is always of the second kind. It shows whether the sampler may be drawn ahead.
"""

import copy
import itertools
import json
import math
import sys
import time
from bisect import bisect
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any

import torch

from ..data.accelerate import unprepared
from ..data.draws import DealtOrder, Indices, as_numbers, attributes
from ..data.feed import Feed, Forecast
from ..data.fingerprint import fingerprint
from ..data.own_loader import MISSING, Failure, Iterated, Sampled, attempt, open_epoch
from ..protocol.messages import Allotment, Decision, Horizon, Listing, Loading, Lookup, Segment, Shape
from ..torch_internals.loaders import loads_by_index
from ..torch_internals.tensors import tree_leaves
from .job import Job
from .model.tally import Contents

#: A rank lists this far ahead, but at least the `FEWEST_STEPS`, and lists again when half of that is left.
LISTED_STEPS, LISTED_INDICES, LISTING_SECONDS, FEWEST_STEPS = 1024, 1 << 15, 0.02, 8
MOST_INDICES = 1 << 18  # Of one step, as they travel in one message.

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


class Lister:
    """One epoch's listings of this rank's batches, and its look-ups of the other ranks'."""

    def __init__(self, job: Job, own: Iterated, epoch: int, first: int, accumulate: int) -> None:
        self._job, self._own, self._epoch, self._accumulate = job, own, epoch, accumulate
        #: The steps up to which it has listed, and at which it lists further.
        self.stop, self._renew_at = first, float(first)
        self._parsed: dict[int, tuple[Listing, list[Indices]]] = {}
        self._data: tuple[int, ...] = ()
        self._dealt: DealtOrder | None = None

    def offer(self, data: tuple[int, ...], dealt: DealtOrder) -> None:
        """This rank's batches can be rebuilt from their indices."""
        self._data, self._dealt = data, dealt

    def horizon(self, index: int) -> Horizon:
        """Waits until all ranks have listed this step of the epoch."""
        job, participant = self._job, self._job.participant
        job.connection.call(participant.listings.reach, self._epoch, index)
        if index >= self._renew_at:
            self._list(index)
        with job.stopwatch.paused():
            return job.connection.run(participant.horizon(self._epoch, index))

    def indices(self, rank: int, number: int) -> Indices | None:
        """Of another rank's batch. None if they have ceased to matter, as the step in hand is decided."""
        job, index = self._job, number // self._accumulate
        listing, batches = self._parsed.get(rank, (None, []))
        while listing is None or not listing.first <= index < listing.stop:
            if self._dealt is not None and rank in job.participant.listings.horizons[self._epoch].derived:
                return self._dealt.indices(rank, number)
            if (
                listing := job.connection.run(job.participant.look_up(Lookup(rank, self._epoch, index)))
            ) is not None:
                self._parsed[rank] = listing, batches = listing, json.loads(listing.indices)
            elif job.decided:
                return None
        return batches[number - listing.first * self._accumulate]

    def _list(self, index: int) -> None:
        own, each, began = self._own, self._accumulate, time.monotonic()
        if not (self._data and isinstance(own, Sampled)):
            self._renew_at = math.inf
            self._send(index, index, [], None)
            return
        draws, first, batches, size, total = own.draws, self.stop, list[Indices](), 0, 0
        while draws.has(self.stop * each):
            draws.has((self.stop + 1) * each - 1)
            step = [
                as_numbers(draws.indices(n))
                for n in range(self.stop * each, min(draws.count, (self.stop + 1) * each))
            ]
            batches += step
            size += sum(len(batch) if isinstance(batch, list) else 1 for batch in step)
            self.stop += 1
            is_far = self.stop - index >= LISTED_STEPS or time.monotonic() > began + LISTING_SECONDS
            if self.stop - index >= FEWEST_STEPS and (is_far or total + size >= LISTED_INDICES):
                break
            if size >= LISTED_INDICES and not draws.ended:
                self._send(first, self.stop, batches, None)
                first, batches, size, total = self.stop, [], 0, total + size
        is_whole = draws.ended and self.stop * each >= draws.count
        self._renew_at = math.inf if is_whole else (index + self.stop) / 2
        self._send(first, self.stop, batches, draws.count if is_whole else None)

    def _send(self, first: int, stop: int, batches: list[Indices], total: int | None) -> None:
        job, order = self._job, self._own.draws.order if isinstance(self._own, Sampled) else 0
        text, pattern = json.dumps(batches, separators=(",", ":")), self._dealt.pattern if self._dealt else 0
        listing = Listing(
            job.rank, self._epoch, first, stop, self._accumulate, total, text, order, pattern, self._data
        )
        job.connection.call(job.participant.list_batches, listing)


class OwnSource:
    """A `Source`, and the `Supply` of steps that are not listed. A state has one, for whichever loader."""

    samples: int | None = None
    limit: int | None = 1
    _job: Job

    def __init__(self) -> None:
        self._own = Iterated((), 0)
        self._loader: Iterable[Any] = ()
        self._accumulate, self._any_order = 1, False
        #: In the epoch: how many of each rank's batches have counted, and a digest of the ranks' orders.
        self._counted: list[int] = []
        self._order: int | None = None
        #: That of the checkpoint, until the loop that resumes it has begun.
        self._saved_accumulation: int | None = None
        #: With a DistributedSampler: a digest of its whole order, and the samples of all ranks in a step.
        self._dealt: list[int] | None = None
        #: The kinds of sampler that must not be drawn ahead, with the reason.
        self._obstacles: dict[type, str] = {}
        self._fingerprint: tuple[object, tuple[int, ...]] = (None, ())
        self._epoch = self._index = self._seed = 0
        self._is_open = False
        self._lister: Lister | None = None
        self._horizon: Horizon | None = None
        self._feed: Feed | None = None
        self._pace: Loading | None = None
        #: Batches that have been loaded for the step in hand, and those of them that a pass has had.
        self._loaded: dict[Origin, Any] = {}
        self._used: set[Origin] = set()
        self._prepared: Origin = (0, 0)
        #: For all gradients of the step in hand: its first own batch, and whether passes are bound to their
        #: ranks.
        self._first_own, self._stays_home = 0, False
        #: In a step that is not listed, after the batches that have counted: the task's next, and its end.
        self._cursor = self._claimed = 0

    def use(self, loader: Iterable[Any], accumulate: int, any_order: bool) -> None:
        """For the next loop."""
        self._loader, self._accumulate, self._any_order = loader, accumulate, any_order

    @property
    def at_home(self) -> bool:
        return not (self._is_listed or self._takes_any_order)

    # The loop.

    def begin(self, job: Job, epoch: int, first: int, seed: int, plain: bool, micro: int | None) -> int:
        ranks, saved = job.policy.world_size, self._saved_accumulation
        dealt = self._dealt_steps(job)
        in_order = len(set(self._counted)) == 1 and self._counted[0] == first * (saved or 0)
        if first and in_order and dealt is not None and dealt == self._dealt:
            # Each step has the same samples as in the saved run, however they are cut into batches.
            self._counted, self._order, saved = [first * self._accumulate] * ranks, None, self._accumulate
        if first and (len(self._counted), saved or self._accumulate) != (ranks, self._accumulate):
            raise ValueError(
                f"The checkpoint is from the middle of an epoch on {len(self._counted)} ranks with "
                f"accumulate={saved}, but this loop has {ranks} and {self._accumulate}. Each rank's loader "
                "then gives other batches. Use the saved values, or resume from a checkpoint that was taken "
                "after an epoch. With a DistributedSampler, it is enough to keep ranks * batch_size * "
                "accumulate."
            )
        if first and dealt and self._dealt and dealt[1] != self._dealt[1]:
            raise ValueError(
                f"The checkpoint is from the middle of an epoch with {self._dealt[1]} samples a step, but "
                f"this loop has {dealt[1]}. Give the loader that epoch's batch_size."
            )
        self._dealt = dealt
        self.end_loop()
        if not first:
            self._counted, self._order = [0] * ranks, None
        self._job, self._epoch, self._index, self._seed, self._saved_accumulation = (
            job,
            epoch,
            first,
            seed,
            None,
        )
        with job.stopwatch.data_wait(for_workers=True):
            self._own = open_epoch(self._loader, self._counted[job.rank], vets=not (epoch or first))
        self._is_open = True
        return hash((self._accumulate, self._any_order)) & 0xFFFFFFFF

    def indices(self, job: Job, first: int) -> Iterator[int]:
        for index in itertools.count(first):
            self._index = index
            if not self._has_step():
                break
            yield index
        self._own.finish()

    def reach(self, job: Job, index: int, repeat: bool) -> Shape:
        if not self._is_open:
            raise RuntimeError(
                "This step's loop has ended, and its batches went with it. Iterate over a step within its "
                "loop. To take steps one by one, keep the loop: steps = iter(state.steps(loader))."
            )
        if not repeat:
            self._list()
        elif not (self._is_listed or self.at_home):
            raise RuntimeError(
                "With any_order=True a step cannot be iterated again, as its batches are not settled. Leave "
                "any_order out."
            )
        self._used.clear()
        self._cursor = self._claimed = 0
        job.endpoint.supply, job.loading = self, self._loading
        if not self._is_listed:
            return Shape(job.policy.world_size * self._accumulate, streamed=True)
        if not repeat and (self._feed is not None or job.endpoint.outlook() != (Allotment(), None, False)):
            self._prefetch(index)
        return Shape(sum(self._counts(index)))

    def prepare(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> bool:
        if self._is_listed:
            # Any batch will do for a pass that is discarded.
            (origin,) = self._origins(index, shape, segments or ((0, 0, 1),))
        else:
            origin, self._cursor = (job.rank, self._first_own + self._cursor), self._cursor + 1
        if self._is_listed and origin in self._used:
            del self._loaded[origin]  # The earlier pass may have changed it in place.
        self._prepared = origin
        return self._fetch(origin)

    def contents(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Contents:
        leaves = tree_leaves(self._loaded[self._prepared])
        rows = next((len(leaf) for leaf in leaves if isinstance(leaf, torch.Tensor) and leaf.dim()), 1)
        return Contents(rows if segments else 0, turn=self._prepared[1] % self._accumulate)

    def load(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Any:
        self._used.add(self._prepared)
        if type(batch := self._loaded[self._prepared]) is Failure:
            raise batch.error
        # In any order, a late pass's batch is run again in a later step, and a pass may change its batch.
        return batch if self._is_listed or self.at_home else copy.deepcopy(batch)

    def end_loop(self) -> None:
        if self._feed is not None:
            self._feed.end()
        self._lister = self._horizon = self._feed = None
        self._is_open = False
        self._own.close()
        self._own = Iterated((), 0)
        self._loaded.clear()

    def end_epoch(self) -> None:
        pass

    def saved(self, epoch: int) -> dict[str, Any]:
        accumulate = self._saved_accumulation or self._accumulate
        return {
            "counted": list(self._counted),
            "accumulate": accumulate,
            "order": self._order,
            "dealt": self._dealt,
        }

    def resume(self, saved: Mapping[str, Any]) -> None:
        self._counted, self._order = list(saved["counted"]), saved["order"]
        self._saved_accumulation, self._dealt = saved["accumulate"], saved.get("dealt")

    # As a `Supply`.

    def claim(self, count: int, skip: int | None) -> int:
        """Whether the loader has so many shows only as the passes ask for them."""
        self._cursor = self._claimed if skip is None else skip
        self._claimed = self._cursor + count
        return count

    def stock(self, computed: int) -> int | None:
        total = self._own.total
        return None if total is None or self._is_listed else max(0, total - self._first_own)

    def settle(self, decision: Decision) -> None:
        if not decision.repeat:
            taken = decision.taken or self._counts(self._index)
            self._counted = [before + more for before, more in zip(self._counted, taken, strict=True)]

    # Which batches a step has.

    @property
    def _is_listed(self) -> bool:
        return self._horizon is not None and self._horizon.moves and not self._stays_home

    @property
    def _takes_any_order(self) -> bool:
        job = self._job
        agreed = self._horizon is not None and job.policy.on_demand and job.policy.grace is not None
        return self._any_order and agreed and not (self._stays_home or job.tasks.even)

    def _dealt_steps(self, job: Job) -> list[int] | None:
        loader = unprepared(self._loader)[0]
        sampler = loader.batch_sampler if loads_by_index(loader) else None
        whole = DealtOrder(sampler, job.rank, job.policy.world_size).whole
        return None if whole is None else [whole[0], whole[1] * self._accumulate]

    def _has_step(self) -> bool:
        """It loads the step's first batch if it can, since a script's own loop would have done so by now."""
        job, own, participant = self._job, self._own, self._job.participant
        self._stays_home = job.tasks.allotment.home
        self._first_own = first = self._counted[job.rank]
        self._loaded = {
            origin: each
            for origin, each in self._loaded.items()
            if origin[0] == job.rank and origin[1] >= first
        }
        if isinstance(own, Sampled):
            self._check_sampler(own)
            own.draws.forget(first)
        is_disturbed = job.decided or self._feed is not None or not job.tasks.runs_own_share
        if self._is_listed and isinstance(own, Sampled) and is_disturbed:
            has_batch = own.draws.has(first)
        else:
            has_batch = self._fetch((job.rank, first))
        if has_batch:
            return True
        self._list()
        if self._is_listed:
            return any(self._counts(self._index))
        with job.stopwatch.paused():
            return job.connection.run(participant.epoch_goes_on(self._epoch, self._index))

    def _check_sampler(self, own: Sampled) -> None:
        if (setting := own.draws.changed_setting()) is None:
            return
        if self._is_listed:
            raise RuntimeError(_SAMPLER_CHANGED.format(setting=setting))
        self._obstacles[type(own.loader.batch_sampler)] = f"the script changes {setting} within an epoch"

    def _list(self) -> None:
        """Agree with the other ranks on the step in hand."""
        job, own = self._job, self._own
        if (self._epoch, self._index) == (0, 0) or (self._horizon is not None and not self._is_listed):
            return
        obstacle = None
        if self._lister is None:
            self._lister = Lister(job, own, self._epoch, self._index, self._accumulate)
            with job.stopwatch.paused():
                obstacle = self._offer(self._lister, own) if isinstance(own, Sampled) else None
        self._horizon = horizon = self._lister.horizon(self._index)
        if None not in (self._order, horizon.order) and self._order != horizon.order:
            raise ValueError(_OTHER_ORDER)
        self._order = self._order if horizon.order is None else horizon.order
        if obstacle and not (horizon.moves or self._any_order or job.policy.grace is None):
            job.say_once(_STAYS.format(obstacle=obstacle))

    def _offer(self, lister: Lister, own: Sampled) -> str:
        """Let other ranks have this loader's batches if that is safe. Gives why they may yet stay at home."""
        job, draws, kind = self._job, own.draws, type(own.loader.batch_sampler)
        if obstacle := draws.obstacle() or self._obstacles.get(kind):
            self._obstacles[kind] = obstacle
            return obstacle
        if draws.has(self._first_own):
            numbers = attempt(as_numbers, draws.indices(self._first_own))
            if type(numbers) is Failure or len(own.keys(numbers)) * self._accumulate > MOST_INDICES:
                return "its sampler gives keys that are no whole numbers, or too many"
        dataset = own.loader.dataset
        if self._fingerprint[0] != (stamp := (_stamp(dataset), id(own.loader.collate_fn))):
            data = fingerprint(dataset, own.options, collated=True)
            self._fingerprint = stamp, data
        dealt = DealtOrder(own.loader.batch_sampler, job.rank, job.policy.world_size)
        lister.offer(self._fingerprint[1], dealt)
        return "the ranks do not all make the same batch of the same indices"

    def _counts(self, index: int) -> list[int]:
        """How many batches each rank's loader has in a listed step."""
        assert self._horizon is not None
        each, totals = self._accumulate, self._horizon.totals or [None] * len(self._counted)
        return [each if total is None else max(0, min(each, total - index * each)) for total in totals]

    def _origins(self, index: int, shape: Shape, segments: Iterable[Segment]) -> list[Origin]:
        starts = [0, *itertools.accumulate(self._counts(index))]
        places = self._job.tasks.placement.samples(shape, segments)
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
        return self._origins(
            index, Shape(size), self._job.endpoint.forecast(Shape(size), index - self._index)
        )

    # Loading.

    def _loading(self) -> Loading | None:
        """An epoch's new workers are taken to be as fast as the last ones."""
        if self._feed is None:
            return None
        self._pace = self._feed.loading(whole=True) or self._pace
        return self._pace

    def _fetch(self, origin: Origin) -> bool:
        """Bring a batch into `_loaded`. False if there is none, or none is needed any more."""
        if origin in self._loaded:
            return True
        job, own, (rank, number) = self._job, self._own, origin
        # Until our workers can tell their pace, a slow loader shows as this rank's own time.
        with job.stopwatch.data_wait(for_workers=self._loading() is not None):
            batch = own.take(number) if rank == job.rank else MISSING
            if (
                batch is MISSING
                and isinstance(own, Sampled)
                and (keys := self._keys(own, origin)) is not None
            ):
                feed = self._feed or self._prefetch(self._index)
                batch = attempt(lambda: own.finish_batch(feed.load(keys)))
        if batch is not MISSING:
            self._loaded[origin] = batch
        return batch is not MISSING

    def _keys(self, own: Sampled, origin: Origin) -> list[Any] | None:
        rank, number = origin
        if rank == self._job.rank:
            return own.keys(own.draws.indices(number)) if own.draws.has(number) else None
        assert self._lister is not None
        indices = self._lister.indices(rank, number)
        return None if indices is None else own.keys(indices)

    def _prefetch(self, index: int) -> Feed:
        """Once batches move, workers of our own take the place of the script's for the rest of the epoch."""
        job, own = self._job, self._own
        assert isinstance(own, Sampled)

        def passes(later: int) -> list[list[Any]]:
            origins = [
                (rank, number)
                for rank, number in self._expected(later)
                if (rank, number) not in self._loaded and not (rank == job.rank and own.will_give(number))
            ]
            return [keys for origin in origins if (keys := self._keys(own, origin)) is not None]

        if self._feed is None:
            self._feed = own.hand_over()
            self._feed.begin(self._seed, index, sys.maxsize, Forecast(passes, job.endpoint.outlook))
        self._feed.reach(index)
        return self._feed


def _stamp(dataset: Any) -> object:
    """It changes when the script assigns to the dataset, or adds to it."""
    return id(dataset), attributes(dataset), len(dataset) if isinstance(dataset, Sized) else None
