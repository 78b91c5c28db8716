"""Finding the DDP model that a state is registered on, and refusing what cannot work."""

import gc
from typing import NoReturn, TypeVar

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..torch_internals.ddp import check_options, hooks, watcher_of

T = TypeVar("T")


def instances(kind: type[T]) -> list[T]:
    """All live objects of a class. It takes a moment, so this is for once in a run."""
    return [each for each in gc.get_objects() if issubclass(type(each), kind)]


def find_model(state: object) -> DistributedDataParallel | None:
    """The model that `state` was registered on. DDP tells a hook nothing of its model."""
    for model in instances(DistributedDataParallel):
        if any(registered is state for _, registered in hooks(model)):
            return model
    return None


def check_module(module: nn.Module) -> None:
    for name, layer in module.named_modules():
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.sparse and layer.weight.requires_grad:
            raise ValueError(
                f"The layer {name!r} has sparse gradients, which are not coded. Use sparse=False."
            )
    devices = {parameter.device for parameter in module.parameters() if parameter.requires_grad}
    if len(devices) > 1 or any(device.type not in ("cpu", "cuda") for device in devices):
        raise ValueError(
            f"The parameters are on {', '.join(sorted(map(str, devices)))}. Put each rank's model on one CPU "
            "or CUDA device."
        )


def check_model(model: DistributedDataParallel) -> None:
    check_module(model.module)
    check_options(model)


def _refuse_join(**_: object) -> NoReturn:
    """Models that were saved whole refer to this by its name."""
    raise RuntimeError(
        "join() shadows all-reduces that the coded hook does not make. Remove it, and loop over "
        "state.steps(loader) or a CodedLoader: both give every rank the same steps, also on uneven data."
    )


@torch.compiler.disable
def _before_forward(model: DistributedDataParallel, _: object) -> None:
    """Models that were saved whole refer to this by its name too. A loaded one has no watcher."""
    if (watcher := watcher_of(model)) is not None:
        watcher.any_forward()


def completed(tensor: torch.Tensor) -> torch.futures.Future[torch.Tensor]:
    future: torch.futures.Future[torch.Tensor] = torch.futures.Future(
        devices=[tensor.device] if tensor.is_cuda else None
    )
    future.set_result(tensor)
    return future
