"""Imported once by the process that test ranks are forked from."""

import contextlib
import gc
import importlib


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
    for world_size in range(2, 9):
        gradcode.make_code("auto", world_size)
    torch.optim.SGD([torch.zeros(1)]).step()


load("torch", "torch._dynamo", "torch.distributed.run", "torch.utils.tensorboard")
load("pytest", "ranks", "toy", "scipy.linalg", "scipy.sparse")
_use_once()
gc.freeze()
