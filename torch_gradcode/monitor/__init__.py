"""What the coordinator's rank shows of a run: warnings, a summary, TensorBoard curves and a trace."""

from .monitor import Memory, Monitor

__all__ = ["Memory", "Monitor"]
