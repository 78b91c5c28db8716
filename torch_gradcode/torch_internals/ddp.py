"""DistributedDataParallel's private parts: its hooks, its options, and taking its reducer's place.

With any hook, DDP's reducer copies every gradient into buckets of its own, and waits for all ranks to rebuild
those, to sync buffers and to find unused parameters. The stand-in only passes on what DDP's forward tells it.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, NoReturn, Protocol

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from .names import SHORTCUT, find

_FIRST_BUCKET_BYTES = find("torch.distributed:_DEFAULT_FIRST_BUCKET_BYTES")
for _name in ("Reducer._remove_autograd_hooks", "Reducer._rebuild_buckets", "Logger._get_ddp_logging_data"):
    find(f"torch.distributed:{_name}")
CAN_REPLACE_FORWARD = bool(find("torch.nn.parallel:DistributedDataParallel._run_ddp_forward", SHORTCUT))


def hooks(model: DistributedDataParallel) -> list[tuple[Any, object]]:
    """Each communication hook, with its state."""
    return vars(model).get("_comm_hooks", [])


def ignored(module: nn.Module) -> Collection[str]:
    """The parameters and buffers that DDP will leave alone, once it wraps `module`."""
    return getattr(module, "_ddp_params_and_buffers_to_ignore", ())


def unwrapped(model: nn.Module) -> nn.Module:
    """The model without torch.compile's wrapper."""
    return getattr(model, "_orig_mod", model)


def bucket_caps(model: DistributedDataParallel) -> tuple[int, int]:
    """The bytes of the first bucket and of the others, as DDP would choose them."""
    cap = model.bucket_bytes_cap
    return min(cap, _FIRST_BUCKET_BYTES) if model.bucket_bytes_cap_default else cap, cap


def check_options(model: DistributedDataParallel) -> None:
    """Refuse the options of DDP with which gradients bypass a hook."""
    if getattr(model, "_use_python_reducer", False):
        raise ValueError(
            "torch.compile's Python reducer bypasses DDP's buckets, which the hook needs. Set "
            'torch._dynamo.config.optimize_ddp to "ddp_optimizer" (the default).'
        )
    for attribute, option in (
        ("_delay_all_reduce_params", "delay_all_reduce_named_params"),
        ("mixed_precision", "mixed_precision"),
        ("skip_all_reduce_unused_params", "skip_all_reduce_unused_params"),
    ):
        if getattr(model, attribute, None):
            raise ValueError(f"DDP's {option} handles gradients outside the hook. Leave that option out.")
    if any(hasattr(parameter, "_in_backward_optimizers") for parameter in model.module.parameters()):
        raise ValueError("An optimizer in backward would step before the decision. Call optimizer.step().")


@contextlib.contextmanager
def forward_through(model: DistributedDataParallel, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Have DDP call `wrapper(real, *inputs)` where it would run the module, with the module's own hooks."""
    vars(model)["_run_ddp_forward"] = partial(wrapper, model._run_ddp_forward)
    try:
        yield
    finally:
        del vars(model)["_run_ddp_forward"]


class Watcher(Protocol):
    def forward_began(self, will_arm: bool) -> None: ...

    def arm(self) -> None: ...

    def any_forward(self) -> None: ...


class StandIn:
    """Replaces `model.reducer`, and also `model.logger`, which would keep the reducer's memory alive."""

    def __init__(self, watcher: Watcher, logging_data: object) -> None:
        self._watcher = watcher
        self._logging_data = logging_data
        #: Whether DDP has just called `prepare_for_forward`, which it does only outside `no_sync()`.
        self._starting = False

    @torch.compiler.disable
    def _rebuild_buckets(self) -> bool:
        """DDP calls this in every forward that has gradients on, also under `no_sync()`."""
        will_arm, self._starting = self._starting, False
        self._watcher.forward_began(will_arm)
        return False

    @torch.compiler.disable
    def prepare_for_forward(self) -> None:
        self._starting = True

    @torch.compiler.disable
    def prepare_for_backward(self, _: object) -> None:
        self._watcher.arm()

    def _get_ddp_logging_data(self) -> object:
        return self._logging_data

    def _set_comm_hook_name(self, _: str) -> NoReturn:
        raise RuntimeError(
            "This model has a communication hook already, and DDP allows one. Leave the other out."
        )

    @torch.compiler.disable
    def _ignore(self, *_: object) -> None:
        pass

    set_runtime_stats_and_log = set_error_and_log = _set_ddp_runtime_logging_sample_rate = _ignore
    _set_static_graph = _delay_all_reduce = _check_reducer_finalized = _ignore


def watcher_of(model: DistributedDataParallel) -> Watcher | None:
    return model.reducer._watcher if isinstance(model.reducer, StandIn) else None


def replace_reducer(model: DistributedDataParallel, watcher: Watcher) -> None:
    """It must not be called from within a hook, where the reducer holds its lock."""
    ddp: Any = model
    stand_in = StandIn(watcher, ddp.logger._get_ddp_logging_data())
    ddp.reducer._remove_autograd_hooks()
    ddp.reducer = ddp.logger = stand_in
    ddp.broadcast_buffers = False
    ddp._static_graph_delay_allreduce_enqueued = True
