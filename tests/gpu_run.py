"""`make gpu`: all that should run on a real GPU, in 9 minutes, with this Python and without a network.

The most informative parts come first. A part gets its own seconds, and those that earlier parts left over.
Each writes a log. One that outlasts its time is ended, and its log gets the stack of every Python thread.
"""

import argparse
import contextlib
import importlib.util
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
RANKS = 4
#: Without these, the package cannot train, and every part would fail alike.
DEPENDENCIES = ("torch", "numpy", "scipy", "msgspec", "tqdm")
#: To ask torch about the machine, and for a part's processes to write their stacks.
ASKING_SECONDS, DUMP_SECONDS = 30, 1.0
ASK = """
import json, platform, torch
if not torch.cuda.is_available():
    raise SystemExit("torch sees no GPU. Check the driver, or name a Python with a CUDA build: PYTHON=")
devices = range(torch.cuda.device_count())
print(json.dumps({
    "names": [torch.cuda.get_device_name(index) for index in devices],
    "archs": ";".join({"%d%d" % torch.cuda.get_device_capability(index) for index in devices}),
    "versions": f"Python {platform.python_version()}, torch {torch.__version__}, CUDA {torch.version.cuda}, "
    f"NCCL {'.'.join(map(str, torch.cuda.nccl.version()))}",
}))
"""
FAULTS = [
    "tests/training/test_precision_on_gpus.py",
    "tests/exchange/test_aborts_on_gpus.py",
    "tests/supervise/test_clusters.py",
]


class Part(NamedTuple):
    name: str
    seconds: float
    #: Python's.
    arguments: list[str]
    #: How many of the log's last lines go into the report.
    quoted: int = 0
    modules: tuple[str, ...] = ()


class Outcome(NamedTuple):
    part: Part
    status: str
    seconds: float


def parts(scratch: Path) -> list[Part]:
    torchrun = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    workers = max(2, min(4, (os.cpu_count() or 1) // RANKS))
    pytest = ["-m", "pytest", "-m", "gpu", "-v", "--tb=short", "--durations=5", f"-n{workers}"]
    testing = ("pytest", "xdist", "cloudpickle")
    # Only these files are collected, as others import libraries that may be missing.
    files = [path for path in sorted(ROOT.glob("tests/*/test_*.py")) if "mark.gpu" in path.read_text()]
    rest = [name for path in files if (name := path.relative_to(ROOT).as_posix()) not in FAULTS]
    demo = ["examples/demo.py", "--device=cuda", "--epochs=2", "--delay=0.25", f"--log-dir={scratch}"]
    demo += ["--redundancy", "ddp", "eager", "on_demand"]
    return [
        Part("build", 45, ["setup.py", "--quiet", "build_ext", "--inplace"], 0, ("setuptools", "pybind11")),
        Part("check", 40, [*torchrun, f"--nproc-per-node={RANKS}", "-m", "torch_gradcode", "check"], 9),
        Part("faults", 130, [*pytest, *FAULTS], 1, testing),
        Part("steps", 105, ["benchmarks/gpu_steps.py"], 40, testing),
        Part("costs", 40, ["benchmarks/gpu_costs.py"], 40, testing),
        Part("tests", 95, [*pytest, *rest], 1, testing),
        Part("demo", 45, [*torchrun, "--nproc-per-node=7", *demo], 7, ("sklearn", "tensorboard")),
    ]


def run(part: Part, seconds: float, log: Path, variables: dict[str, str]) -> Outcome:
    if missing := [name for name in ("psutil", *part.modules) if not importlib.util.find_spec(name)]:
        log.write_text("")
        return Outcome(part, f"NOT RUN: this Python lacks {', '.join(missing)}", 0)
    began = time.monotonic()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, open(log, "w") as file:
        process = subprocess.Popen(
            [sys.executable, *part.arguments],
            cwd=ROOT,
            env=os.environ
            | variables
            | {"TMPDIR": folder, "PYTHONFAULTHANDLER": "1", "PYTHONUNBUFFERED": "1"},
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
        try:
            status = f"FAILED with status {code}" if (code := process.wait(seconds)) else "ok"
        except subprocess.TimeoutExpired:
            status = f"STOPPED after {seconds:.0f} s"
        finally:
            if process.poll() is None:
                end_with_stacks(process)
                # A test's ranks write to files of their own.
                for path in sorted(filter(Path.is_file, Path(folder).glob("*/log*"))):
                    file.write(f"\n--- {path.relative_to(folder)}\n{path.read_text(errors='replace')}")
    return Outcome(part, status, time.monotonic() - began)


def end_with_stacks(process: subprocess.Popen) -> None:
    """Python's fault handler writes them on SIGABRT, even if another thread holds the GIL."""
    import psutil

    def send(number: int, each: psutil.Process) -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            each.send_signal(number)

    family = [top := psutil.Process(process.pid), *top.children(recursive=True)]
    # All are stopped first, or a parent would clean up after its children, or start new ones.
    for each in family:
        send(signal.SIGSTOP, each)
    for each in reversed(family):
        send(signal.SIGABRT, each)
        send(signal.SIGCONT, each)
        time.sleep(DUMP_SECONDS / len(family))  # So that the stacks do not interleave.
    for each in family:
        send(signal.SIGKILL, each)
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(DUMP_SECONDS)


def run_all(chosen: list[Part], logs: Path, variables: dict[str, str], patience: float) -> list[Outcome]:
    outcomes, deadline = [], time.monotonic()
    for part in chosen:
        deadline += patience * part.seconds
        print(f"{part.name}: ", end="", flush=True)
        outcomes.append(run(part, deadline - time.monotonic(), logs / f"{part.name}.log", variables))
        print(f"{outcomes[-1].status} ({outcomes[-1].seconds:.0f} s)", flush=True)
    return outcomes


def report(machine: dict, outcomes: list[Outcome], logs: Path) -> str:
    names = machine["names"]
    lines = ["# make gpu", "", f"{len(names)} x {names[0]}. {machine['versions']}."]
    if names[0] == "softgpu":
        lines += ["A REHEARSAL on a simulated GPU: no figure says anything of a real one."]
    if len(names) < 7:
        lines += [
            f"In jobs of more than {len(names)} rank(s), the ranks SHARED a device, over NCCL's sockets. "
            "Their times mean little."
        ]
    lines += ["", "| Part | Result | Seconds |", "|---|---|---|"]
    lines += [f"| {each.part.name} | {each.status} | {each.seconds:.0f} |" for each in outcomes]
    for part, status, _ in outcomes:
        log = (logs / f"{part.name}.log").read_text(errors="replace").splitlines()
        if "pytest" in part.arguments:
            quoted = [
                line
                for line in log
                if line.startswith("FAILED") or " passed" in line or " failed in " in line
            ]
        else:
            count = part.quoted if status == "ok" else max(part.quoted, 10)
            quoted = log[max(0, len(log) - count) :]
        lines += ["", f"## {part.name}", "", *(line[:220] for line in quoted)] if quoted else []
    return "\n".join([*lines, "", f"The logs are in {logs}.", ""])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the parts to run; default: all")
    parser.add_argument("--logs", type=Path, default=ROOT / "runs" / "gpu")
    parser.add_argument("--patience", type=float, default=1, help="multiplies every time limit")
    options = parser.parse_args()
    logs = options.logs.resolve()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the part in hand is ended too.
    with tempfile.TemporaryDirectory() as scratch:
        known = parts(Path(scratch))
        if unknown := set(options.names) - {part.name for part in known}:
            parser.error(f"{', '.join(unknown)} is no part: choose from {', '.join(p.name for p in known)}")
        if missing := [name for name in DEPENDENCIES if not importlib.util.find_spec(name)]:
            sys.exit(
                f"{sys.executable} lacks {', '.join(missing)}, and `make gpu` installs nothing. Run "
                f"`pip install {' '.join(missing)}`, or name another Python with PYTHON=."
            )
        try:
            seconds = options.patience * ASKING_SECONDS
            answer = subprocess.check_output([sys.executable, "-c", ASK], text=True, timeout=seconds)
        except subprocess.CalledProcessError:
            return 2
        except subprocess.TimeoutExpired:
            sys.exit(f"torch did not reach the GPU within {seconds:g} s. Check the driver with nvidia-smi.")
        machine = json.loads(answer.splitlines()[-1])
        variables = {
            "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
            "GRADCODE_CUDA": "1",
            "GRADCODE_CUDA_ARCHS": machine["archs"],
            "GRADCODE_TEST_GPUS": "real",
            "TEST_HANG_SECONDS": str(45 * options.patience),
            "GLOO_SOCKET_IFNAME": "lo",
            "NCCL_SOCKET_IFNAME": "lo",
            "NCCL_DEBUG": os.environ.get("NCCL_DEBUG", "WARN"),
            "OMP_NUM_THREADS": "1",
            "RES_OPTIONS": "attempts:0",  # Without a network, a store's clients would wait for DNS.
        }
        logs.mkdir(parents=True, exist_ok=True)
        chosen = [part for part in known if part.name in options.names or not options.names]
        outcomes = run_all(chosen, logs, variables, options.patience)
    (logs / "report.md").write_text(text := report(machine, outcomes, logs))
    print(f"\n{text}")
    return int(any(each.status != "ok" for each in outcomes))


if __name__ == "__main__":
    sys.exit(main())
