"""Turns the simulated GPUs on in torchrun's workers, whose scripts know nothing of them."""

import os

if "RANK" in os.environ:
    import softgpu  # noqa: F401
