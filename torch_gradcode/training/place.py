"""Where a loader stands in its data, and the training loop that moves it."""

import contextlib
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch

from ..protocol.messages import Position
from .itinerary import Visit
from .job import Job
from .readers import Run
from .saved import LOADER_VERSION, check_saved
from .source import Source


class Place:
    def __init__(self, source: Source, settings: dict[str, Any], rank: int) -> None:
        #: The epoch in progress or else the next, and how many of its batches have been given.
        self.epoch = self.index = 0
        #: Where the next loop starts within its epoch: not 0 after a resume.
        self.resume_at = 0
        self.digest = zlib.crc32(repr(settings).encode())
        self._source, self._settings, self._rank = source, settings, rank
        self._run: Run | None = None
        #: Whether a loop that did not reach its epoch's end has trained on any of it.
        self._trained: Callable[[], bool] | None = None
        #: Ends the record of the loop in hand.
        self._end_visit: Callable[[], None] | None = None

    @property
    def run(self) -> Run | None:
        """The training loop that is under way."""
        return self._run if self._run is not None and self._run.running else None

    @property
    def seed(self) -> int:
        """For this epoch's workers."""
        return hash((torch.initial_seed(), self.epoch, self._rank)) % 2**63

    def set_epoch(self, epoch: int) -> None:
        self.leave()
        if epoch != self.epoch:
            self._begin_epoch(epoch)

    def leave(self) -> None:
        """Close a loop that was broken out of. One that took no step, only a look, uses up no epoch."""
        self._close_visit()
        if self._trained is not None:
            if self._trained():
                self._begin_epoch(self.epoch + 1)
            self.index = self.resume_at
        self._stop_run()

    def count_as_trained(self, batches: int) -> None:
        """These were read, and trained on together with another loader's."""
        self.index, self._trained = batches, lambda: True

    def go_on_from(self, index: int) -> None:
        """For a reading that has turned out to be a training loop."""
        if self.run is None:
            self._trained = None
        self.leave()
        self.resume_at = index

    def positions(self, job: Job, plain: bool, micro: int | None) -> Iterator[Position]:
        endpoint = job.replica.endpoint
        job.plain.misuse.begin_loop()
        self.leave()
        #: The step in hand, and its first batch.
        begun = (-1, 0)

        def for_others() -> dict[str, Any]:
            saved = self.saved(begun[1] if begun[0] == endpoint.step else self.index)
            saved.get("streams", {}).pop("own", None)
            return saved

        visit, rejoiner = Visit((self.digest, self.epoch), for_others), job.replica.rejoiner
        if (others_place := rejoiner.begin_loop(visit)) is not None:
            self.load(others_place)
        self._end_visit = partial(rejoiner.end_loop, visit)
        self._run = run = Run(plain, endpoint.step)
        # A rehearsal stands for a loop that took steps.
        self._trained = lambda: endpoint.step != run.first or visit.rehearsed
        epoch, first = self.epoch, self.resume_at
        # Ranks compare positions with each step, and so their settings and orders too.
        digest = self.digest ^ self._source.begin(job, epoch, first, self.seed, plain, micro)
        try:
            for index in self._source.indices(job, first):
                if visit.rehearsed:
                    break
                self.index = index + 1
                begun = begun if begun[0] == endpoint.step else (endpoint.step, index)
                job.replica.readers.trains(run)
                yield (digest, epoch, index)
                if not run.running:
                    raise RuntimeError(
                        "The loader was restarted inside its own loop. Break from the loop first."
                    )
        except GeneratorExit:
            if run.running:
                trained = self._trained()
                run.running, self._trained = False, lambda: trained
                self._source.end_loop()
                if not job.closed:
                    self._close_visit()
                    # Nothing can be raised from here; the next step or close() raises it again.
                    with contextlib.suppress(RuntimeError):
                        job.end_loop()
            raise
        self._close_visit()
        self._source.end_loop()
        self._stop_run()
        self._begin_epoch(epoch + 1)
        job.end_loop()
        job.plain.exhausted = plain
        job.plain.misuse.loop_exhausted()

    def saved(self, index: int) -> dict[str, Any]:
        own = {"version": LOADER_VERSION, "epoch": self.epoch, "index": index}
        return {**own, **self._settings, **self._source.saved(self.epoch)}

    def load(self, saved: Mapping[str, Any]) -> None:
        check_saved(saved, "CodedLoader", LOADER_VERSION, ("epoch", "index"))
        for name, value in self._settings.items() if saved["index"] else ():
            if saved.get(name) != value:
                raise ValueError(
                    f"The checkpoint is from the middle of an epoch with {name}={saved.get(name)!r}, but "
                    f"this loader has {value!r}. Use the saved value, or call set_epoch() instead of loading."
                )
        self._source.resume(saved)
        self._stop_run()
        self.epoch, self.index, self.resume_at = saved["epoch"], saved["index"], saved["index"]

    def _close_visit(self) -> None:
        end, self._end_visit = self._end_visit, None
        if end is not None:
            end()

    def _stop_run(self) -> None:
        if self._run is not None:
            self._run.running = False
        self._trained = None

    def _begin_epoch(self, epoch: int) -> None:
        self.epoch, self.index, self.resume_at = epoch, 0, 0
        self._source.end_epoch()
