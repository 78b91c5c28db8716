"""What the coordinator asks of whoever drives it."""

from collections.abc import Collection, Mapping
from enum import Enum
from typing import NamedTuple

from .messages import Decision, Message, Payload, Result
from .ranks import Transition
from .step.rounds import Summand


class Send(NamedTuple):
    ranks: Collection[int]
    message: Message
    payload: Payload = None


class Constraint(Enum):
    """What keeps a step's work from following the ranks' speeds."""

    PLAIN_LOOP = "the loop has no place for another rank's batch"
    IN_ORDER = "no other rank can load a rank's batches"
    AT_HOME = "passes have effects"
    WHOLE_BATCHES = "batches move, but only whole"


class StepReport(NamedTuple):
    """One decided step, as the monitor sees it."""

    step: int
    late: tuple[int, ...]
    error: float
    seconds: float
    grace: float
    #: Seconds from the previous decision to each rank's first result, where it came in time.
    arrivals: dict[int, float]
    #: How many decided steps each rank has yet to apply.
    lags: list[int]
    backlog: int
    #: Samples computed since the previous decision, as a multiple of the batch.
    work: float
    #: Seconds that ranks have waited for data since the previous decision.
    waits: Mapping[int, float] = {}
    measured_error: float | None = None
    #: On demand, for each rank: its speed over the typical rank's, and its share over an even one.
    speeds: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()
    #: With loader workers: the speed of each rank's workers over that of the typical rank's.
    loaders: tuple[float, ...] = ()
    #: Under supervision, the ranks that have been dead or on their way back since the previous decision.
    down: tuple[int, ...] | None = None
    constraint: Constraint | None = None
    #: If batches stay whole, how many all ranks together have in the step.
    batches: int = 0
    #: What the passes do that keeps every batch with its own rank.
    pass_effect: str = ""


class Publish(NamedTuple):
    """Send `decision` to `ranks`. On the star, also add up `summands` and send the sum to `receivers`."""

    decision: Decision
    ranks: Collection[int]
    receivers: Collection[int]
    summands: list[Summand]
    #: On an audited step, the summands of the exact gradient.
    exact: list[Summand] | None
    report: StepReport

    def __str__(self) -> str:
        decision = self.decision
        covers = sorted({summand.rank for summand in self.summands if summand.round})
        facts = {
            "late": decision.late,
            "covered by": covers,
            "out next": decision.out,
            "loads": decision.loads,
        }
        listed = "".join(f"; {name} {', '.join(map(str, each))}" for name, each in facts.items() if each)
        return f"Step {decision.step} decided: error {decision.error:.3g}{listed}"


class Timing(NamedTuple):
    """The result of a rank's first task in a step, and its last timed result `before` that."""

    rank: int
    result: Result
    before: Result | None


class Notice(NamedTuple):
    """Something that the user should hear of."""

    text: str
    #: For a death or a return, the step at which TensorBoard shows it.
    step: int | None = None
    died: tuple[int, ...] = ()


Action = Send | Publish | Timing | Notice | Transition
