"""Run a command while its threads are starved at random, which brings rare races out.

python tests/jitter.py python -m pytest -n 5 --dist loadgroup tests/training
"""

import argparse
import contextlib
import multiprocessing
import os
import random
import subprocess
import sys
import time

import psutil


def occupy_a_core(parent):
    """An idle-class thread starves only while others want its core."""
    os.nice(12)
    while os.getppid() == parent:
        pass


def threads_below(process):
    found = []
    with contextlib.suppress(psutil.Error):
        for each in (process, *process.children(recursive=True)):
            with contextlib.suppress(OSError):
                found += map(int, os.listdir(f"/proc/{each.pid}/task"))
    return found


def run(command, part, longest):
    for _ in os.sched_getaffinity(0):
        multiprocessing.Process(target=occupy_a_core, args=(os.getpid(),), daemon=True).start()
    with subprocess.Popen(command) as running:
        process = psutil.Process(running.pid)
        while running.poll() is None:
            for thread in threads_below(process):
                policy = os.SCHED_IDLE if random.random() < part else os.SCHED_OTHER
                with contextlib.suppress(ProcessLookupError):
                    os.sched_setscheduler(thread, policy, os.sched_param(0))
            time.sleep(random.uniform(0, longest))
    return running.returncode


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", type=float, default=0.2, help="of the threads, starved at any one time")
    parser.add_argument("--longest", type=float, default=0.4, help="seconds until others are chosen")
    parser.add_argument("command", nargs=argparse.REMAINDER)
    given = parser.parse_args()
    if not given.command:
        parser.error("give the command to run")
    if os.geteuid():
        parser.error("run it as root: others may not bring a starved thread back")
    sys.exit(run(given.command, given.part, given.longest))
