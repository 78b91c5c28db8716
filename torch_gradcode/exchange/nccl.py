"""An NCCL communicator that can be aborted at any moment, also while it forms or connects.

Torch's backends cannot be: they wait for their peers within one call, and NCCL forbids an abort during a
call. This communicator follows the recipe in NCCL's guide. It is non-blocking, so that the caller does its
waiting between calls, where an abort is allowed.
"""

import ctypes
import re
import threading
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_uint, c_void_p
from typing import Any

import torch

from ..ops import native
from ..torch_internals.libraries import address, function

# From nccl.h.
_SUCCESS, _IN_PROGRESS, _SUM = 0, 7, 0
_DTYPES = {torch.uint8: 1, torch.float16: 6, torch.float32: 7, torch.float64: 8, torch.bfloat16: 9}
_REFUSED = -1  # From csrc/gate.h.
_ARGUMENTS = 7


class _UniqueId(ctypes.Structure):
    _fields_ = (("internal", ctypes.c_ubyte * 128),)


class _Config(ctypes.Structure):
    """`ncclConfig_t` of version 2.14. Later versions read its size and version, and fill in the rest."""

    _fields_ = (("size", c_size_t), ("magic", c_uint), ("version", c_uint), ("blocking", c_int))


def unique_id() -> bytes:
    """The name of a new communicator. One member makes it, and passes it to the others."""
    made = _UniqueId()
    _check(function("ncclGetUniqueId", POINTER(_UniqueId))(byref(made)))
    return bytes(made)


def is_out_of_memory(error: Exception) -> bool:
    """Whether NCCL ran out of memory. This also reads the errors of torch's backends, which quote NCCL."""
    return bool(re.search(r"out of memory|Failed to CUDA [mc]alloc", str(error)))


class Communicator:
    """A communicator on the current device. After its creation and each operation, wait for `is_ready`."""

    def __init__(self, name: bytes, size: int, rank: int, device: torch.device) -> None:
        handle, config = c_void_p(), _Config(ctypes.sizeof(_Config), 0xCAFEBEEF, 21400, 0)
        create = function("ncclCommInitRankConfig", POINTER(c_void_p), c_int, _UniqueId, c_int, c_void_p)
        result = create(byref(handle), size, _UniqueId.from_buffer_copy(name), rank, byref(config))
        if not handle.value:
            raise _error(result)
        self._handle = handle.value  # If the creation has failed already, `is_ready` will raise.
        kind = getattr(native.extension, "Gate", PythonGate)
        self.gate = kind(self._handle, address("ncclCommAbort"), address("cudaSetDevice"), device.index)

    def is_ready(self) -> bool:
        """Whether the last call's work is on its stream. Raises if the communicator has failed."""
        state = c_int()
        self._call("ncclCommGetAsyncError", self._handle, ctypes.addressof(state))
        return _check(state.value) == _SUCCESS

    def all_reduce(self, tensor: torch.Tensor, stream: torch.cuda.Stream) -> None:
        self._in_place("ncclAllReduce", tensor, _SUM, stream)

    def broadcast(self, tensor: torch.Tensor, root: int, stream: torch.cuda.Stream) -> None:
        self._in_place("ncclBroadcast", tensor, root, stream)

    def _in_place(self, name: str, tensor: torch.Tensor, option: int, stream: torch.cuda.Stream) -> None:
        data, dtype = tensor.data_ptr(), _DTYPES[tensor.dtype]
        self._call(name, data, data, tensor.numel(), dtype, option, self._handle, stream.cuda_stream)

    def _call(self, name: str, *arguments: int) -> None:
        _check(self.gate.call(address(name), (*arguments, *[0] * (_ARGUMENTS - len(arguments)))))


class PythonGate:
    """Keeps NCCL calls and the abort apart, like csrc/gate.h, for an install without the extension.

    It cannot abort while another thread holds the GIL, so it ignores heartbeats.
    """

    def __init__(self, communicator: int, abort: int, set_device: int, device: int) -> None:
        self._calling, self._closed = threading.Lock(), threading.Event()

        def run() -> None:
            _invoke(set_device, (device,))
            self._closed.wait()
            with self._calling:
                pass
            _invoke(abort, (communicator,))

        self._thread = threading.Thread(target=run, name="gradcode-abort", daemon=True)
        self._thread.start()

    def call(self, target: int, arguments: tuple[int, ...]) -> int:
        with self._calling:
            return _REFUSED if self._closed.is_set() else _invoke(target, arguments)

    def close(self) -> None:
        self._closed.set()

    def await_abort(self, seconds: float) -> bool:
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def set_busy(self, busy: bool) -> None:
        pass

    def heartbeat(self, seconds: float) -> None:
        pass


def _invoke(target: int, arguments: tuple[int, ...]) -> Any:
    return ctypes.CFUNCTYPE(c_int, *[c_void_p] * len(arguments))(target)(*arguments)


def _check(result: int) -> int:
    if result not in (_SUCCESS, _IN_PROGRESS):
        raise _error(result)
    return result


def _error(result: int) -> RuntimeError:
    if result == _REFUSED:
        return RuntimeError("it was aborted, as a call that held the GIL kept this rank from answering")
    kind = function("ncclGetErrorString", c_int, result=c_char_p)(result).decode()
    detail = function("ncclGetLastError", c_void_p, result=c_char_p)(None).decode(errors="replace")
    return RuntimeError(f"NCCL reports: {kind.partition(' (')[0]}. {detail}".rstrip(" ."))
