"""The step loop on one member of a sharded replica.

The members' forwards and backwards are collectives, so all must run the same passes. Each member hears of a
decision at another moment, and so none may act on its own timing:

1. The first member tells the others each task, and the step's end.
2. A pass begins only if no member has heard that the step is decided.
3. The members meet before each forward and backward, and as the pass ends. There they settle the pass's
   weight from their calls of `weigh` and `skip`.
4. A member that has skipped its batch still holds a shard that the others need. It follows them through the
   rest of their pass, and adds zeros to their gradient.
"""

from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

from ...data.source import MISSING, Epoch, Segments
from ...exchange.members import Members
from ...protocol.messages import GradCodeError, Kind
from ...protocol.shares.tasks import Task
from ..job import Batch
from ..model.layout import Gradients
from ..model.tally import Tally
from ..progress import Progress
from ..restart.reference import References
from .loop import LoopParts
from .step_loop import StepLoop

if TYPE_CHECKING:
    from ..model.sharded import ShardedModel

FORWARD, BACKWARD, END = "a forward", "a backward", "the end of the pass"

_NO_SYNC = (
    "A pass's backward gave the sharded parameters no gradient. Leave set_requires_gradient_sync(False) out: "
    "any pass may be a replica's last. state.steps(loader, accumulate=n) exchanges once a step in any case."
)


class _Status(NamedTuple):
    """What a member says where the members meet."""

    #: What it has come to: `FORWARD`, `BACKWARD` or `END`.
    place: str
    skips: bool
    #: The count that it has given to `state.weigh`.
    weighed: float | None
    rows: int


class ShardedLoop(StepLoop):
    _model: "ShardedModel"

    def __init__(
        self,
        parts: LoopParts,
        progress: Progress,
        references: References,
        members: Members,
        run_errand: Callable[[], None],
    ) -> None:
        super().__init__(parts, progress, references)
        self._members = members
        #: Between two passes, a member that waits for the others may give a snapshot or report anew.
        self._gather = partial(members.gather, meanwhile=run_errand)
        #: Whether this member has skipped its batch of the pass in hand.
        self._skips = False
        #: Which members had skipped theirs by the pass's first backward. None before that.
        self._settled: list[bool] | None = None
        #: Whether this member has ended its pass and follows the others. Its hooks then call no meeting.
        self._follows = False

    def passes(self, batch: Batch, epoch: Epoch) -> Iterator[Any]:
        yield from super().passes(batch, epoch)
        self._layout.reshard()

    # From the script.

    @property
    def discarded(self) -> bool:
        return super().discarded or (self._pass is not None and self._skips)

    def leave_out(self) -> None:
        self.current_pass("skip")
        self._skips = True

    def skip(self) -> None:
        self.leave_out()
        self._job.mend_buffers()

    # Tasks.

    def _first_round(self, batch: Batch) -> Generator[Any, None, Gradients]:
        shape = batch.shapes[0]
        own = self._job.first_task(shape)
        places = self._gather([self._job.step, batch.position, batch.repeat, shape.size, shape.streamed])
        if any(each != places[0] for each in places):
            self._disagree("are at different steps. Make all run the same steps, on loaders of one length")
        task = self._told(lambda: own)
        assert task is not None
        return self._submit((yield from self._compute(task, batch, 1)), batch)

    def _next_task(self, batch: Batch) -> Task | None:
        decide = super()._next_task
        return self._told(lambda: decide(batch))

    def _told(self, decide: Callable[[], Task | None]) -> Task | None:
        """The task that the first member gets from `decide`. The other members do not call that."""
        if (told := self._gather(None if self._members.index else decide())[0]) is None:
            return None
        kind, number, segments, attempt = told
        return Task(Kind(kind), number, tuple(map(tuple, segments)), attempt)

    def _load(self, segments: Segments) -> list[Any]:
        loaded = super()._load(segments)
        lacks = bool(loaded) and loaded[0] is MISSING
        decided, lacking = zip(*self._gather([self._job.decided, lacks]), strict=True)
        if any(decided):
            return []
        if any(lacking) and not all(lacking):
            self._disagree("have different numbers of batches. Give them loaders of one length")
        return loaded

    # Passes.

    def _run_pass(
        self, tally: Tally, loaded: list[Any], segments: Segments | None, share: float
    ) -> Iterator[Any]:
        self._skips, self._settled, self._follows = False, None, False
        self._model.begin_pass(self._before_forward, self._before_backward)
        try:
            yield from super()._run_pass(tally, loaded, segments, share)
        finally:
            self._model.end_pass()

    def _meet(self, place: str) -> list[_Status]:
        """Members that have skipped wait at the `END`, and follow the others from there."""
        assert self._pass is not None
        own = _Status(place, self._skips, self._pass.count, self._pass.contents.rows)
        statuses = [_Status(*each) for each in self._members.gather(own)]
        places = {each.place for each in statuses if not (each.skips and each.place == END)}
        if len(places) > 1:
            self._disagree(
                f"have come to {' and '.join(sorted(places))}. Make all run the same code in a pass"
            )
        return statuses

    def _before_forward(self, inputs: Any) -> None:
        if self._follows:
            return
        statuses = self._meet(FORWARD)
        if any(each.place == END for each in statuses):
            gives_inputs = self._members.index == _first_at_work(statuses)
            self._members.gather_bytes(self._model.pack_inputs(inputs) if gives_inputs else b"")

    def _before_backward(self) -> None:
        if not self._follows:
            self._settle(self._meet(BACKWARD))

    def _end_pass(self) -> None:
        self._follows = True
        while (at_work := _first_at_work(statuses := self._meet(END))) is not None:
            if statuses[at_work].place == FORWARD:
                self._model.forward_on(self._members.gather_bytes(b"")[at_work])
            else:
                self._settle(statuses)
                self._model.backward_with_zeros()
        skips = [each.skips for each in statuses]
        if all(skips):
            self._settled = None
            self._settle(statuses)
            self._model.abandon_forwards()
            self._layout.set_gradients(None)
            self._watcher.forget_backwards()
        elif self._settled is None and self._watcher.backwards:
            raise RuntimeError("A pass's backward went unnoticed. Run it as loss.backward().")
        elif self._settled is not None and skips != self._settled:
            self._disagree(
                "have averaged their gradients when one skips. Call state.skip() in place of backward()"
            )
        elif self._settled is not None and not (self._watcher.backwards or self._watcher.failed):
            raise RuntimeError(_NO_SYNC)
        super()._end_pass()

    def _settle(self, statuses: list[_Status]) -> None:
        """FSDP takes the plain mean over the members, so each scales its gradient by its own count."""
        assert self._pass is not None
        if self._settled is not None:
            return
        self._settled, width = [each.skips for each in statuses], self._model.tensor_parallel
        if any(each[1:3] != statuses[at - at % width][1:3] for at, each in enumerate(statuses)):
            self._disagree("share a batch by tensor parallelism, but call weigh() or skip() unlike on it")
        kept = [each.weighed for each in statuses if not each.skips]
        if len({count is None for count in kept}) > 1:
            self._disagree("do not all call state.weigh(). Call it in every pass, if need be with 0")
        counts = [0.0 if each.skips else 1.0 if each.weighed is None else each.weighed for each in statuses]
        factor = counts[self._members.index] * len(counts) / sum(counts) if any(counts) else 1.0
        self._pass.combine_members(
            kept=len(kept) / len(statuses),
            count=sum(counts) / len(kept) if kept and kept[0] is not None else None,
            skipped_rows=sum(each.rows for each in statuses[::width] if each.skips),
            factor=factor,
        )
        self._model.scale_gradients(factor)
        self._weight_changed()

    def _disagree(self, how: str) -> NoReturn:
        raise GradCodeError(f"In step {self._job.step}, the members of replica {self._job.rank} {how}.")


def _first_at_work(statuses: list[_Status]) -> int | None:
    """The first member that has not come to the end of its pass."""
    return next((at for at, each in enumerate(statuses) if each.place != END), None)
