"""Where autograd is, and a call at a backward's end. DDP's own reducer uses the same, from C++."""

import operator
from collections.abc import Callable
from typing import Any

import torch

from .names import find

#: Calls its argument when the backward in hand ends, and drops it uncalled if that raises.
at_end_of_backward = find("torch.autograd:Variable._execution_engine.queue_callback")
#: The node whose backward is running. At the end of a backward, it is None unless that was a nested one.
current_node = find("torch._C:_current_autograd_node")
_task = find("torch._C:_current_graph_task_id")

#: A decorator that keeps torch.compile out of one function, but not out of those that it calls. Unlike
#: `torch.compiler.disable`, it adds nothing to a call, which matters in a hook that runs for every parameter.
not_compiled = find("torch._dynamo.decorators:skip")

find("torch:Tensor._post_accumulate_grad_hooks")
#: A parameter's hooks that follow its accumulation, and so may run an optimizer within the backward.
gradient_hooks: Callable[[torch.Tensor], Any] = operator.attrgetter("_post_accumulate_grad_hooks")


def in_backward() -> bool:
    return bool(_task() != -1)
