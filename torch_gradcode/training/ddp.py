"""The two short ways to hook a model."""

import inspect
from typing import TYPE_CHECKING, Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..net.agreement import gather, require_same
from ..torch_internals.ddp import hooks, ignored, unwrapped
from . import adopt
from .model.layout import describe
from .options import check_for_sharding, for_all_members
from .state import GradCodeState, gradcode_hook

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh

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
        own = {name: value for name, value in options.items() if name in STATE_OPTIONS}
        if (mesh := options.get("device_mesh")) is not None and mesh.ndim == 1:
            own["process_group"] = mesh.get_group()
        state = GradCodeState(**own)
        # DDP's own check names no parameter, and lets some ranks run on into a hang.
        require_same(gather(describe(module, ignored(module)), state._open_options().group), "model")
        super().__init__(
            module, *args, **{name: value for name, value in options.items() if name in _DDP_OPTIONS}
        )
        self.gradcode = state
        _hook(self, state)


def attach(ddp: nn.Module, *, device_mesh: "DeviceMesh | None" = None, **options: Any) -> GradCodeState:
    """Hook a DDP model that a framework built, on every rank. `options` are `GradCodeState`'s.

    With `device_mesh`, the model is replicated over that dimension of a mesh, and `fully_shard` or tensor
    parallelism has spread it over the others. A rank of the job is then a whole replica.
    """
    model = unwrapped(ddp)
    if device_mesh is not None:
        return _attach_sharded(model, device_mesh, options)
    if not isinstance(model, DistributedDataParallel):
        raise TypeError(
            f"attach() needs a DistributedDataParallel model, not a {type(model).__name__}. Launch more than "
            "one process so that the framework wraps it, or use GradCodeDDP. For a sharded model, pass "
            'device_mesh=mesh["replicate"].'
        )
    if hooks(model):
        raise ValueError(
            "This model has a communication hook already, and DDP allows one. Leave the other out."
        )
    state = GradCodeState(**{"process_group": model.process_group, **options})
    _hook(model, state)
    return state


def _attach_sharded(module: nn.Module, replicate: "DeviceMesh", options: dict[str, Any]) -> GradCodeState:
    from .model import sharded  # It imports FSDP, which takes a while.

    sharded.check(module, replicate)
    check_for_sharding(options)
    model = sharded.ShardedModel(module, replicate)
    state = GradCodeState(**{**options, "process_group": replicate.get_group(), "transport": "collective"})
    state._start(model, for_all_members(state._open_options(), model.grid))
    return state


def _hook(model: DistributedDataParallel, state: GradCodeState) -> None:
    adopt.check_model(model)
    model.register_comm_hook(state, gradcode_hook)
    state._bind(model)
