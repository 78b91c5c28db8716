"""Imported once by the process that ranks on GPUs are forked from."""

import atexit
import gc

import torch._dynamo  # noqa: F401
import toy  # noqa: F401

import torch_gradcode as gradcode

gradcode.GradCodeDDP, gradcode.CodedLoader  # noqa: B018
gc.freeze()
atexit.register(gc.unfreeze)  # Or Triton reports its frozen objects as leaks.
