"""What a script learns of its decided steps."""

from dataclasses import asdict, dataclass, field
from typing import Any

from ...protocol.messages import Decision


@dataclass(frozen=True)
class StepInfo:
    """A decided step. It is the same on every rank."""

    step: int
    #: Ranks whose result was dropped or covered.
    late: tuple[int, ...]
    #: The squared distance of the partitions' weights from one, before any rescaling. 0 is exact.
    error: float
    #: The batch means of what `state.record` was given.
    metrics: dict[str, float] = field(default_factory=dict)
    #: How many samples were in passes that `state.skip` left out.
    skipped: int = 0


@dataclass
class EpochMeans:
    """The means of what `state.record` was given, over the latest epoch that has had a step."""

    epoch: int = 0
    #: By name: the weighted sum, and the weight.
    sums: dict[str, tuple[float, float]] = field(default_factory=dict)

    def means(self) -> dict[str, float]:
        return {name: total / weight for name, (total, weight) in self.sums.items()}

    def add(self, decision: Decision, size: int) -> None:
        """`size` is that of the step's batch, in the protocol's samples."""
        if decision.repeat:  # A further gradient of a batch would count its samples twice.
            return
        if decision.position.epoch != self.epoch:
            self.epoch, self.sums = decision.position.epoch, {}
        for (name, mean), mass in zip(decision.metrics, decision.masses, strict=True):
            total, weight = self.sums.get(name, (0.0, 0.0))
            self.sums[name] = (total + mean * mass * size, weight + mass * size)


class StepLog:
    """The last step and the epoch's means. The state owns it, so it can be read before and after the job."""

    def __init__(self) -> None:
        self.means = EpochMeans()
        #: The protocol's samples in the last decided step, and how many it would have had if it were full.
        self.size = self.full_size = 0
        #: The last step that this process has applied, and the last one of a loaded checkpoint.
        self._decided: StepInfo | None = None
        self._loaded: StepInfo | None = None

    @property
    def last(self) -> StepInfo | None:
        return self._decided or self._loaded

    def add(self, number: int, decision: Decision, size: int) -> None:
        self._decided = StepInfo(
            number, decision.late, decision.error, dict(decision.metrics), decision.skipped
        )
        self.size, self.full_size = sum(decision.taken) or size, size
        self.means.add(decision, self.size)

    def take(self, prefix: str) -> dict[str, float]:
        """Remove the last step's metrics whose names begin with `prefix`, and give them by their rest."""
        metrics = {} if self.last is None else self.last.metrics
        names = [name for name in metrics if name.startswith(prefix)]
        for name in names:
            self.means.sums.pop(name, None)
        return {name.removeprefix(prefix): metrics.pop(name) for name in names}

    def forget_warm_up(self) -> None:
        self._decided = None
        self.means.sums.clear()

    def load_checkpoint(self, last: StepInfo | None, means: EpochMeans) -> None:
        self._loaded, self.means = last, means

    def for_snapshot(self) -> dict[str, Any]:
        return {"last_step": self._decided and asdict(self._decided), "epoch_means": vars(self.means)}

    def load_snapshot(self, snapshot: dict[str, Any], is_new: bool) -> None:
        self.means = EpochMeans(**snapshot["epoch_means"])
        if is_new:  # Any other process has had every decision itself.
            self._decided = snapshot["last_step"] and StepInfo(**snapshot["last_step"])
