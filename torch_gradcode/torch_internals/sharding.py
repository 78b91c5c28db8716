"""FSDP2 and DTensor. Importing them takes a while, so only a sharded model imports this."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import nn
from torch.distributed.tensor import DTensor, Replicate

from .names import SHARDING, find

FSDPModule: Any = find("torch.distributed.fsdp:FSDPModule", SHARDING)
for _name in ("reset_iter_state", "_get_fsdp_state"):
    find(f"torch.distributed.fsdp:FSDPModule.{_name}", SHARDING)

#: The meshes and placements of the model's parameters, each by a name that like members share.
_placements: dict[str, tuple[Any, Any]] = {}


def local(tensor: torch.Tensor) -> torch.Tensor:
    """This process's shard. Unlike `to_local`, it is the same object every time, with its own version."""
    return tensor._local_tensor if isinstance(tensor, DTensor) else tensor


def placed_like(shard: torch.Tensor, model: torch.Tensor) -> torch.Tensor:
    """The inverse of `local`, for a tensor that is spread over the mesh as `model` is."""
    return DTensor(shard, model._spec, requires_grad=False) if isinstance(model, DTensor) else shard


def remember_placements(parameters: Iterable[torch.Tensor]) -> None:
    """Let snapshots hold tensors that are spread as these are, or replicated on their meshes."""
    for mesh, own in {
        (each.device_mesh, each.placements) for each in parameters if isinstance(each, DTensor)
    }:
        for placements in (own, (Replicate(),) * mesh.ndim):
            _placements[_label(mesh, placements)] = (mesh, placements)


def describe_spread(tensor: Any) -> list[Any] | None:
    """As JSON, all that `spread_as` needs besides the shard. None if it is not spread as any parameter is."""
    name = _label(tensor.device_mesh, tensor.placements)
    return [name, list(tensor.shape), list(tensor.stride())] if name in _placements else None


def spread_as(shard: torch.Tensor, name: str, shape: list[int], strides: list[int]) -> torch.Tensor:
    return DTensor.from_local(shard, *_placements[name], shape=torch.Size(shape), stride=tuple(strides))


def _label(mesh: Any, placements: Any) -> str:
    return f"{mesh.mesh_dim_names} {tuple(mesh.shape)} {placements}"


def _managed(modules: list[nn.Module]) -> Iterator[Any]:
    """FSDP's record of each parameter. Modules that were sharded together share theirs."""
    for state in {id(state): state for state in map(FSDPModule._get_fsdp_state, modules)}.values():
        for group in state._fsdp_param_groups:
            yield from group.fsdp_params


def sharded_parameters(modules: list[nn.Module]) -> set[torch.Tensor]:
    return {each.sharded_param for each in _managed(modules)}


def unsharded_parameters(modules: list[nn.Module]) -> list[torch.Tensor]:
    """The gathered parameters, which autograd accumulates into. A module's first forward makes them."""
    return [each._unsharded_param for each in _managed(modules) if hasattr(each, "_unsharded_param")]


def forget_forwards(modules: list[nn.Module]) -> None:
    """Reset FSDP after forwards that will get no backward."""
    for module in modules:
        if FSDPModule._get_fsdp_state(module)._is_root:
            FSDPModule.reset_iter_state(module)
