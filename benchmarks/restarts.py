"""Throughput of 7 workers with one fault a minute, beside torchrun's restarts and torchft.

Device time is EMULATED: a pass sleeps 200 ms for each 64 samples. Starting Python and torch is real. Each
contender first runs undisturbed, and its throughput under faults is given as a part of that. All contenders
get kills. The supervisor then also gets a hang in a pass, two lost hosts, and a stopped rank 0.
A fault for rank 0 strikes whichever rank is the main one.

Two losses are beyond any supervisor, and one column leaves them out: the work of a lost host's ranks until
they are back, and the time until a stopped main rank counts as hung.
"""

import argparse
import contextlib
import importlib.util
import itertools
import math
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil
from harness import machine, table
from restarts_worker import CHECKPOINT_STEPS, RANKS, SHARE

WORKER = str(Path(__file__).with_name("restarts_worker.py"))
TORCHRUN = [sys.executable, "-m", "torch.distributed.run"]
KILLS = ["kill 3", "kill 0", "kill 5"]
FAULTS = [*KILLS, "hang 2", "lose 6", "stop 0", "lose 0"]
HOSTS = (3, 2, 2)  # The ranks of each. Without any one host, the others have a majority.
FLAGS: list[str] = []  # For the supervisor.
HUNG_AFTER = 5
WARM_UP_STEPS = 30
ENVIRONMENT = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}

#: Runs a job that logs to a folder. It yields what must be called often to keep it going.
Launcher = Callable[[Path], contextlib.AbstractContextManager[Callable[[], None]]]


@contextlib.contextmanager
def started(command: list[str], folder: Path, **variables: str) -> Iterator[subprocess.Popen[bytes]]:
    with open(folder / "output", "ab") as output:
        process = subprocess.Popen(command, env=ENVIRONMENT | variables, stdout=output, stderr=output)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def require_running(process: subprocess.Popen[bytes], folder: Path) -> None:
    if process.poll() is not None:
        raise RuntimeError(f"The job has ended:\n{(folder / 'output').read_text()[-4000:]}")


@contextlib.contextmanager
def with_max_restarts(folder: Path) -> Iterator[Callable[[], None]]:
    flags = ["--standalone", "--local-addr=127.0.0.1", f"--nproc-per-node={RANKS}", "--max-restarts=1000"]
    command = [*TORCHRUN, *flags, WORKER, "checkpointed", str(folder)]
    with started(command, folder, TORCH_DISABLE_SHARE_RDZV_TCP_STORE="1") as process:
        yield lambda: require_running(process, folder)


@contextlib.contextmanager
def supervised(folder: Path) -> Iterator[Callable[[], None]]:
    """Three torchrun agents stand for hosts. When one is lost, another is started at once."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        endpoints = ",".join(f"127.0.0.{node + 1}:{probe.getsockname()[1]}" for node in range(len(HOSTS)))
    meeting = [f"--nnodes={len(HOSTS)}", "--rdzv-backend=gradcode", f"--rdzv-endpoint={endpoints}"]
    supervise = ["-m", "torch_gradcode.supervise", f"--hung-after={HUNG_AFTER}", *FLAGS]
    secret = secrets.token_hex(16)
    with contextlib.ExitStack() as stack:

        def start(node: int) -> subprocess.Popen[bytes]:
            own = [
                f"--rdzv-conf=rank={node}",
                f"--nproc-per-node={HOSTS[node]}",
                f"--local-addr=127.0.0.{node + 1}",
            ]
            command = [*TORCHRUN, *meeting, *own, *supervise, WORKER, "supervised", str(folder)]
            return stack.enter_context(started(command, folder, GRADCODE_SECRET=secret, TMPDIR=str(folder)))

        agents = list(map(start, range(len(HOSTS))))

        def tend() -> None:
            for node, agent in enumerate(agents):
                if agent.poll() == -signal.SIGKILL:
                    agents[node] = start(node)
                elif agent.returncode is not None:
                    require_running(agent, folder)

        yield tend


@contextlib.contextmanager
def with_lighthouse(folder: Path) -> Iterator[Callable[[], None]]:
    """A dead replica is started again at once. The lighthouse misses its heartbeat after a second."""
    from torchft.coordination import LighthouseServer

    with contextlib.ExitStack() as stack:
        lighthouse = LighthouseServer(
            "127.0.0.1:0", (RANKS + 1) // 2, join_timeout_ms=500, quorum_tick_ms=10, heartbeat_timeout_ms=1000
        )
        stack.callback(lighthouse.shutdown)
        address = f"http://127.0.0.1:{lighthouse.address().rpartition(':')[2]}"
        replicas: dict[int, subprocess.Popen[bytes]] = {}

        def revive() -> None:
            for rank in range(RANKS):
                if rank not in replicas or replicas[rank].poll() is not None:
                    command = [sys.executable, WORKER, "torchft", str(folder)]
                    replicas[rank] = stack.enter_context(
                        started(command, folder, RANK=str(rank), TORCHFT_LIGHTHOUSE=address)
                    )

        yield revive


CONTENDERS: dict[str, Launcher] = {
    "supervise": supervised,
    "max-restarts": with_max_restarts,
    "torchft": with_lighthouse,
}


def progress(folder: Path) -> list[tuple[float, float]]:
    """For each step, when it was first done, and its part of a batch. Redoing a step is no progress."""
    steps: dict[int, tuple[float, float]] = {}
    for path in folder.glob("steps-*"):
        for line in path.read_text().split("\n")[:-1]:
            at, step, part = line.split()
            steps[int(step)] = min(steps.get(int(step), (float("inf"), 0.0)), (float(at), float(part)))
    return sorted(steps.values())


def strike(fault: str, folder: Path) -> None:
    kind, rank = fault.split()
    if rank == "0" and (mains := list(folder.glob("main-*"))):
        rank = max(mains, key=lambda path: path.stat().st_mtime).name.removeprefix("main-")
    worker = psutil.Process(int((folder / f"pid-{rank}").read_text()))
    if kind == "hang":
        (folder / f"hang-{worker.pid}").touch()
    elif kind == "lose":
        agent = worker.parents()[1]
        for process in [agent, *agent.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
    else:
        worker.send_signal(signal.SIGKILL if kind == "kill" else signal.SIGSTOP)


def _a_spare_is_starting() -> bool:
    """One that is ready sleeps, and a worker sleeps for most of each pass."""
    ours = psutil.Process().children(recursive=True)
    with contextlib.suppress(psutil.NoSuchProcess):  # An import may run a short program.
        for process in ours:
            process.cpu_percent()
        time.sleep(1)
        return max(process.cpu_percent() for process in ours) > 20
    return True


def measure(name: str, period: float, chosen: list[str]) -> Iterator[list[object]]:
    faults = [fault for fault in (FAULTS if name == "supervise" else KILLS) if fault in chosen]
    with tempfile.TemporaryDirectory() as place, CONTENDERS[name](folder := Path(place)) as tend:

        def pass_time(seconds: float) -> float:
            end = time.monotonic() + seconds
            while time.monotonic() < end:
                tend()
                time.sleep(0.1)
            return end

        logs = [folder / f"steps-{rank}" for rank in range(RANKS)]
        while not all(log.exists() and log.read_text().count("\n") >= WARM_UP_STEPS for log in logs):
            pass_time(1)
        while _a_spare_is_starting():  # Or the undisturbed rate would come out too low.
            pass_time(1)
        marks = [time.monotonic(), pass_time(period / 2)]
        for fault in faults:
            strike(fault, folder)
            marks.append(pass_time(period))
        steps = progress(folder)
        logged = [[float(line.split()[0]) for line in log.read_text().split("\n")[:-1]] for log in logs]

    def unavoidable(fault: str, start: float, stop: float) -> float:
        """In seconds of the whole job's work."""
        if not fault.startswith("lose"):
            return HUNG_AFTER * fault.startswith("stop")
        spans = ([start, *(at for at in times if start < at < stop), stop] for times in logged)
        absences = sorted(max(later - at for at, later in itertools.pairwise(span)) for span in spans)
        away = sum(seconds > absences[-1] / 2 for seconds in absences) % RANKS  # All may have waited.
        pace = 1 - away / RANKS if ENVIRONMENT["SPLIT_BATCHES"] else 1 / math.ceil(RANKS / (RANKS - away))
        return absences[-away] * (1 - pace)

    def rate(start: float, stop: float) -> float:
        return RANKS * SHARE * sum(part for at, part in steps if start <= at < stop) / (stop - start)

    def row(label: str, start: float, stop: float) -> list[object]:
        undisturbed = [at for at, _ in steps if marks[0] <= at < marks[1]]
        healthy, pairs = rate(undisturbed[0], undisturbed[-1]), itertools.pairwise(steps)
        longest = max(
            (later - earlier for (earlier, _), (later, _) in pairs if start <= later < stop), default=period
        )
        lost = sum(1 - part for at, part in steps if start <= at < stop) * RANKS * SHARE
        seconds = (stop - start) * (1 - rate(start, stop) / healthy)
        avoidable = f"{seconds - unavoidable(label, start, stop):.1f}" if label in faults else ""
        return [
            name,
            label,
            f"{healthy:.0f}",
            f"{rate(start, stop) / healthy:.1%}",
            f"{seconds:.1f}",
            avoidable,
            f"{longest:.1f}",
            f"{lost:.0f}",
        ]

    if faults[: len(KILLS)] == KILLS:
        yield row("The three kills", marks[1], marks[1 + len(KILLS)])
    if name == "supervise":
        yield from map(row, faults, marks[1:], marks[2:])
        yield row(f"All {len(faults)}", marks[1], marks[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--period", type=float, default=60.0, help="seconds from one fault to the next")
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=FAULTS)
    parser.add_argument("--split-batches", action="store_true", help="supervise with whole_passes=False")
    parser.add_argument("--without-rank-0", action="store_true", help="pass this to the supervisor")
    given = parser.parse_args()
    FLAGS.extend(["--without-rank-0"] * given.without_rank_0)
    ENVIRONMENT["SPLIT_BATCHES"] = "1" * given.split_batches
    names = [name for name in given.contenders if name != "torchft" or importlib.util.find_spec(name)]
    print(
        f"{machine()}. Emulated device time. max-restarts saves a checkpoint every {CHECKPOINT_STEPS} steps."
    )
    header = [
        "Contender",
        "Faults",
        "Samples/s, undisturbed",
        "Kept",
        "Seconds lost",
        "Less the unavoidable",
        "Longest step, s",
        "Samples left out",
    ]
    table(header, (row for name in names for row in measure(name, given.period, given.faults)))


if __name__ == "__main__":
    main()
