"""Imported once by the process that ranks on GPUs are forked from."""

import atexit
import gc
from unittest import mock

import softgpu
import torch._dynamo
import torch.distributed.fsdp
import toy  # noqa: F401

import torch_gradcode as gradcode

gradcode.GradCodeDDP, gradcode.CodedLoader  # noqa: B018
if softgpu.active:
    # Each rank that compiles would take seconds for these. Their question would open the driver.
    with mock.patch("torch.cuda.is_available", return_value=False):
        import torch._dynamo.backends.cudagraphs
        import torch._dynamo.backends.distributed
        import torch._inductor.compile_fx
        import torch._inductor.cudagraph_trees  # noqa: F401
gc.freeze()
atexit.register(gc.unfreeze)  # Or Triton reports its frozen objects as leaks.
