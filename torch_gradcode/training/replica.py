"""A rank's copy of the training state: its snapshots, and its fingerprints for comparing it with others."""

import copy
import dataclasses
import logging
import weakref
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch.optim import Optimizer

from ..exchange.gradient import real
from ..protocol.messages import GradCodeError, Sketch
from ..torch_internals.tensors import version
from . import snapshot
from .layout import Layout, Packed
from .side_effects import SideEffects
from .step_info import EpochMeans, StepInfo
from .tally import Gradients

logger = logging.getLogger("torch_gradcode")

#: Each group's parameters, by their place in the model. None stands for one that is not the model's.
Grouping = list[list[int | None]]
#: Parameters that differ by this many units of rounding, in the root mean square, count as equal.
ROUNDINGS, HALF_PRECISION_ROUNDINGS = 16.0, 2.0
STRIDES = (1, 3)  # A softmax's gradient sums to zero, so one plain sum would miss it.


class Stateful(Protocol):
    def state_dict(self) -> Any: ...

    def load_state_dict(self, state_dict: Any, /) -> Any: ...


class Boundary(NamedTuple):
    """What a step changes before it is decided, as it was when the step began."""

    #: Weak, or a gradient that the loop has cleared would stay in memory. Each with its version.
    gradients: list[tuple["weakref.ref[torch.Tensor]", int] | None]
    #: Of those, for a loop that zeroes them or adds to them in place.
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
    def __init__(self, rank: int, layout: Layout, limit: int) -> None:
        self.tracked: list[Stateful] = []
        self.side_effects = SideEffects(layout)
        self.last_step: StepInfo | None = None
        self.epoch_means = EpochMeans()
        #: With restarts, from a step's beginning to its decision, as it may have to wait for a new process.
        self.boundary: Boundary | None = None
        self._rank, self._layout, self._limit = rank, layout, limit
        #: Whether any step has overwritten the gradients that it began with. None until one began with some.
        self._overwrites: bool | None = None
        #: How many objects the latest snapshot had.
        self._given: int | None = None

    def require_all_tracked(self) -> None:
        """A restarted script may come to track further objects on its way, but needs all before a step."""
        given, self._given = self._given, None
        if given not in (None, len(self.tracked)):
            raise GradCodeError(
                f"Rank {self._rank} tracks {len(self.tracked)} objects, but its snapshot has {given}. Call "
                "state.track with the same objects on every rank, and outside the loop over batches."
            )

    def mark_boundary(self) -> None:
        gradients, copies = self._layout.gradients(), None
        held = [None if g is None else (weakref.ref(g), version(g)) for g in gradients]
        if self._overwrites is not False:
            copies = [None if g is None else g.detach().clone() for g in gradients]
        self.boundary = Boundary(held, copies, self._layout.buffers.pack())

    def task_ended(self) -> None:
        if not self._overwrites and self.boundary is not None and any(self.boundary.gradients):
            self._overwrites = self.boundary.was_overwritten()

    def save(self, script: dict[str, Any], within_step: bool) -> memoryview | None:
        """None within a further gradient of a batch, and in the first step that overwrites its gradients."""
        layout, boundary = self._layout, self.boundary
        if not within_step:
            gradients, buffers = layout.gradients(), layout.buffers.pack()
        elif boundary is None or (boundary.copies is None and boundary.was_overwritten()):
            return None
        else:
            gradients = boundary.copies or [held and held[0]() for held in boundary.gradients]
            buffers = boundary.buffers
        state = {
            "model": layout.module.state_dict(),
            "gradients": gradients,
            "buffers": tuple(buffers),
            "tracked": [each.state_dict() for each in self.tracked],
            "groups": _groupings(self.tracked, layout.module),
            "shared": self.side_effects.shared(before_step=within_step),
            "last_step": self.last_step and dataclasses.asdict(self.last_step),
            "epoch_means": vars(self.epoch_means),
            "script": script,
        }
        if len(blob := snapshot.pack(state)) > self._limit:
            raise GradCodeError(
                f"The tracked state takes {len(blob):,} bytes, over the limit of {self._limit:,} for this "
                "model. Track only what the update depends on."
            )
        return blob

    def load(self, blob: memoryview, seems_at: int | None) -> None:
        """A new process, which `seems_at` some step, also lacks what the others took from the decisions."""
        layout, state = self._layout, snapshot.unpack(blob)
        self._given, last = len(state["tracked"]), state["last_step"]
        if seems_at is None:
            self.require_all_tracked()
        layout.module.load_state_dict(state["model"])
        self.epoch_means = EpochMeans(**state["epoch_means"])
        layout.set_gradients(
            [None if each is None else each.to(layout.device) for each in state["gradients"]]
        )
        data, reshaped = state["buffers"]
        layout.buffers.unpack(Packed(None if data is None else data.to(layout.device), reshaped))
        is_early = seems_at is not None and last is not None and seems_at <= last["step"]
        left_out = self._match_groups(state["groups"], is_early)
        for each, saved in zip(self.tracked, state["tracked"], strict=False):
            if not any(each is other for other in left_out):
                _load_tracked(each, saved)
        if seems_at is not None:
            self.side_effects.take_shared(state["shared"])
            self.last_step = last and StepInfo(**{**last, "step": seems_at - 1})

    def _match_groups(self, wanted: list[Grouping | None], is_early: bool) -> list[object]:
        """A script that `is_early` on its way may yet add the groups itself. Gives what waits for that."""
        model, waiting = self._layout.module, list[object]()
        own = _groupings(self.tracked, model)
        for each, has, wants in zip(self.tracked, own, wanted, strict=False):
            if isinstance(each, Optimizer) and has and wants and has != wants:
                if is_early:
                    waiting += [each, *_schedulers_of(each, self.tracked)]
                else:
                    _regroup(each, has, wants, model, self.tracked)
        return waiting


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


def _groupings(tracked: Sequence[object], model: torch.nn.Module) -> list[Grouping | None]:
    """None for whatever is no optimizer."""
    places = {parameter: at for at, parameter in enumerate(model.parameters())}
    return [
        [[places.get(parameter) for parameter in group["params"]] for group in each.param_groups]
        if isinstance(each, Optimizer)
        else None
        for each in tracked
    ]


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
            if any(places not in own for places in wanted):
                logger.warning(
                    "No snapshot holds a scheduler's functions, so an added group has the last group's "
                    "until the script adds it again. For another function, add the group between epochs."
                )
            scheduler.lr_lambdas = [
                functions[own.index(places)] if places in own else copy.copy(functions[-1])
                for places in wanted
            ]
    optimizer.param_groups[:] = groups
    vars(optimizer).setdefault("add_param_group", partial(_add_once, optimizer, tracked))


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
    """Taken on the device, and read once that has come so far."""

    def __init__(self, layout: Layout, exact: bool, earlier: int | None) -> None:
        self._exact, self._earlier = exact, earlier
        sums, slack = [], []
        for parameter in layout.replicated:
            values = real(parameter.detach()).flatten()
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
