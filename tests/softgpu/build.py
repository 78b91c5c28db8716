"""Builds the simulator and the extension's twin, once for each content, in the user's cache."""

import fcntl
import hashlib
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import torch

HERE = Path(__file__).resolve().parent
CSRC = HERE.parents[1] / "csrc"
# The real runtime still loads, after libsoftgpu.so, for the symbols that are never called.
LIBRARIES = {
    "libsoftgpu.so": [HERE / f"{name}.cpp" for name in ("runtime", "context", "graphs", "launch", "nccl")],
    "libcuda.so.1": [HERE / "driver.cpp"],
    "twin.so": [*sorted(CSRC.glob("*.cpp")), HERE / "kernels.cpp"],
}
TWIN_FLAGS = ["-ffp-contract=off", "-fvisibility=hidden", "-DGRADCODE_WITH_CUDA"]
# A name of its own lets the twin load beside the users' build.
TWIN_FLAGS += ["-D_torch_gradcode=_softgpu_twin"]


class Unavailable(Exception):
    """This machine lacks something that the simulator needs."""


def environment() -> dict[str, str]:
    """The variables with which a new process has simulated GPUs. Raises Unavailable."""
    folder = _built()
    paths = [str(HERE.parent), str(CSRC.parent), os.environ.get("PYTHONPATH")]
    return {
        "LD_PRELOAD": f"{folder}/libsoftgpu.so {folder}/libcuda.so.1",
        "SOFTGPU_TWIN": f"{folder}/twin.so",
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
    }


@cache
def _built() -> Path:
    if sys.platform != "linux" or not (torch.version.cuda or "").startswith("13."):
        raise Unavailable(f"they need Linux and a CUDA 13 build of torch, not {torch.__version__}")
    if not shutil.which("g++"):
        raise Unavailable("they need g++")
    includes = _includes()
    sources = sorted([*CSRC.iterdir(), *HERE.glob("*.cpp"), *HERE.glob("*.h"), HERE / "build.py"])
    digest = hashlib.sha256(repr([includes, sys.version, torch.__version__]).encode())
    for source in sources:
        digest.update(source.read_bytes())
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torch-gradcode", "softgpu")
    root.mkdir(parents=True, exist_ok=True)
    folder = root / digest.hexdigest()[:16]
    with open(folder.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            with tempfile.TemporaryDirectory(dir=root) as scratch:
                _compile(Path(scratch), includes).rename(folder)
    return folder


def _includes() -> list[str]:
    homes = [os.environ.get("CUDA_HOME"), "/usr/local/cuda"]
    nvcc = next(filter(None, map(shutil.which, ["nvcc", *(f"{h}/bin/nvcc" for h in homes if h)])), None)
    if not nvcc or "release 13." not in subprocess.check_output([nvcc, "--version"], text=True):
        raise Unavailable("they need nvcc 13, for its headers")
    # nvcc's own path does not tell where they are, as it may be a wrapper.
    plan = subprocess.run([nvcc, "--dryrun", "-c", "any.cu"], capture_output=True, text=True, check=True)
    cuda = re.search(r'INCLUDES="?-I([^"\s]+)', plan.stderr)[1]
    nccl = Path(torch.__file__).parents[1] / "nvidia" / "nccl" / "include"
    if not (nccl / "nccl.h").exists():
        raise Unavailable("they need nccl.h from the nvidia-nccl package, beside torch")
    if not (pybind11 := importlib.util.find_spec("pybind11")):
        raise Unavailable("they need the pybind11 package")
    return [cuda, str(nccl), str(Path(pybind11.origin).with_name("include")), sysconfig.get_path("include")]


def _compile(scratch: Path, includes: list[str]) -> Path:
    def compile_one(source: Path) -> None:
        flags = ["-std=c++17", "-O1", "-fPIC", *(f"-I{folder}" for folder in [CSRC, *includes])]
        flags += TWIN_FLAGS if source in LIBRARIES["twin.so"] else []
        subprocess.run(["g++", *flags, "-c", source, "-o", scratch / f"{source.stem}.o"], check=True)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(compile_one, [source for sources in LIBRARIES.values() for source in sources]))
    result = scratch / "libraries"
    result.mkdir()
    for name, sources in LIBRARIES.items():
        objects = [scratch / f"{source.stem}.o" for source in sources]
        link = ["g++", "-shared", "-pthread", f"-Wl,-soname,{name}", *objects, "-o", result / name]
        subprocess.run(link, check=True)
    return result
