"""The fused weighted combine.

`backend`, `combine_into` and `gather_into` are for the rest of the package and are not public.
"""

from .contiguous import combine_into as combine_into
from .dispatcher import weighted_combine
from .gather import gather_into as gather_into
from .native import backend as backend

__all__ = ["weighted_combine"]
