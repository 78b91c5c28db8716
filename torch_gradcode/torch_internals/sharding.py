"""FSDP2 and DTensor. Importing them takes a while, so only a sharded model imports this."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.distributed.tensor import DTensor

from .names import SHARDING, find

FSDPModule: Any = find("torch.distributed.fsdp:FSDPModule", SHARDING)
for _name in ("reset_iter_state", "_get_fsdp_state"):
    find(f"torch.distributed.fsdp:FSDPModule.{_name}", SHARDING)


def local(tensor: torch.Tensor) -> torch.Tensor:
    """This process's shard. Unlike `to_local`, it is the same object every time, with its own version."""
    return tensor._local_tensor if isinstance(tensor, DTensor) else tensor


def placed_like(shard: torch.Tensor, model: torch.Tensor) -> torch.Tensor:
    """The inverse of `local`, for a tensor that is spread over the mesh as `model` is."""
    return DTensor(shard, model._spec, requires_grad=False) if isinstance(model, DTensor) else shard


def _managed(modules: list[nn.Module]) -> Iterator[Any]:
    """FSDP's record of each parameter. Modules that were sharded together share theirs."""
    for state in {id(state): state for state in map(FSDPModule._get_fsdp_state, modules)}.values():
        for group in state._fsdp_param_groups:
            yield from group.fsdp_params


def sharded_parameters(modules: list[nn.Module]) -> set[torch.Tensor]:
    return {each.sharded_param for each in _managed(modules)}


def unsharded_parameters(modules: list[nn.Module]) -> list[torch.Tensor]:
    """Those that autograd accumulates into before the reduce-scatter. Each is made by its first forward."""
    return [each._unsharded_param for each in _managed(modules) if hasattr(each, "_unsharded_param")]


def forget_forwards(modules: list[nn.Module]) -> None:
    """After forwards that will get no backward."""
    for module in modules:
        if FSDPModule._get_fsdp_state(module)._is_root:
            FSDPModule.reset_iter_state(module)
