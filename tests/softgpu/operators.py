"""Runs torch's CUDA operators with its CPU kernels, on the same memory, in their stream's order."""

import ctypes
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.utils._pytree import tree_leaves

from . import graphs

_runtime = ctypes.CDLL(None)
_library = torch.library.Library("aten", "IMPL")
# These launch no kernel, so torch's own CUDA code runs.
_NATIVE = {
    *("empty", "empty_strided", "resize_", "set_", "record_stream", "is_set_to", "_local_scalar_dense"),
    *("as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex", "is_pinned"),
}
calls = 0


def current_stream() -> ctypes.c_void_p:
    return ctypes.c_void_p(torch._C._cuda_getCurrentRawStream(torch._C._cuda_getDevice()))


def _alias(tensor: torch.Tensor) -> torch.Tensor:
    if not tensor.numel():
        return torch.empty(tensor.shape, dtype=tensor.dtype)
    storage = tensor.untyped_storage()
    host = torch._C._construct_storage_from_data_pointer(
        storage.data_ptr(), torch.device("cpu"), storage.nbytes()
    )
    alias = torch.empty(0, dtype=tensor.dtype).set_(
        host, tensor.storage_offset(), tensor.shape, tensor.stride()
    )
    return alias.conj() if tensor.is_conj() else alias


def _map(function: Callable, value: Any) -> Any:
    """As torch's `tree_map`, which takes longer than most operators."""
    if isinstance(value, dict):
        return {key: _map(function, each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)([_map(function, each) for each in value])
    return function(value)


def _on_cpu(operator: Callable, args: tuple, kwargs: dict) -> Any:
    global calls
    calls += 1
    owners, devices, targets = {}, set(), {}

    def down(value: Any) -> Any:
        if isinstance(value, torch.Tensor) and value.is_cuda:
            devices.add(value.device)
            alias = _alias(value)
            owners[id(alias)] = (alias, value)
            return alias
        if isinstance(value, torch.device):
            return torch.device("cpu")
        return None if isinstance(value, torch.Generator) else value

    def up(value: Any) -> Any:
        if not isinstance(value, torch.Tensor):
            return value
        if id(value) not in owners:
            result = torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device=device)
        elif (result := owners[id(value)][1]).shape == value.shape:
            return result
        else:
            result.resize_(value.shape)
        targets[id(value)] = target = _alias(result)
        if graph is not None:
            graph.keep(target)
        target.copy_(value)
        return result

    args, kwargs = _map(down, (args, kwargs))
    if len(devices) > 1:
        raise RuntimeError(f"{operator} got tensors on {devices}")
    device = devices.pop() if devices else torch.device("cuda", torch.cuda.current_device())
    with torch.cuda.device(device):
        _runtime.softgpu_drain(current_stream())
        if (graph := graphs.being_captured(current_stream())) is None:
            return _map(up, operator(*args, **kwargs))
        call = partial(operator, *args, **kwargs)
        values = graph.try_out(call, [alias for alias, _ in owners.values()])
        results = _map(up, values)
        graph.add(call, [targets.get(id(each)) for each in tree_leaves(values)])
        return results


def _copy(target: torch.Tensor, source: torch.Tensor, non_blocking: bool = False) -> torch.Tensor:
    copy = torch.ops.aten.copy_.default
    if (
        target.dtype == source.dtype
        and target.shape == source.shape
        and target.is_contiguous()
        and source.is_contiguous()
        and (target.device != source.device or graphs.being_captured(current_stream()) is None)
    ):
        return copy._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, target, source, non_blocking)
    if target.device != source.device:  # Convert on the host, so that the transfer itself is counted.
        flat = torch.empty(source.shape, dtype=source.dtype, device=target.device).copy_(source.contiguous())
        return target.copy_(flat)
    return _on_cpu(copy, (target, source), {})


def install() -> None:
    graphs.install()
    # These have no kernels for the CPU.
    torch.backends.cudnn.enabled = False
    for attention in ("flash", "mem_efficient", "cudnn"):
        getattr(torch.backends.cuda, f"enable_{attention}_sdp")(False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _library.impl("copy_", _copy, "CUDA")
        for full in torch._C._dispatch_get_registrations_for_dispatch_key("CUDA"):
            namespace, _, name = full.partition("::")
            base, _, overload = name.partition(".")
            if namespace == "aten" and base not in _NATIVE and base != "copy_":
                operator = getattr(getattr(torch.ops.aten, base), overload or "default")
                _library.impl(name, lambda *a, _operator=operator, **k: _on_cpu(_operator, a, k), "CUDA")
