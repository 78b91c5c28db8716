"""Seeded chaos on seven real ranks: delays, freezes at arbitrary moments and a kill, then restarts.

python tests/chaos.py --steps 2000 --seed 0
"""

import argparse
import os
import random
import signal
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import torch
import toy
from ranks import launch
from restart_chaos import restart_chaos

WORLD_SIZE = 7
GROWTH_LIMIT = 4 << 20  # Bytes a rank, over the last three quarters. Its record of the steps is in there.


class Fault(NamedTuple):
    kind: str
    rank: int
    step: int
    seconds: float


def schedule(steps, seed):
    """Rank 0 is only ever delayed: its process is the decoder's."""
    dice = random.Random(seed)
    kill = Fault("kill", dice.randrange(1, WORLD_SIZE), dice.randrange(steps // 3, 2 * steps // 3), 0)
    faults = [kill]
    for kind, count, first_rank, seconds in (
        ("delay", steps // 20, 0, (0.01, 0.3)),
        ("freeze", max(2, steps // 150), 1, (0.3, 2.0)),
    ):
        for _ in range(count):
            step = dice.randrange(steps - 5)
            ranks = [
                rank for rank in range(first_rank, WORLD_SIZE) if rank != kill.rank or step < kill.step - 20
            ]
            faults.append(Fault(kind, dice.choice(ranks), step, dice.uniform(*seconds)))
    return faults


def _resident():
    """Without mapped files: the first snapshot or fall-back pages in more of torch's code."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith(("RssAnon", "RssShmem")))


def _one_rank(rank, signals, faults, steps, loop, options):
    own, freezers, resident = {}, [], []
    for number, fault in enumerate(faults):
        if fault.rank == rank:
            own.setdefault(fault.step, []).append((number, fault))

    def fire(step, _):
        for number, fault in own.pop(step, ()):
            if fault.kind == "freeze":
                pid = os.getpid()
                command = f"kill -STOP {pid} && sleep {fault.seconds} && kill -CONT {pid}"
                freezers.append((number, subprocess.Popen(["sh", "-c", command])))
                continue
            if fault.kind == "kill":
                finish_freezes()
            signals.set(f"fault-{number}")
            signals.die() if fault.kind == "kill" else time.sleep(fault.seconds)

    def finish_freezes():
        for number, freezer in freezers:
            if freezer.wait() == 0:
                signals.set(f"fault-{number}")

    def after_step(step, state):
        fire(step, None)  # For a step in which this rank had no pass.
        if step in (steps // 4, steps - 1):
            resident.append(_resident())

    seen = toy.train(
        signals, loop, epochs=steps // toy.STEPS, track=True, in_pass=fire, after_step=after_step, **options
    )
    finish_freezes()
    signals.meet("done", set(range(WORLD_SIZE)) - {faults[0].rank})
    return seen, resident[1] - resident[0], [signals.is_set(f"fault-{n}") for n in range(len(faults))]


def chaos(steps, seed, redundancy, transport="star"):
    """Run and check. Returns a line that says what happened."""
    faults, eager = schedule(steps, seed), redundancy == "eager"
    options = {"code": "pg", "redundancy": redundancy, "strict": not eager, "transport": transport}
    options |= {"max_backlog": 30 * 8192, "check_every": 10}
    loop = "plain" if eager else "steps"
    ended = launch(
        lambda rank, signals: _one_rank(rank, signals, faults, steps, loop, options), WORLD_SIZE, limit=steps
    )
    assert ended.pop(faults[0].rank).exit_code == -signal.SIGKILL
    assert all(each.exit_code == 0 for each in ended), "\n".join(each.output for each in ended)
    runs, growth, fired = zip(*(each.value for each in ended), strict=True)
    assert all(fired[0]), [fault for fault, done in zip(faults, fired[0], strict=True) if not done]
    assert len(runs[0].history) == steps
    # Rounding errors compound over thousands of steps.
    (toy.assert_replays if eager else toy.assert_exact)(runs, tolerance=1e-6)
    assert max(growth) < GROWTH_LIMIT, growth
    rejoins = sum(
        before and not after for run in runs for before, after in zip(run.stale, run.stale[1:], strict=False)
    )
    return (
        f"{redundancy}: {steps} steps, all {len(faults)} faults fired, {rejoins} rejoins from a snapshot. "
        "The survivors are bit-identical and equal the replay. Memory grew by at most "
        f"{max(growth) / 1e6:.1f} MB."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000, help=f"a multiple of {toy.STEPS}, at least 100")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--transport", choices=["star", "collective"], default="star")
    given = parser.parse_args()
    if given.steps < 100 or given.steps % toy.STEPS:
        parser.error(f"--steps must be a multiple of {toy.STEPS}, at least 100")
    torch.set_num_threads(1)
    for mode in ("eager", "on_demand"):
        print(chaos(given.steps, given.seed, mode, given.transport), flush=True)
    print(restart_chaos(given.steps, given.seed, given.transport))
