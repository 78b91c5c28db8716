"""Compiles the CUDA kernel for sm_80 and sm_90, and checks what ptxas and the PTX say of each kernel.

It needs nvcc, on PATH or under CUDA_HOME, and no GPU.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

SOURCE = Path(__file__).resolve().parent.parent / "csrc" / "cuda_launch.cu"
ARCHS = ("sm_80", "sm_90")
# Four input dtypes, four output dtypes, and the table either in the parameters or in device memory.
KERNELS = 4 * 4 * 2

WIDE_LOAD = re.compile(r"\bld\.global[\w.]*\.(v4\.[bfsu]32|v2\.[bfsu]64)\b")
WIDE_INDEX = re.compile(r"\bsetp\.\w+\.[su]64\b")
REPORT = re.compile(
    r"Function properties for (\w+)\s+(\d+) bytes stack frame, (\d+) bytes spill stores, "
    r"(\d+) bytes spill loads\s+ptxas info\s*: Used (\d+) registers"
)


def compile_for(nvcc: str, arch: str) -> tuple[str, str]:
    """The PTX, and ptxas's report on it."""
    with tempfile.TemporaryDirectory() as folder:
        command = [nvcc, "-std=c++17", "-O3", f"-arch={arch}", "-Xptxas=-v", "-Werror=all-warnings"]
        command += ["--keep", "-c", str(SOURCE)]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if result.returncode:
            raise SystemExit(f"nvcc failed for {arch}:\n{result.stdout}{result.stderr}")
        return next(Path(folder).glob("*.ptx")).read_text(), result.stdout + result.stderr


def faults(ptx: str, report: str) -> list[str]:
    bodies = dict(entry.split("(", 1) for entry in ptx.split(".entry ")[1:])
    local_bytes = {name: sum(map(int, sizes)) for name, *sizes, _ in REPORT.findall(report)}
    found = [] if len(bodies) == KERNELS else [f"found {len(bodies)} kernels, not {KERNELS}"]
    for name, body in bodies.items():
        checks = {
            "has no 128-bit load": WIDE_LOAD.search(body),
            "compares no 64-bit index": WIDE_INDEX.search(body),
            "is missing from ptxas's report": name in local_bytes,
            "spills or uses a stack": not local_bytes.get(name),
        }
        found += [f"{name} {fault}" for fault, passed in checks.items() if not passed]
    return found


def main() -> int:
    home = os.environ.get("CUDA_HOME", "/usr/local/cuda")
    nvcc = shutil.which("nvcc") or shutil.which(f"{home}/bin/nvcc")
    if not nvcc:
        raise SystemExit("nvcc was not found: put it on PATH or set CUDA_HOME")
    with ThreadPoolExecutor() as pool:
        outputs = list(pool.map(partial(compile_for, nvcc), ARCHS))
    failed = False
    for arch, (ptx, report) in zip(ARCHS, outputs, strict=True):
        if found := faults(ptx, report):
            failed = True
            print(*(f"{arch}: {fault}" for fault in found), sep="\n", file=sys.stderr)
        else:
            registers = max(int(match[-1]) for match in REPORT.findall(report))
            print(f"{arch}: {KERNELS} kernels with 128-bit loads, no spills, at most {registers} registers")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
