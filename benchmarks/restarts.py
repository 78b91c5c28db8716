"""Throughput while one of 7 workers is killed every minute, beside torchrun's restarts and torchft.

Device time is EMULATED: a pass sleeps 200 ms for each 64 samples. Starting Python and torch is real. Each
contender first runs undisturbed, and its throughput under kills is given as a part of that.
"""

import argparse
import contextlib
import importlib.util
import itertools
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from harness import machine, table
from restarts_worker import CHECKPOINT_STEPS, RANKS, SHARE

WORKER = str(Path(__file__).with_name("restarts_worker.py"))
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
VICTIMS = (3, 0, 5, 1, 6, 2, 4)
WARM_UP_STEPS = 20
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


@contextlib.contextmanager
def under_torchrun(folder: Path, *arguments: str, **variables: str) -> Iterator[Callable[[], None]]:
    def check() -> None:
        if process.poll() is not None:
            raise RuntimeError(f"The job has ended:\n{(folder / 'output').read_text()[-4000:]}")

    with started(
        [*TORCHRUN, f"--nproc-per-node={RANKS}", *arguments, str(folder)], folder, **variables
    ) as process:
        yield check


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
    "supervise": lambda folder: under_torchrun(
        folder, "-m", "torch_gradcode.supervise", WORKER, "supervised"
    ),
    "max-restarts": lambda folder: under_torchrun(
        folder, "--max-restarts=1000", WORKER, "checkpointed", TORCH_DISABLE_SHARE_RDZV_TCP_STORE="1"
    ),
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


def measure(name: str, kills: int, period: float) -> list[object]:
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
        marks = [time.monotonic(), pass_time(period / 2)]
        victims = list(itertools.islice(itertools.cycle(VICTIMS), kills))
        for victim in victims:
            os.kill(int((folder / f"pid-{victim}").read_text()), signal.SIGKILL)
            marks.append(pass_time(period))
        steps = progress(folder)

    def rate(start: float, stop: float) -> float:
        return RANKS * SHARE * sum(part for at, part in steps if start <= at < stop) / (stop - start)

    def pause(of_rank_0: bool) -> str:
        windows = [marks[1 + at : 3 + at] for at, victim in enumerate(victims) if (victim == 0) == of_rank_0]
        gaps = [
            later - earlier
            for (earlier, _), (later, _) in itertools.pairwise(steps)
            if any(start <= later < stop for start, stop in windows)
        ]
        return f"{max(gaps):.1f}" if gaps else ""

    healthy, disturbed = rate(*marks[:2]), rate(marks[1], marks[-1])
    lost = sum(1 - part for at, part in steps if at >= marks[1]) * RANKS * SHARE
    return [
        name,
        f"{healthy:.0f}",
        f"{disturbed:.0f}",
        f"{disturbed / healthy:.1%}",
        pause(False),
        pause(True),
        f"{lost:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--kills", type=int, default=RANKS, help=f"of the ranks {VICTIMS} in turn")
    parser.add_argument("--period", type=float, default=60.0, help="seconds from one kill to the next")
    given = parser.parse_args()
    names = [name for name in given.contenders if name != "torchft" or importlib.util.find_spec(name)]
    print(
        f"{machine()}. Emulated device time. max-restarts saves a checkpoint every {CHECKPOINT_STEPS} steps."
    )
    header = [
        "Contender",
        "Samples/s, undisturbed",
        "With kills",
        "Kept",
        "Longest step, s",
        "After rank 0's death",
    ]
    table([*header, "Samples left out"], (measure(name, given.kills, given.period) for name in names))


if __name__ == "__main__":
    main()
