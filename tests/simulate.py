"""Run whole jobs with random faults on a virtual clock. A seed that fails prints what happened."""

import argparse
import logging
import os
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
sys.path[:0] = [str(Path(__file__).resolve().parents[level]) for level in (0, 1)]

from protocol.bugs import BUGS, first_to_find  # noqa: E402
from protocol.seeds import check, job  # noqa: E402

from torch_gradcode.protocol.ranks import TRANSITIONS  # noqa: E402

CHUNK = 50
logging.getLogger("torch_gradcode").disabled = True


def run_seeds(seeds):
    """Gives the first seed that fails, the transitions that were taken, and counts of what happened."""
    taken, fired = set(), Counter()
    for seed in seeds:
        try:
            world = check(job(seed))
        except Exception:
            return seed, taken, fired
        taken |= world.transitions
        fired.update((+world.fired).keys())
    return None, taken, fired


def replay(seed):
    world = job(seed, transcribe=True)
    try:
        check(world)
    finally:
        print(f"Seed {seed}: {world.describe()}", *world.transcript, sep="\n", flush=True)


def plant(seeds):
    missed = 0
    for name, bug in BUGS.items():
        found = first_to_find(bug, seeds)
        missed += found is None
        print(f"{name}:", f"seed {found[0]}, {found[1]!r:.90}" if found else "NOT FOUND", flush=True)
    return int(missed > 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000, help="how many jobs to run")
    parser.add_argument("--first", type=int, default=0, help="the first job's seed")
    parser.add_argument(
        "--processes", type=int, default=1, help="to share the seeds; each job has one thread"
    )
    parser.add_argument(
        "--transcript", action="store_true", help="print the first job's events, also if it passes"
    )
    parser.add_argument("--plant", action="store_true", help="say which seed first finds each planted bug")
    args = parser.parse_args()
    if args.seeds < 1 or args.processes < 1:
        parser.error("--seeds and --processes must be 1 or more.")
    seeds, began = range(args.first, args.first + args.seeds), time.monotonic()
    if args.plant:
        return plant(seeds)
    if args.transcript:
        replay(args.first)
    chunks, taken, fired = [seeds[at : at + CHUNK] for at in range(0, len(seeds), CHUNK)], set(), Counter()
    with ProcessPoolExecutor(args.processes) as pool:
        for failed, transitions, counts in (pool.map if args.processes > 1 else map)(run_seeds, chunks):
            taken, fired = taken | transitions, fired + counts
            if failed is not None:
                pool.shutdown(cancel_futures=True)
                try:
                    replay(failed)
                except Exception:
                    traceback.print_exc(file=sys.stdout)
                print(f"Seed {failed} failed. Replay it with --seeds 1 --first {failed}.")
                return 1
    print(f"Seeds {seeds[0]} to {seeds[-1]} passed in {time.monotonic() - began:.0f} s.")
    print("Jobs with each event:", ", ".join(f"{name} {count}" for name, count in sorted(fired.items())))
    missed = [f"{state.name} on {event.name}" for state, event in TRANSITIONS if (state, event) not in taken]
    print("Transitions never taken:", ", ".join(missed) or "none")
    return 0


if __name__ == "__main__":
    sys.exit(main())
