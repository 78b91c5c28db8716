"""Letting a restarted script make its groups and wrap its model, although the others did so long ago."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch.distributed import distributed_c10d as c10d

from .groups import variable
from .names import RESTARTS, explain, find, lacking
from .patching import replace

#: `ProcessGroup`'s collectives, under the names of all versions. Each writes to its first argument.
COLLECTIVES = [
    name
    for name in """allreduce allreduce_coalesced broadcast reduce allgather allgather_coalesced
    _allgather_base all_gather_single all_gather_single_coalesced allgather_into_tensor_coalesced gather
    gather_single scatter reduce_scatter _reduce_scatter_base reduce_scatter_single
    reduce_scatter_single_coalesced reduce_scatter_tensor_coalesced alltoall alltoall_base all_to_all_single
    barrier monitored_barrier""".split()  # noqa: SIM905
    if hasattr(dist.ProcessGroup, name)
]
POINT_TO_POINT = ["send", "recv", "recv_anysource"]
#: DDP's own checks and broadcasts, which call their collectives from C++.
DDP_SET_UP = [
    name
    for name in ("_verify_params_across_processes", "_broadcast_coalesced")
    if find(f"torch.distributed:{name}", RESTARTS)
]
#: Turns a future into the `Work` that a collective returns.
work_from = find("torch._C._distributed_c10d:_create_work_from_future", RESTARTS)
_operators = find("torch._C:_dispatch_get_all_op_names", RESTARTS)
_MAKER = "_new_process_group_helper"
find(f"torch.distributed.distributed_c10d:{_MAKER}", RESTARTS)


def obstacle() -> str | None:
    """Why no worker can be restarted on this torch."""
    if torch.__version__ < "2.8":
        return "a new process can make its process group without the others only from torch 2.8 on"
    names = lacking().get(RESTARTS)
    return explain("a restart", names).rstrip(".") if names else None


def trap_collectives(
    refuse: Callable[..., NoReturn], spares: Callable[[dist.ProcessGroup], bool] | None = None
) -> torch.library.Library:
    """While the result lives, `refuse(name, ...)` is called for any collective, also one from C++.

    Those on a group that it `spares` run as ever.
    """

    def check(name: str, keys: Any, *args: Any, **kwargs: Any) -> Any:
        operator = getattr(torch.ops.c10d, name.removeprefix("c10d::")).default
        group = next(each for each in args if isinstance(each, torch.ScriptObject))
        if spares is not None and not spares(dist.ProcessGroup.unbox(group)):
            refuse(name)
        return operator.redispatch(keys.remove(torch.DispatchKey.BackendSelect), *args, **kwargs)

    trap = torch.library.Library("c10d", "IMPL")
    for name in _operators():
        if name.startswith("c10d::") and "check_for_nan" not in name:
            kernel = partial(refuse if spares is None else check, name)
            trap.impl(name.removeprefix("c10d::"), kernel, "BackendSelect", with_keyset=spares is not None)
    return trap


def meet_through(rendezvous: Callable[..., Any]) -> None:
    replace(c10d, "rendezvous", rendezvous)


def connect_no_new_group(when: Callable[[], bool]) -> None:
    """While `when()` is true, making a group waits for no member. Such a group connects on its first use."""

    def make(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if not when():
            return original(*args, **kwargs)
        bound = inspect.signature(original).bind(*args, **kwargs)
        given = bound.arguments
        given["device_id"] = None  # With one, NCCL would connect at once.
        if dist.is_initialized():
            dist.group.WORLD.bound_device_id = None  # type: ignore[union-attr]  # Or it would be split from that.
        # From 2.15 on, NCCL connects at once even without a device.
        if "nccl" in str(dist.BackendConfig(given["backend"])) and hasattr(c10d, "ProcessGroupNCCL2"):
            options: Any = copy.copy(given.get("backend_options")) or dist.ProcessGroupNCCL.Options()
            if hasattr(options, "lazy_init"):
                options.lazy_init, given["backend_options"] = True, options
        with variable("TORCH_GLOO_LAZY_INIT", "1"):
            return original(*bound.args, **bound.kwargs)

    replace(c10d, _MAKER, make)
