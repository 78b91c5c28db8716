"""python -m softgpu ARGS: run `python ARGS` on simulated GPUs. Its scripts must import softgpu."""

import os
import sys

from .build import environment

os.execve(sys.executable, [sys.executable, *sys.argv[1:]], os.environ | environment())
