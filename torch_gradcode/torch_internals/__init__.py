"""Every private name of torch that the package uses, and every difference between torch's versions.

tests/torch_internals has a test of what each is relied on for.
"""

# Each module looks its private names up as it is imported, so `names.lacking` then knows them all.
from . import autograd, ddp, dispatch, groups, loaders, operations, restarts, tensors  # noqa: F401
