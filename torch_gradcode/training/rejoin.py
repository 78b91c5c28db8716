"""Giving and taking snapshots between steps, for ranks that fell behind the backlog."""

import logging
from collections.abc import Callable
from typing import Any, Protocol

import torch

from ..exchange.endpoint import Endpoint, GradCodeError
from ..protocol.messages import Decision, Tracked
from . import snapshot
from .itinerary import Visit
from .layout import Layout

logger = logging.getLogger("torch_gradcode")


class Stateful(Protocol):
    def state_dict(self) -> Any: ...

    def load_state_dict(self, state_dict: Any, /) -> Any: ...


def snapshot_limit(module: torch.nn.Module) -> int:
    """Room for fp32 master weights, optimizer moments and an average of a half-precision model."""
    return 32 * sum(tensor.nbytes for tensor in (*module.parameters(), *module.buffers())) + (1 << 28)


class Rejoiner:
    def __init__(self, endpoint: Endpoint, layout: Layout, skip_step: Callable[[], None]) -> None:
        #: This rank skipped a gradient, and has had no snapshot since.
        self.stale = False
        #: In a restarted script, the loop in hand if the job is past it.
        self.rehearsal: Visit | None = None
        self._endpoint = endpoint
        self._layout = layout
        self._skip_step = skip_step
        self._tracked: list[Stateful] = []
        self._visited: set[bool] = {False, True}
        #: Whether this rank gives the snapshots, has one to give, and has one to take.
        self._is_donor = self._owes = self._is_owed = False

    @property
    def tracks(self) -> bool:
        return bool(self._tracked)

    @property
    def is_new(self) -> bool:
        """Whether this is a restarted process that has yet to report a step."""
        return False

    def go_to(self, step: int) -> None:
        """The script has loaded a checkpoint."""
        endpoint = self._endpoint
        if endpoint.started and step != endpoint.step:
            raise RuntimeError(
                f"Cannot go to step {step} while training is at step {endpoint.step}. Load the state before "
                "the first step; to roll back within a run, load only the model, optimizer and loader."
            )
        endpoint.step = step

    def begin_loop(self, visit: Visit) -> dict[str, Any] | None:
        """Gives the loader's state, if it must go on from another rank's place."""
        return None

    def end_loop(self, visit: Visit) -> None:
        pass

    def known_place(self, digest: int) -> dict[str, Any] | None:
        """In a restarted script, the state of the loader with these settings that goes with the model's."""
        return None

    def track(self, objects: list[Stateful]) -> None:
        self._tracked = objects
        self._endpoint.tell(Tracked())

    def submitted(self) -> None:
        """This rank has reported a task of the step in hand."""

    def applied(self, decision: Decision, lost: bool) -> None:
        self._visited.clear()
        self.stale |= lost
        self._is_donor = decision.donor == self._endpoint.rank
        # These outlast further gradients of the same batch, between which no snapshot would be whole.
        self._owes |= self._is_donor and bool(decision.rejoin)
        self._is_owed |= self._endpoint.rank in decision.rejoin

    def between_steps(self, final: bool) -> None:
        """Every rank passes here at the same points of its loop; `final` where a loop has ended."""
        endpoint = self._endpoint
        if final in self._visited:
            return
        if (self._is_donor if final else self._owes) and not self.stale:
            self._give(final)
        # This may be the end of training, so that no later snapshot would come.
        while final and self.stale and (not endpoint.decided or endpoint.decision().repeat):
            if endpoint.decided:
                self._skip_step()
            elif not self._take(final) and not endpoint.decided:
                break
        if not final:
            self.skip_repeats(wait=False)
            self._owes = False
        self._visited.add(final)

    def skip_repeats(self, wait: bool) -> None:
        """Go on to the next batch's first step, and take the snapshot that precedes it, if one is owed.

        Without real gradients, a line search takes another number of them than on the other ranks.
        """
        endpoint = self._endpoint
        while self.stale or self._is_owed:
            if self._is_owed:
                self._is_owed = False
                self._take(final=False)
            elif (wait or endpoint.decided) and endpoint.decision().repeat:
                self._skip_step()
            else:
                break

    def _state(self) -> dict[str, Any]:
        return {
            "model": self._layout.module.state_dict(),
            "gradients": [parameter.grad for parameter in self._layout.parameters],
            "tracked": [each.state_dict() for each in self._tracked],
        }

    def _give(self, final: bool) -> None:
        self._send(self._state(), final)

    def _send(self, state: dict[str, Any], final: bool) -> None:
        blob = snapshot.pack(state)
        if len(blob) > self._endpoint.snapshot_limit:
            raise GradCodeError(
                f"The tracked state takes {len(blob):,} bytes, over the limit of "
                f"{self._endpoint.snapshot_limit:,} for this model. Track only what the update depends on."
            )
        self._endpoint.give_snapshot(blob, final)

    def _take(self, final: bool) -> bool:
        endpoint = self._endpoint
        if (taken := endpoint.take_snapshot(final)) is None:
            return False
        step, blob = taken
        while endpoint.step < step:
            self._skip_step()
        self._load(snapshot.unpack(blob))
        self.stale = False
        logger.info("Rank %d rejoined from a snapshot at step %d.", endpoint.rank, step)
        return True

    def _load(self, state: dict[str, Any]) -> None:
        if len(state["tracked"]) != len(self._tracked):
            raise GradCodeError(
                f"Rank {self._endpoint.rank} tracks {len(self._tracked)} objects, but its snapshot has "
                f"{len(state['tracked'])}. Call state.track with the same objects on every rank."
            )
        self._layout.module.load_state_dict(state["model"])
        for parameter, gradient in zip(self._layout.parameters, state["gradients"], strict=True):
            parameter.grad = None if gradient is None else gradient.to(parameter.device)
        for each, saved in zip(self._tracked, state["tracked"], strict=True):
            _load_tracked(each, saved)


def _load_tracked(tracked: Stateful, saved: Any) -> None:
    # In the step loop this may run within an optimizer's closure, and its step() holds on to these dicts.
    states = dict(tracked.state) if isinstance(tracked, torch.optim.Optimizer) else {}
    tracked.load_state_dict(saved)
    for parameter, held in states.items():
        assert isinstance(tracked, torch.optim.Optimizer)
        if isinstance(held, dict) and (loaded := tracked.state.get(parameter, held)) is not held:
            held.clear()
            held.update(loaded)
            tracked.state[parameter] = held
