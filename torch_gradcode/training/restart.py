"""A restarted script's way into the running job.

Its loops that the job has finished are empty. If the script cannot bear that, as when it prints the last
loss, they run one step each, with zero gradients. The loop that the job is in goes on from the job's place.
"""

import dataclasses
import logging
from typing import Any

from ..exchange.endpoint import Endpoint
from ..protocol.messages import Decision
from ..protocol.shares.placement import Allotment
from . import snapshot
from .donor import Donor
from .itinerary import Itinerary, Numbering, Visit
from .layout import Layout
from .options import Options
from .replica import Replica, StepInfo

logger = logging.getLogger("torch_gradcode")


class News:
    """A snapshot, and what it says of the donor's script."""

    def __init__(self, step: int, blob: memoryview, final: bool) -> None:
        script = snapshot.unpack(blob, only="script")
        self.step, self.blob, self.final = step, blob, final
        #: The donor waits outside all loops, or is at a step's beginning. Any other moment is of no use.
        self.is_usable: bool = script["resting"] or not final
        self.itinerary = Itinerary.loaded(script["loops"])
        self.numbering = Numbering(script["numbers"])
        self.allotment = Allotment(*script["allotment"])
        self.last_step = script["last_step"] and StepInfo(**script["last_step"])


class Restarter(Donor):
    def __init__(self, replica: Replica, needs_batches: bool) -> None:
        super().__init__(replica)
        #: Whether some loop was left without a batch.
        self.gave_no_batch = False
        self._needs_batches = needs_batches
        self.stale = self._endpoint.is_new
        #: Whether a new process is in the job's loop, and has not come to its first step.
        self.arriving = False
        self._news: News | None = None
        #: The next of the donor's loops, and the step of the checkpoint that the script loaded.
        self._cursor = self._loaded_step = 0
        self._skipping: dict[int, tuple[Visit, int | None]] = {}
        self._warned = False

    @property
    def is_new(self) -> bool:
        return self._endpoint.is_new

    @property
    def setting_up(self) -> bool:
        """Whether the script has yet to come to its training."""
        if self.is_new:
            return not (self._cursor or self._skipping or self.arriving or self.itinerary.visits)
        return not (self._endpoint.started or self.itinerary.in_loop)

    def is_past(self, number: int) -> bool:
        """Whether the others are known to have run the script's collective `number` already."""
        return self.is_new and self._news is not None and number < self._news.numbering.least

    def go_to(self, step: int) -> None:
        if not self.is_new:
            super().go_to(step)
        self._loaded_step = step

    def known_place(self, digest: int) -> dict[str, Any] | None:
        visits = self._news.itinerary.visits if self.is_new and self._news is not None else []
        return next((each.place() for each in visits if each.end is None and each.key[0] == digest), None)

    def begin_loop(self, visit: Visit) -> dict[str, Any] | None:
        if not self.is_new or self.itinerary.in_loop:
            return super().begin_loop(visit)
        if not self._tracked or self._skipping:
            self._skip(visit, None)  # A look at a batch before the optimizer exists, or a nested loop.
            return None
        news, joined = self._news, False
        while True:
            at = None if news is None else news.itinerary.find(visit.key, self._cursor, self._loaded_step)
            if news is not None and at is not None and news.itinerary.visits[at].end is not None:
                break
            if news is None or not joined:
                news, joined = self._fetch(), True
            elif news.final:
                news = self._fetch(joined, ahead=at is None)
            elif at is None and news.step < self._loaded_step:
                # Its last process saved a step that no other rank had got, and which they must redo.
                news = self._fetch(ahead=True)
            elif at is None:
                break
            else:
                return self._resume(visit, news, at)
        if joined:
            self._endpoint.leave(news.step)
        self._skip(visit, at)
        return None

    def end_loop(self, visit: Visit) -> None:
        if not visit.skipped:
            super().end_loop(visit)
            if self.is_new and not self.itinerary.in_loop:
                self.arriving, self.stale = False, True
                self._endpoint.leave(self._endpoint.step)
            return
        _, at = self._skipping.pop(id(visit))
        self.rehearsal = next((each for each, _ in self._skipping.values()), None)
        if (news := self._news) is None or self._skipping:
            return
        self._load_news(news)
        if at is not None and (visit.rehearsed or (job := news.itinerary.visits[at]).end == job.first):
            job = news.itinerary.visits[at]
            self._cursor = at + 1
            self.numbering.catch_up(job.numbers)
            self._show_step(job.end)
            self.stale = not news.final or job.end != news.step

    def between_steps(self, final: bool) -> None:
        if self.arriving and not final and self._news is not None:
            # The donor took it here, after whatever the loop does before a step's first pass.
            self.arriving = False
            self._load_news(self._news)
            self.numbering = Numbering(self._news.numbering.saved())
        if not self.is_new or (not final and self.rehearsal is None):
            super().between_steps(final)

    def applied(self, decision: Decision, lost: bool) -> None:
        self._news = None
        super().applied(decision, lost)

    def catch_up_at_the_end(self) -> None:
        """A script whose checkpoint was the last runs no loop."""
        if not (self.is_new and self.stale and self._tracked):
            return
        # Not `ahead` at first: the others could then end before one has given its state.
        news = self._fetch()
        while not news.final and news.step < self._loaded_step:
            news = self._fetch(ahead=True)
        self._endpoint.leave(news.step)
        if news.final:
            self._load_news(news)
            self.stale = False

    def _fetch(self, joined: bool = False, ahead: bool = False) -> News:
        endpoint = self._endpoint
        while True:
            if not joined:
                endpoint.join()
            taken = endpoint.next_snapshot(ahead)
            joined = taken is not None
            if taken is not None and (news := News(*taken)).is_usable:
                self._news = news
                return news

    def _resume(self, visit: Visit, news: News, at: int) -> dict[str, Any]:
        self._endpoint.jump(news.step, news.allotment)
        self._load_news(news)
        self.stale, self.arriving = False, True
        self.itinerary = Itinerary.loaded(news.itinerary.saved())
        for other in self.itinerary.visits:
            if other.end is None:
                self.itinerary.end(other, news.step, Numbering())
        visit.first, self.itinerary.visits[at] = news.itinerary.visits[at].first, visit
        return news.itinerary.visits[at].place()

    def _skip(self, visit: Visit, at: int | None) -> None:
        visit.skipped, self.stale, self.rehearsal = True, True, visit
        self._skipping[id(visit)] = (visit, at)
        if self._news is None or at is None:
            return
        self._load_news(self._news)
        self._show_step(self._news.itinerary.visits[at].end)
        if not (self._needs_batches or self._news.itinerary.looked_at(visit.key, self._cursor, at)):
            visit.rehearsed = self.gave_no_batch = True
        if not self._warned:
            self._warned = True
            logger.warning(
                "Rank %d skips the epochs that the job has finished. The code between them runs again, on "
                "the parameters of step %d: save and log there only `if not state.stale`.",
                *(self._endpoint.rank, self._news.step),
            )

    def _load_news(self, news: News) -> None:
        self._load(state := snapshot.unpack(news.blob))
        self._replica.side_effects.take_shared(state["shared"])
        self._replica.last_step = news.last_step

    def _show_step(self, end: int | None) -> None:
        """As if the skipped loop had run."""
        if end and (last := self._replica.last_step) is not None:
            self._replica.last_step = dataclasses.replace(last, step=end - 1)


class RestartableReplica(Replica):
    rejoiner: Restarter

    def __init__(self, endpoint: Endpoint, layout: Layout, options: Options, needs_batches: bool) -> None:
        self._needs_batches = needs_batches
        super().__init__(endpoint, layout, options)

    def _make_rejoiner(self) -> Restarter:
        return Restarter(self, self._needs_batches)
