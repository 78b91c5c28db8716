"""Puts the extension's twin, which launches on simulated GPUs, in place of the users' build."""

import importlib.util
import sys


def install(path: str) -> None:
    spec = importlib.util.spec_from_file_location("_softgpu_twin", path)
    twin = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(twin)
    sys.modules["_torch_gradcode"] = twin
    if native := sys.modules.get("torch_gradcode.ops.native"):
        native.extension, native.cpu_backend = twin, twin.cpu_backends()[0]
        native.runs_on_cuda.cache_clear()
