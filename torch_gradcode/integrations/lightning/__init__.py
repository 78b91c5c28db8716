"""A Lightning strategy. docs/integrations.md lists what in Lightning still waits for every rank."""

from .strategy import GradCodeStrategy

__all__ = ["GradCodeStrategy"]
