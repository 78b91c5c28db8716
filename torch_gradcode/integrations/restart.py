"""A restarted process's way into a framework's loop, under the supervisor.

Each rank copies the framework's state at two marks: where a step *starts*, and at its *end*, right after the
update. From the end to the next start runs the step's *tail*: callbacks, logs, evaluation, checkpoints, the
turn of an epoch. A new process enters at the start of the job's next step, or else at the last one's end:

- if the others wait for it in that tail, as for an evaluation's gather;
- if its rank has not been through that tail, which on rank 0 would leave a gap in the files.

No rank applies a step before rank 0 has begun it, so rank 0 lacks at most that one tail. A log or a
checkpoint that an earlier process of the rank has written there is not written again.
"""

import logging
import struct
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from ..net import life as lives
from ..net.slots import Slot
from ..protocol.messages import GradCodeError
from ..training.framework import Framework
from ..training.restart import supervision
from .attributes import Attributes, copied, packed, unpacked
from .patching import replaced

logger = logging.getLogger("torch_gradcode")

_WHOLE_TAIL = 1 << 62  # The number of an output that follows all others of its tail.
_PLAIN = "Keep state on every rank, and in tensors, numbers, strings, lists and dicts."
_OUTPUT_NUMBER = struct.Struct("<qq")

#: The step that a tail precedes, and the number of an output within that tail.
OutputNumber = tuple[int, int]
#: A copy of the state: named values by their owner, which is a watched object or one of the three below.
Mark = dict[str, dict[str, Any]]
_OWN, _OUTCOME, _MODEL = "framework", "step", "model"


def is_returning() -> bool:
    """Whether this process has replaced one, and has yet to find the job."""
    restarted = lives.current is not None and not lives.current.is_first
    return restarted and (supervision.active is None or supervision.active.script.setting_up)


class OutputLog:
    """The last log or checkpoint that any process of this rank has written."""

    def __init__(self, slot: Slot) -> None:
        #: The last output of this rank's earlier processes. None if nothing is known of any.
        self.earlier: OutputNumber | None = _OUTPUT_NUMBER.unpack(kept) if (kept := slot.read()) else None
        self._slot = slot

    def has(self, number: OutputNumber) -> bool:
        return self.earlier is not None and number <= self.earlier

    def note(self, number: OutputNumber) -> None:
        if not self.has(number):
            self._slot.write(_OUTPUT_NUMBER.pack(*number))


class Restart(ABC):
    """Make it on every rank once the framework's start-up hooks have run. It joins the tracked objects."""

    def __init__(self, framework: Framework, watched: Sequence[Attributes], schedule: Sequence[Any]) -> None:
        """`schedule` has the optimizers and schedulers, which a tail may move on."""
        self._framework, self._script = framework, framework.script
        self._schedule, self._watched, seen = schedule, dict[str, Attributes](), Counter[str]()
        for each in watched:
            seen[each.title] += 1
            self._watched[f"{each.title} {seen[each.title]}".removesuffix(" 1")] = each
        assert lives.current is not None
        self._outputs = OutputLog(lives.current.memory.outputs)
        #: The marks at the latest step's start, and at the latest step's end.
        self._start: Mark | None = None
        self._end: Mark | None = None
        #: The output that this process has come to.
        self._output: OutputNumber = (self._framework.step, _WHOLE_TAIL)
        self._is_starting = False
        #: How many collectives the script had made before the hooks of the latest step's start.
        self._numbers = self._script.numbering.saved()
        #: In a new process: what the job's snapshot held for this object, and whether it enters at an end.
        self._given: dict[str, Any] | None = None
        self._runs_tail = False
        #: Whether this is a new process that has yet to `enter`.
        self.is_outside = self._script.is_new
        framework.track_loop(self, self._starting_step)

    @abstractmethod
    def _read(self) -> dict[str, Any]:
        """A copy of the framework's own state."""

    @abstractmethod
    def _write(self, values: dict[str, Any]) -> None:
        """Give the framework the state that `_read` returned."""

    # On every rank.

    def end_step(self, **outcome: Any) -> None:
        """Call it right after the update. `outcome` is what the tail needs besides the state."""
        if self._framework.step > self._output[0]:
            self._end = {**self._mark(whole=True), _OUTCOME: outcome}
            self._output = (self._framework.step, 0)
            self._end[_OWN]["schedule"] = copied([_settings(each) for each in self._schedule])
            self._script.begin_tail(self._framework.step)

    def preserve_parameters(self) -> None:
        """Call it before the tail may change the parameters, as by swapping in an average."""
        if self._script.in_tail and self._end is not None and _MODEL not in self._end:
            self._end[_MODEL] = {
                "tensors": [each.detach().to("cpu", copy=True) for each in self._framework.model_tensors()]
            }

    def before_step_hooks(self) -> None:
        """Call it before hooks that precede a step's start, whose collectives a new process repeats."""
        self._numbers = self._script.numbering.saved()

    def next_output(self) -> bool:
        """Whether the next log or checkpoint has yet to be written. Call `output_done` after it."""
        if not self._script.in_tail:
            return True
        self._output = (self._output[0], self._output[1] + 1)
        return not self._outputs.has(self._output)

    def output_done(self) -> None:
        self._outputs.note(self._output)

    @property
    def outcome(self) -> Mapping[str, Any]:
        """What `end_step` was given last. After a snapshot, it is what the donor's was given."""
        return {} if self._end is None else self._end[_OUTCOME]

    def end_training(self) -> None:
        """Wait for all ranks. Call it before the framework's last hooks, which may load other parameters."""
        self._framework.meet("training's end")

    def state_dict(self) -> dict[str, Any]:
        return {
            "start": self._start and _packed(self._start),
            "end": self._end and _packed(self._end),
            "numbers": self._numbers,
        }

    def load_state_dict(self, given: dict[str, Any]) -> None:
        if self.is_outside:
            self._given = given
            return
        self._end = given["end"] and self._unpack(given["end"])
        if self._is_starting:
            # The donor is at the start of this same step, and its state is the right one. A new process has
            # run some hooks a second time, and a rank that skipped gradients has logged wrong values.
            self._restore(self._unpack(given["start"]))
            self._start = self._mark()

    @contextmanager
    def _starting_step(self) -> Iterator[None]:
        self._start, self._output = self._mark(), (self._framework.step, _WHOLE_TAIL)
        if self._end is not None:
            self._end.pop(_MODEL, None)
        self.output_done()
        with replaced(self, _is_starting=True):
            yield

    def _mark(self, whole: bool = False) -> Mark:
        return {_OWN: self._read(), **{owner: each.changes(whole) for owner, each in self._watched.items()}}

    # In a new process.

    def find_job(self) -> Mapping[str, Any]:
        """The framework's state at the mark where this process will `enter`."""
        if self._given is None:
            awaited = self._framework.join()
            assert self._given is not None
            missed = self._outputs.earlier is not None and not self._outputs.has(
                (self._framework.step, _WHOLE_TAIL)
            )
            self._runs_tail = self._given["end"] is not None and (awaited or missed)
            self._report_losses(self._given["end" if self._runs_tail else "start"])
            self._end = self._given["end"] and self._unpack(self._given["end"])
            self._start = self._given["start"] and self._unpack(self._given["start"])
        return self._entry()[_OWN]

    def enter(self) -> Mapping[str, Any] | None:
        """Take the job's state. Gives the last step's outcome, if the caller must now run its tail."""
        own = self.find_job()
        assert self._given is not None
        self._restore(self._entry())
        self._output = (self._framework.step, 0 if self._runs_tail else _WHOLE_TAIL)
        numbers, self.is_outside, self._given = self._given["numbers"], False, None
        self._script.begin_tail(self._framework.step)
        if not self._runs_tail:
            self._script.numbering.catch_up(numbers)
            return None
        for each, settings in zip(self._schedule, own["schedule"], strict=True):
            _set(each, copied(settings))
        if (model := self._entry().get(_MODEL)) is not None:
            for tensor, kept in zip(self._framework.model_tensors(), model["tensors"], strict=True):
                tensor.detach().copy_(kept)
        return self.outcome

    def _entry(self) -> Mark:
        mark = self._end if self._runs_tail else self._start
        assert mark is not None
        return mark

    def _unpack(self, mark: Mark) -> Mark:
        return {owner: unpacked(values, self._framework.device) for owner, values in mark.items()}

    def _restore(self, mark: Mark) -> None:
        self._write(copied(mark[_OWN]))
        for owner, each in self._watched.items():
            each.write(mark.get(owner, {}))

    def _report_losses(self, mark: Mark) -> None:
        if lost := [name for name, value in mark[_OWN].items() if value is None]:
            raise GradCodeError(f"The framework's {lost[0]} holds what no snapshot can carry. {_PLAIN}")
        lost = [
            f"{owner}.{name}"
            for owner in self._watched
            for name, each in mark.get(owner, {}).items()
            if each is None
        ]
        if lost := lost + [owner for owner in self._watched if owner not in mark]:
            logger.warning(
                "Rank %d starts anew with %s, as no other rank could give that. %s",
                *(self._framework.rank, ", ".join(lost), _PLAIN),
            )


def _packed(mark: Mark) -> Mark:
    return {owner: packed(values) for owner, values in mark.items()}


def _settings(scheduled: Any) -> Any:
    if hasattr(scheduled, "param_groups"):
        return [{k: value for k, value in group.items() if k != "params"} for group in scheduled.param_groups]
    return scheduled.state_dict()


def _set(scheduled: Any, settings: Any) -> None:
    if hasattr(scheduled, "param_groups"):
        for group, values in zip(scheduled.param_groups, settings, strict=False):
            group.update(values)
    else:
        scheduled.load_state_dict(settings)
