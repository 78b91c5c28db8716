"""python -m softgpu ARGS: run `python ARGS` on simulated GPUs. Outside torchrun, scripts import softgpu."""

import os
import sys

from .build import HERE, environment

variables = environment()
variables["PYTHONPATH"] += f"{os.pathsep}{HERE / 'site'}"
os.execve(sys.executable, [sys.executable, *sys.argv[1:]], os.environ | variables)
