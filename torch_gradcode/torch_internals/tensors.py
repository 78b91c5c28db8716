"""Tensors, modules and batches. None of these has a public counterpart in all supported versions."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from .names import find

find("torch:Tensor._version")
#: Counts a tensor's changes in place, which shows without a look at its values that a script has touched it.
version: Callable[[torch.Tensor], int] = operator.attrgetter("_version")

#: Autograd does not know that a view made within this is one. It has its own version, and detaches in place.
untracked_views = find("torch._C:_AutoDispatchBelowADInplaceOrView")

#: One launch for a list of tensors.
add_each, scale_each, copy_each = (find(f"torch:_foreach_{name}_") for name in ("add", "mul", "copy"))

#: A batch or an output of any structure, as its leaves.
tree_flatten, tree_unflatten, tree_leaves, tree_map_only = (
    find(f"torch.utils._pytree:tree_{name}") for name in ("flatten", "unflatten", "leaves", "map_only")
)

#: What a DataLoader does to a batch for `pin_memory=True`.
pin_memory = find("torch.utils.data._utils.pin_memory:pin_memory")
#: Carries a worker's error and its traceback to the main process, as a DataLoader does.
WorkerError = find("torch._utils:ExceptionWrapper")

#: The bases of all BatchNorm layers, and of all layers with running statistics.
BatchNorm, Norm = (find(f"torch.nn.modules.batchnorm:{name}") for name in ("_BatchNorm", "_NormBase"))

#: A module's own dicts. The public iterators are slow, and leave out a buffer that is None.
own_buffers: Callable[[nn.Module], dict[str, Any]] = operator.attrgetter("_buffers")
transient_buffers: Callable[[nn.Module], set[str]] = operator.attrgetter("_non_persistent_buffers_set")
own_children: Callable[[nn.Module], dict[str, Any]] = operator.attrgetter("_modules")
forward_hooks: Callable[[nn.Module], dict[int, Any]] = operator.attrgetter("_forward_hooks")
