"""Snapshots under `supervise`: they also say where the script is, and can be given by a waiting rank."""

import dataclasses
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

from ..exchange.endpoint import Lifeline
from ..protocol.messages import Decision, Give
from ..torch_internals.tensors import version
from .itinerary import Itinerary, Numbering, Visit
from .layout import Packed
from .rejoin import Rejoiner
from .replica import Replica
from .tally import Gradients


class Boundary(NamedTuple):
    """What a step changes before it is decided, as it was when the step began."""

    #: Weak, or a gradient that the loop has cleared would stay in memory. Each with its version.
    gradients: list[tuple["weakref.ref[torch.Tensor]", int] | None]
    #: Of those, for a loop that zeroes them or adds to them in place.
    copies: Gradients | None
    buffers: Packed
    numbers: dict[str, int]

    def was_overwritten(self) -> bool:
        return any(
            held is not None and (gradient := held[0]()) is not None and version(gradient) != held[1]
            for held in self.gradients
        )


class Donor(Rejoiner):
    _endpoint: Lifeline

    def __init__(self, replica: Replica) -> None:
        super().__init__(replica.endpoint, replica.layout, replica.skip_step)
        self.itinerary = Itinerary()
        self.numbering = Numbering()
        #: Whether the script waits for other ranks outside all loops, or within one.
        self.resting: bool | None = None
        self._replica = replica
        self._boundary: Boundary | None = None
        self._answered: Give | None = None
        #: Whether any step has overwritten the gradients that it began with. None until one began with some.
        self._overwrites: bool | None = None
        self._endpoint.is_stale = lambda: self.stale or self._is_owed
        self._endpoint.errand = self._errand

    def begin_loop(self, visit: Visit) -> dict[str, Any] | None:
        self._boundary = None
        self.itinerary.begin(visit, self._endpoint.step)
        return None

    def end_loop(self, visit: Visit) -> None:
        self._boundary = None
        self.itinerary.end(visit, self._endpoint.step, self.numbering)

    def submitted(self) -> None:
        if not self._overwrites and self._boundary is not None and any(self._boundary.gradients):
            self._overwrites = self._boundary.was_overwritten()

    def applied(self, decision: Decision, lost: bool) -> None:
        self._boundary = None
        self.numbering.leap(decision.step + 1, loop_ended=False)
        super().applied(decision, lost)

    def between_steps(self, final: bool) -> None:
        super().between_steps(final)
        if final or self.stale:
            return
        gradients, copies = self._layout.gradients(), None
        held = [None if g is None else (weakref.ref(g), version(g)) for g in gradients]
        if self._overwrites is not False:
            copies = [None if g is None else g.detach().clone() for g in gradients]
        self._boundary = Boundary(held, copies, self._layout.buffers.pack(), self.numbering.saved())
        if self._due() is not None:
            self._give(final=False)

    def _give(self, final: bool, within_step: bool = False) -> None:
        if not final and self._due() is not None:
            self._endpoint.request = None
        self._send(self._state(within_step), final)

    def _state(self, within_step: bool = False) -> dict[str, Any]:
        state, boundary, last = super()._state(), self._boundary, self._replica.last_step
        if boundary is not None:
            state["gradients"] = boundary.copies or [held and held[0]() for held in boundary.gradients]
        state["buffers"] = tuple(self._layout.buffers.pack() if boundary is None else boundary.buffers)
        state["shared"] = self._replica.side_effects.shared(before_step=within_step)
        state["script"] = {
            "loops": self.itinerary.saved(),
            "numbers": self.numbering.saved() if boundary is None else boundary.numbers,
            "resting": bool(self.resting),
            "allotment": tuple(self._endpoint.allotment),
            "last_step": last and dataclasses.asdict(last),
        }
        return state

    def _load(self, state: dict[str, Any]) -> None:
        super()._load(state)
        data, reshaped = state["buffers"]
        self._layout.buffers.unpack(Packed(None if data is None else data.to(self._layout.device), reshaped))

    def _due(self) -> Give | None:
        request = self._endpoint.request
        return request if request is not None and request.step <= self._endpoint.step else None

    def _errand(self) -> Callable[[], None] | None:
        """While this rank waits, a rank that it waits for may be waiting for its state."""
        request = self._due()
        if request is None or request is self._answered or self.stale or self.resting is False:
            return None
        if not (self.resting or request.at_once):
            return None
        self._answered = request
        if self.resting:
            return partial(self._give, True)
        if self._remembers_boundary():
            return partial(self._give, False, within_step=True)
        return self._endpoint.decline

    def _remembers_boundary(self) -> bool:
        """Not within a further gradient of a batch, nor in the first step that overwrites its gradients."""
        boundary = self._boundary
        return boundary is not None and (boundary.copies is not None or not boundary.was_overwritten())
