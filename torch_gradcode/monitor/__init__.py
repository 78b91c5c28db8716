"""What rank 0 shows of a run: warnings, a summary, TensorBoard curves and a trace."""

from .deferred import DeferredMonitor
from .monitor import Monitor

__all__ = ["DeferredMonitor", "Monitor"]
