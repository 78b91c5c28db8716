"""The two short ways to hook a model."""

import inspect
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..net.agreement import gather, require_same
from ..torch_internals.ddp import hooks, ignored, unwrapped
from . import adopt
from .model.layout import describe
from .state import GradCodeState, gradcode_hook

STATE_OPTIONS = frozenset(inspect.signature(GradCodeState).parameters)
_DDP_OPTIONS = frozenset(inspect.signature(DistributedDataParallel).parameters)


class GradCodeDDP(DistributedDataParallel):
    """DistributedDataParallel with the coded hook. It takes DDP's options and `GradCodeState`'s."""

    def __init__(self, module: nn.Module, *args: Any, **options: Any) -> None:
        if unknown := sorted(options.keys() - STATE_OPTIONS - _DDP_OPTIONS):
            raise TypeError(
                f"GradCodeDDP has no option {unknown[0]!r}. It takes DistributedDataParallel's options, and "
                f"{', '.join(sorted(STATE_OPTIONS))}."
            )
        adopt.check_module(module)
        state = GradCodeState(**{name: value for name, value in options.items() if name in STATE_OPTIONS})
        # DDP's own check names no parameter, and lets some ranks run on into a hang.
        own = describe(module, ignored(module))
        require_same(gather(own, state._open_options().group), "model")
        super().__init__(
            module, *args, **{name: value for name, value in options.items() if name in _DDP_OPTIONS}
        )
        self.gradcode = state
        _hook(self, state)


def attach(ddp: nn.Module, **options: Any) -> GradCodeState:
    """Hook a DDP model that a framework built, on every rank. `options` are `GradCodeState`'s."""
    model = unwrapped(ddp)
    if not isinstance(model, DistributedDataParallel):
        raise TypeError(
            f"attach() needs a DistributedDataParallel model, not a {type(model).__name__}. Launch more than "
            "one process so that the framework wraps it, or use GradCodeDDP."
        )
    if hooks(model):
        raise ValueError(
            "This model has a communication hook already, and DDP allows one. Leave the other out."
        )
    state = GradCodeState(**{"process_group": model.process_group, **options})
    _hook(model, state)
    return state


def _hook(model: DistributedDataParallel, state: GradCodeState) -> None:
    adopt.check_model(model)
    model.register_comm_hook(state, gradcode_hook)
    state._bind(model)
