"""Imported once by the process that test ranks are forked from."""

import contextlib
import gc
import importlib
from functools import cache


def load(*modules):
    """Import those that are installed, and keep them out of every rank's garbage collections."""
    gc.disable()
    for name in modules:
        with contextlib.suppress(ImportError):
            importlib.import_module(name)
    # A collection would touch, and so copy, the whole heap.
    gc.freeze()
    gc.enable()


def _use_once():
    """Each of these loads or computes more on first use."""
    import torch

    import torch_gradcode as gradcode
    from torch_gradcode.codes.catalogue import FAMILIES, parameters

    gradcode.GradCodeDDP, gradcode.CodedLoader, *map(parameters, FAMILIES)
    torch.optim.SGD([torch.zeros(1)]).step()


def _choose_codes_once():
    """The search for a code is much of a short launch. Jobs under torchrun still make it on each rank."""
    from torch_gradcode.codes import catalogue
    from torch_gradcode.codes.placement import host_numbers

    search = cache(catalogue.auto_code)

    def remembered(world_size, budget, hosts):
        return search(
            world_size, budget, tuple(host_numbers([0] * world_size if hosts is None else hosts, world_size))
        )

    catalogue.auto_code = remembered
    for world_size in range(2, 9):
        for budget in (2, 3):
            remembered(world_size, budget, None)


load("torch", "torch._dynamo", "torch.distributed.run", "torch.utils.tensorboard")
load("torch.distributed.fsdp", "torch.distributed.tensor.parallel", "torch.distributed.checkpoint")
load("pytest", "ranks", "toy", "scipy.linalg", "scipy.sparse")
_use_once()
_choose_codes_once()
gc.freeze()
