"""What a script learns of its decided steps."""

from dataclasses import dataclass, field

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
    """Of what `state.record` was given, over the latest epoch that has had a step."""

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
        size = sum(decision.taken) or size
        for (name, mean), mass in zip(decision.metrics, decision.masses, strict=True):
            total, weight = self.sums.get(name, (0.0, 0.0))
            self.sums[name] = (total + mean * mass * size, weight + mass * size)
