"""A rank's copy of the training state: its snapshots, and its fingerprints for comparing it with others."""

import copy
import math
import weakref
import zlib
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch.optim import Optimizer

from ...exchange.gradient import real
from ...protocol.messages import Decision, GradCodeError, Sketch
from ...protocol.script import CannotResume
from ...torch_internals.tensors import version
from . import snapshot
from .buffers import Packed
from .counts import Counts
from .generators import Generators
from .layout import Gradients, Layout
from .step_info import StepLog
from .tracking import Stateful, Tracked

#: Each group's parameters, by their place in the model. None stands for one that is not the model's.
Grouping = list[list[int | None]]
#: Parameters that differ by this many units of rounding, in the root mean square, count as equal.
ROUNDINGS, HALF_PRECISION_ROUNDINGS = 16.0, 2.0
STRIDES = (1, 3)  # A softmax's gradient sums to zero, so one plain sum would miss it.


class Boundary(NamedTuple):
    """What a step changes before it is decided, as it was when the step began."""

    #: Weak, or a gradient that the loop has cleared would stay in memory. Each with its version.
    gradients: list[tuple["weakref.ref[torch.Tensor]", int] | None]
    #: Copies of the gradients, for a loop that zeroes them or adds to them in place.
    copies: Gradients | None
    buffers: Packed

    def was_overwritten(self) -> bool:
        return any(
            held is not None and (gradient := held[0]()) is not None and version(gradient) != held[1]
            for held in self.gradients
        )


def snapshot_limit(module: torch.nn.Module) -> int:
    """Room for fp32 master weights, optimizer moments and an average of a half-precision model."""
    return 32 * sum(tensor.nbytes for tensor in (*module.parameters(), *module.buffers())) + (1 << 28)


class Replica:
    def __init__(self, rank: int, layout: Layout, limit: int, rejoins: bool, log: StepLog) -> None:
        self.tracked = Tracked(layout, rejoins)
        #: The most bytes that a snapshot may have.
        self.limit = limit
        self.generators, self.counts = Generators(layout.device), Counts(layout.module)
        self._log = log
        #: With restarts, from a step's beginning to its decision, as it may have to wait for a new process.
        self._boundary: Boundary | None = None
        self._rank, self._layout = rank, layout
        #: Whether any step has overwritten the gradients that it began with. None until one began with some.
        self._overwrites: bool | None = None
        #: How many objects the latest snapshot had.
        self._given: int | None = None

    def require_all_tracked(self) -> None:
        """A restarted script may come to track further objects on its way, but needs all before a step."""
        given, self._given = self._given, None
        if given not in (None, count := len(self.tracked.named)):
            raise GradCodeError(
                f"Rank {self._rank} tracks {count} objects, but its snapshot has {given}. Call "
                "state.track with the same objects on every rank, and outside the loop over batches."
            )

    def reshard(self) -> None:
        self._layout.reshard()

    def mark_boundary(self) -> None:
        gradients, copies = self._layout.gradients(), None
        held = [None if g is None else (weakref.ref(g), version(g)) for g in gradients]
        if self._overwrites is not False:
            copies = [None if g is None else g.detach().clone() for g in gradients]
        self._boundary = Boundary(held, copies, self._layout.buffers.pack())

    def drop_boundary(self) -> None:
        self._boundary = None

    def begin_step(self) -> None:
        self.generators.begin_step()
        self.counts.begin_step()

    def undo_passes(self) -> None:
        """Take back what the passes of the step in hand have drawn and counted."""
        self.generators.undo_step()
        self.counts.undo_step()

    def end_step(self, decision: Decision) -> None:
        self.generators.adopt(decision)
        self.counts.end_step()
        self.drop_boundary()

    def task_ended(self) -> None:
        if not self._overwrites and self._boundary is not None and any(self._boundary.gradients):
            self._overwrites = self._boundary.was_overwritten()

    @property
    def knows_boundary(self) -> bool:
        """False in a batch's second gradient, and in the first step that overwrites its gradients."""
        boundary = self._boundary
        return boundary is not None and not (boundary.copies is None and boundary.was_overwritten())

    def state(self, within_step: bool = False) -> dict[str, Any]:
        """With `within_step`, the state as the step began. Its tensors are the live ones, and no copies."""
        layout, tracked = self._layout, self.tracked.by_name()
        if within_step and (boundary := self._boundary) is not None:
            gradients = boundary.copies or [held and held[0]() for held in boundary.gradients]
            buffers = boundary.buffers
        else:
            gradients, buffers = layout.gradients(), layout.buffers.pack()
        return {
            "model": layout.module.state_dict(),
            "gradients": gradients,
            "buffers": tuple(buffers),
            "tracked": {name: each.state_dict() for name, each in tracked.items()},
            "groups": _groupings(tracked, layout.module),
            "shared": self.generators.shared(before_step=within_step),
            "unlike": self.generators.unlike,
            "counts": self.counts.read(before_step=within_step),
            **self._log.for_snapshot(),
        }

    def pack(self, state: dict[str, Any]) -> memoryview:
        if len(blob := snapshot.pack(state)) > self.limit:
            raise GradCodeError(
                f"The tracked state takes {len(blob):,} bytes, over the limit of {self.limit:,} for this "
                "model. Track only what the update depends on."
            )
        return blob

    def load(
        self, state: dict[str, Any], is_new: bool, is_early: bool = False, spared: Collection[str] = ()
    ) -> None:
        """`is_early` is true before the job's loop, where a new process may yet add parameter groups."""
        layout, saved = self._layout, state["tracked"]
        self._given = sum(name.isdigit() for name in saved)
        if not is_new:
            self.require_all_tracked()
        layout.module.load_state_dict(state["model"])
        self._log.load_snapshot(state, is_new)
        layout.set_gradients(
            [None if each is None else each.to(layout.device) for each in state["gradients"]]
        )
        data, reshaped = state["buffers"]
        layout.buffers.unpack(Packed(None if data is None else data.to(layout.device), reshaped))
        tracked = {name: each for name, each in self.tracked.by_name().items() if name in saved}
        objects, affected = list(tracked.values()), list[Any]()
        for name, has in _groupings(tracked, layout.module).items():
            optimizer, wanted = tracked[name], state["groups"][name]
            if isinstance(optimizer, Optimizer) and has != wanted:
                affected += [optimizer, *_schedulers_of(optimizer, objects)]
                if not is_early:
                    _regroup(optimizer, has, wanted, layout.module, objects)
        for name, each in tracked.items():
            if name not in spared and not (is_early and any(each is other for other in affected)):
                _load_tracked(each, saved[name])
        for each in () if is_early else affected:
            _require_functions(each)
        if is_new:
            self.generators.take_shared(state["shared"], state["unlike"])
            self.counts.write(state["counts"])


def _load_tracked(tracked: Stateful, saved: Any) -> None:
    # In the step loop this may run within an optimizer's closure, and its step() holds on to these dicts.
    states = dict(tracked.state) if isinstance(tracked, Optimizer) else {}
    tracked.load_state_dict(saved)
    for parameter, held in states.items():
        assert isinstance(tracked, Optimizer)
        if isinstance(held, dict) and (loaded := tracked.state.get(parameter, held)) is not held:
            held.clear()
            held.update(loaded)
            tracked.state[parameter] = held


# Parameter groups that a script adds in mid-run. A restarted one may add them again, late, or never.


def _groupings(tracked: dict[str, Stateful], model: torch.nn.Module) -> dict[str, Grouping]:
    places = {parameter: at for at, parameter in enumerate(model.parameters())}
    return {
        name: [[places.get(parameter) for parameter in group["params"]] for group in each.param_groups]
        for name, each in tracked.items()
        if isinstance(each, Optimizer)
    }


def _schedulers_of(optimizer: Optimizer, tracked: Sequence[Any]) -> Iterator[Any]:
    for each in tracked:
        if getattr(getattr(each, "optimizer", None), "param_groups", None) is optimizer.param_groups:
            yield each
            yield from _schedulers_of(optimizer, getattr(each, "_schedulers", ()))


def _regroup(
    optimizer: Optimizer, own: Grouping, wanted: Grouping, model: torch.nn.Module, tracked: Sequence[object]
) -> None:
    """Give it the `wanted` groups, whose settings the state dict will bring."""
    parameters, groups = list(model.parameters()), []
    for places in wanted:
        if places in own:
            groups.append(optimizer.param_groups[own.index(places)])
        elif None in places:
            raise GradCodeError(
                "The job's optimizer has a group that this process lacks, with a parameter outside the "
                "model. Register that parameter in the model, or add its group before training."
            )
        else:
            groups.append(
                {**optimizer.defaults, "params": [parameters[at] for at in places if at is not None]}
            )
    for scheduler in _schedulers_of(optimizer, tracked):
        if len(functions := getattr(scheduler, "lr_lambdas", [])) == len(own):
            # No snapshot holds a function. `_require_functions` finds out whether the last group's will do.
            scheduler.lr_lambdas = [
                functions[own.index(places)] if places in own else copy.copy(functions[-1])
                for places in wanted
            ]
    optimizer.param_groups[:] = groups
    vars(optimizer).setdefault("add_param_group", partial(_add_once, optimizer, tracked))


def _require_functions(scheduler: Any) -> None:
    if not isinstance(scheduler, torch.optim.lr_scheduler.LambdaLR):
        return
    lists = (scheduler.base_lrs, scheduler.lr_lambdas, scheduler.get_last_lr())
    for base, function, rate in zip(*lists, strict=False):
        if not math.isclose(base * function(scheduler.last_epoch), rate):
            raise CannotResume(
                "its LambdaLR lacks the function of a parameter group that was added earlier. Add groups at "
                "the top of the epoch, `if epoch >= n` and the group is not there yet"
            )


def _add_once(optimizer: Optimizer, tracked: Sequence[object], group: dict[str, Any]) -> None:
    given = group["params"]
    given = group["params"] = [given] if isinstance(given, torch.Tensor) else list(given)
    added = [id(each[1] if isinstance(each, tuple) else each) for each in given]
    if not any(added == list(map(id, each["params"])) for each in optimizer.param_groups):
        type(optimizer).add_param_group(optimizer, group)
        return
    # A scheduler's lists have the group's entry only if the script appends it, which it will now do again.
    for scheduler in _schedulers_of(optimizer, tracked):
        for name in ("base_lrs", "max_lrs", "min_lrs", "lr_lambdas"):
            if len(entries := getattr(scheduler, name, [])) == len(optimizer.param_groups):
                entries.pop()


class Fingerprint:
    """It is computed on the device, and may be read once the device has finished that work."""

    def __init__(self, layout: Layout, exact: bool, earlier: int | None) -> None:
        self._exact, self._earlier = exact, earlier
        sums, slack = [], []
        for parameter in layout.replicated:
            values = real(layout.shard_of(parameter).detach()).flatten()
            sums.append(
                torch.stack([values[::each].sum(dtype=torch.float64) for each in STRIDES]).to(layout.device)
            )
            if parameter.requires_grad:
                units = ROUNDINGS if values.element_size() > 2 else HALF_PRECISION_ROUNDINGS
                norm = torch.linalg.vector_norm(
                    values, dtype=torch.promote_types(values.dtype, torch.float32)
                )
                slack.append(norm.double() * (units * torch.finfo(values.dtype).eps))
        numbers = torch.cat((torch.stack(sums).sum(0), torch.stack(slack).norm()[None]))
        self._bits, self._numbers = (
            each.to("cpu", non_blocking=True) for each in (layout.bit_sums(), numbers)
        )

    def read(self) -> tuple[int, Sketch]:
        checksum, (*sums, slack) = zlib.crc32(self._bits.numpy().tobytes()), self._numbers.tolist()
        return checksum, Sketch(tuple(sums), slack, self._exact, self._earlier not in (None, checksum))


class Fingerprints:
    def __init__(self, layout: Layout, every: int | None) -> None:
        self._layout, self._every = layout, every
        #: For the step in hand.
        self.taken: Fingerprint | None = None
        self._unchecked = self._skipped = self._just_skipped = False
        #: The checksum where the last loop ended, until the next step.
        self._between_loops: int | None = None
        #: The parameters' version at the latest decision, and the most that an update has added to it.
        self._version, self._update = 0, 0
        #: Casting or moving a model leaves its versions alone.
        self._forms = self._forms_now()

    def skip_step(self) -> None:
        self.taken = None

    def begin_step(self, step: int) -> None:
        periodic = self._every and (step % self._every == 0 or self._between_loops is not None)
        due = periodic or self._just_skipped
        self.taken = Fingerprint(self._layout, self._just_skipped, self._between_loops) if due else None
        if self._unchecked:
            self._update = max(self._update, self._layout.version() - self._version)

    def decided(self, skipped: bool) -> None:
        """A rank that `skipped` a pass may also skip the update, so this turns the checks on."""
        self.taken = self._between_loops = None
        self._unchecked, self._version = True, self._layout.version()
        self._just_skipped = skipped
        self._skipped |= skipped

    @property
    def was_updated(self) -> bool:
        """Whether the parameters show a whole update since the latest decision."""
        return self._layout.version() - self._version >= max(1, self._update)

    def end_loop(self) -> tuple[int, Sketch] | None:
        unchecked, self._unchecked = self._unchecked, False
        # Since its last update, the script may have loaded the best weights on rank 0, say.
        edited = 0 < self._update < self._layout.version() - self._version
        if not (unchecked and (self._every or self._skipped)) or edited or self._forms != self._forms_now():
            return None
        fingerprint = Fingerprint(self._layout, self._just_skipped, None)
        if self._layout.device.type == "cuda":
            torch.cuda.current_stream(self._layout.device).synchronize()
        self._between_loops, sketch = fingerprint.read()
        return self._between_loops, sketch

    def _forms_now(self) -> list[tuple[torch.dtype, torch.device]]:
        return [(parameter.dtype, parameter.device) for parameter in self._layout.replicated]
