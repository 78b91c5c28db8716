"""A rank's copy of the training state, and how a snapshot is taken from it and loaded into it."""

import weakref
from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch.optim import Optimizer

from ...protocol.messages import Decision, GradCodeError
from ...torch_internals.tensors import version
from . import snapshot
from .buffers import Packed
from .counts import Counts
from .generators import Generators
from .layout import Gradients, Layout
from .param_groups import groupings, regroup, require_functions, schedulers_of
from .step_info import StepLog
from .tracking import Stateful, Tracked


class Boundary(NamedTuple):
    """What a step's passes change, as it was when the step began.

    A step may have to wait for a new process, and this rank then gives it a snapshot from within that step.
    """

    #: Each gradient with its version. A strong reference would keep a cleared gradient in memory.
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
        #: It is kept only under the supervisor, from a step's beginning to its decision.
        self._boundary: Boundary | None = None
        self._rank, self._layout = rank, layout
        #: Whether any step has overwritten the gradients that it began with. None until one began with some.
        self._overwrites: bool | None = None
        #: How many objects of `state.track` the latest loaded snapshot had, until that has been checked.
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
        """Learn whether the loop overwrites its gradients. If it does not, later steps need no copy."""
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
            "buffers": buffers,
            "tracked": {name: each.state_dict() for name, each in tracked.items()},
            "groups": groupings(tracked, layout.module),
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
        """Load all but the tracked objects that are `spared`.

        `is_early` is true before the job's loop, where a new process may yet add parameter groups. An
        optimizer whose groups differ is then left as it is, and so are its schedulers.
        """
        layout, saved = self._layout, state["tracked"]
        self._given = sum(name.isdigit() for name in saved)
        if not is_new:
            self.require_all_tracked()
        layout.module.load_state_dict(state["model"])
        self._log.load_snapshot(state, is_new)
        layout.set_gradients(
            [None if each is None else each.to(layout.device) for each in state["gradients"]]
        )
        layout.buffers.unpack(Packed(*state["buffers"]))
        tracked = {name: each for name, each in self.tracked.by_name().items() if name in saved}
        objects, affected = list(tracked.values()), list[Any]()
        for name, has in groupings(tracked, layout.module).items():
            optimizer, wanted = tracked[name], state["groups"][name]
            if isinstance(optimizer, Optimizer) and has != wanted:
                affected += [optimizer, *schedulers_of(optimizer, objects)]
                if not is_early:
                    regroup(optimizer, has, wanted, layout.module, objects)
        for name, each in tracked.items():
            if name not in spared and not (is_early and any(each is other for other in affected)):
                _load_tracked(each, saved[name])
        for each in () if is_early else affected:
            require_functions(each)
        if is_new:
            self.generators.take_shared(state["shared"], state["unlike"])
            self.counts.write(state["counts"])


def _load_tracked(tracked: Stateful, saved: Any) -> None:
    # This may run within an optimizer's closure. Its step() then holds each parameter's dict of state, which
    # load_state_dict would replace. So the loaded values are moved into the old dicts.
    states = dict(tracked.state) if isinstance(tracked, Optimizer) else {}
    tracked.load_state_dict(saved)
    for parameter, held in states.items():
        assert isinstance(tracked, Optimizer)
        if isinstance(held, dict) and (loaded := tracked.state.get(parameter, held)) is not held:
            held.clear()
            held.update(loaded)
            tracked.state[parameter] = held
