"""Where a loader stands in its data, from one loop to the next and in a checkpoint."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any

import torch

from ...data.source import Source, Start
from ...protocol.policy import is_count
from ..progress import Progress
from .readers import TrainingRun

LOADER_VERSION = 1


def check_saved(saved: object, owner: str, newest: int, counts: tuple[str, ...]) -> None:
    """Raise unless `saved` is a state dict of `owner` that this release can read."""
    if not isinstance(saved, Mapping) or not is_count(saved.get("version")):
        raise ValueError(f"This is not a state dict of a {owner}: pass what its state_dict() returned.")
    if saved["version"] > newest:
        raise ValueError(
            f"This {owner} checkpoint has format version {saved['version']}, and this release reads up to "
            f"{newest}. Upgrade torch_gradcode."
        )
    for name in counts:
        if not is_count(saved.get(name), 0):
            raise ValueError(
                f"This state dict has no valid {name!r}: pass what {owner}.state_dict() returned."
            )


class Place:
    def __init__(self, source: Source, settings: dict[str, Any], rank: int) -> None:
        """`settings` are the loader's own dict, which follows what the script changes between epochs."""
        #: The epoch in progress or else the next, and how many of its batches have been given.
        self.epoch = self.index = 0
        #: Where the next loop starts within its epoch: not 0 after a resume.
        self.resume_at = 0
        self.digest = zlib.crc32(repr(settings).encode())
        self._source, self._settings, self._rank = source, settings, rank
        self._run: TrainingRun | None = None
        #: Tells whether the epoch's unfinished loop has trained on anything. None if there is no such loop.
        self._trained: Callable[[], bool] | None = None
        self._has_ever_trained = False
        #: The step in hand, and the index of its first batch.
        self._begun = (-1, 0)

    @property
    def run(self) -> TrainingRun | None:
        """The training loop that is under way."""
        return self._run if self._run is not None and self._run.running else None

    @property
    def seed(self) -> int:
        """The seed of this epoch's DataLoader workers."""
        return hash((torch.initial_seed(), self.epoch, self._rank)) % 2**63

    def counted(self, step: int | None) -> int:
        """How many of the epoch's batches are in decided steps, while `step` is the next to be decided."""
        return self._begun[1] if self._begun[0] == step and self.index > self._begun[1] else self.index

    def set_epoch(self, epoch: int) -> None:
        self.leave()
        if epoch != self.epoch:
            self._begin_epoch(epoch)

    def follow(self, progress: Progress) -> None:
        """In a new process that has heard where the job is: go to the top of that epoch."""
        if (epoch := progress.epoch_of_job(self.digest)) is not None:
            self.set_epoch(epoch)

    # A training loop.

    def begin_loop(self, run: TrainingRun, micro: int | None) -> Start:
        self._run, self._trained, self._begun = run, run.has_trained, (-1, 0)
        return Start(self.epoch, self.resume_at, self.seed, run.plain, micro)

    def give(self, index: int, step: int) -> None:
        """The loop gets the epoch's batch number `index`, for that step."""
        self.index = index + 1
        self._begun = self._begun if self._begun[0] == step else (step, index)

    def finish(self, trained: bool, could_be_reading: bool) -> None:
        """The loop has reached the end of its epoch."""
        # A loop without a step has only read the data, as for a score, and uses up no epoch. But before any
        # training, such loops are how a resumed script skips ahead.
        only_read = could_be_reading and self._has_ever_trained and not (trained or self.resume_at)
        self._has_ever_trained |= trained
        self._stop_run()
        self._begin_epoch(self.epoch if only_read else self.epoch + 1)

    def leave(self) -> None:
        """Close a loop that the script has broken out of. If it took no step, it uses up no epoch."""
        if self._run is not None:
            self._run.end_visit(exhausted=False)
        if self._trained is not None:
            if self._trained():
                self._has_ever_trained = True
                self._begin_epoch(self.epoch + 1)
            self.index = self.resume_at
        self._stop_run()

    # An iteration that began as a reading.

    def count_as_trained(self, batches: int) -> None:
        """So many batches have been read, and trained on together with another loader's."""
        self.index, self._trained = batches, lambda: True

    def go_on_from(self, index: int) -> None:
        """The reading has turned out to be a training loop, whose first batch is the one at `index`."""
        if self.run is None:
            self._trained = None
        self.leave()
        self.resume_at = index

    # Checkpoints.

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
        self.seek(saved["epoch"], saved["index"])

    def seek(self, epoch: int, index: int) -> None:
        """The next loop begins with the step at `index`. The caller must have moved the source there."""
        self._stop_run()
        self._begun = (-1, 0)
        self.epoch, self.index, self.resume_at = epoch, index, index

    def _stop_run(self) -> None:
        if self._run is not None:
            self._run.stop()
        self._trained = None

    def _begin_epoch(self, epoch: int) -> None:
        self.epoch, self.index, self.resume_at = epoch, 0, 0
        self._source.end_epoch()
