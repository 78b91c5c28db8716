"""Coded gradient aggregation for PyTorch DistributedDataParallel.

Names load on first use, so that the code analysis and the command start without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import ops as ops
    from .codes import GradientCode as GradientCode
    from .codes import load_code as load_code
    from .codes import make_code as make_code
    from .data.shards import PinnedShards as PinnedShards
    from .exchange.sharing import take_gpu as take_gpu
    from .monitor.recorder import TraceRecorder as TraceRecorder
    from .protocol.messages import GradCodeError as GradCodeError
    from .training.ddp import GradCodeDDP as GradCodeDDP
    from .training.ddp import attach as attach
    from .training.loader import CodedLoader as CodedLoader
    from .training.state import GradCodeState as GradCodeState
    from .training.state import gradcode_hook as gradcode_hook

__version__ = "0.1.0"

_HOMES = {
    "GradientCode": ".codes",
    "load_code": ".codes",
    "make_code": ".codes",
    "TraceRecorder": ".monitor.recorder",
    "GradCodeError": ".protocol.messages",
    "PinnedShards": ".data.shards",
    "take_gpu": ".exchange.sharing",
    "GradCodeDDP": ".training.ddp",
    "attach": ".training.ddp",
    "CodedLoader": ".training.loader",
    "GradCodeState": ".training.state",
    "gradcode_hook": ".training.state",
}
__all__ = [*_HOMES, "ops"]


def __getattr__(name: str) -> Any:
    if name == "ops":
        return import_module(".ops", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_HOMES[name], __name__), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
