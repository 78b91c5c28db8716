"""What `gradcode plan` is told: a trace or a described cluster, and the samples' costs."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ..formats.costs import read_sample_costs
from ..formats.trace import read_times
from ..simulate.clusters import Cluster, DescribedCluster
from ..simulate.job import SAMPLES_PER_RANK
from ..simulate.recorded import RecordedCluster

STEPS = 400  # Enough for the first steps' long grace not to matter.
MAX_BATCH_WITH_COSTS = 32_768
_FEWEST_STEPS = 10
_RUN_EFFORT = 24_000  # The most `step_effort` for one run, unless --steps says otherwise.
_COSTED_SAMPLES = 16  # So many samples with costs take as long to simulate as a rank.
_DESCRIPTION = ("ranks", "seconds", "slow", "roam_every", "stalls", "jitter")


def batch_size(args: argparse.Namespace, world_size: int) -> int:
    return SAMPLES_PER_RANK * world_size if args.batch_size is None else int(args.batch_size)


def step_effort(args: argparse.Namespace, world_size: int) -> int:
    """The work of simulating one step, in units of one rank's step without costs or an exchange."""
    effort = world_size + (max(0, batch_size(args, world_size)) // _COSTED_SAMPLES if args.costs else 0)
    return effort * 3 // 2 if args.exchange else effort


def affordable_steps(args: argparse.Namespace, world_size: int) -> int:
    return max(_FEWEST_STEPS, _RUN_EFFORT // max(1, step_effort(args, world_size)))


def read_cluster(args: argparse.Namespace) -> tuple[Cluster, int, dict[str, Any] | None]:
    """The cluster, the steps to simulate, and the facts of any trace."""
    if args.steps is not None and args.steps < 1:
        raise ValueError(f"--steps {args.steps} is not valid: use 1 or more.")
    return _recorded(args) if args.trace else _described(args)


def read_costs(args: argparse.Namespace, world_size: int) -> np.ndarray:
    """The samples' costs in a shuffled order, as the loader would draw them."""
    if (size := batch_size(args, world_size)) > MAX_BATCH_WITH_COSTS and args.steps is None:
        raise ValueError(
            f"With --costs, a batch of {size:,} is past the limit of {MAX_BATCH_WITH_COSTS:,} samples. Give "
            "a smaller --batch-size, or set --steps and wait."
        )
    return np.random.default_rng(0).permutation(read_sample_costs(Path(args.costs)))


def _recorded(args: argparse.Namespace) -> tuple[Cluster, int, dict[str, Any] | None]:
    if given := [name for name in _DESCRIPTION if getattr(args, name) is not None]:
        flags = ", ".join("--" + name.replace("_", "-") for name in given)
        raise ValueError(f"A trace describes the cluster already. Leave out {flags}, or the trace.")
    with tqdm(desc="Reading the trace", total=100, unit="%", leave=False, disable=None) as bar:
        times = read_times(
            *args.trace,
            encoding=args.encoding,
            time_column=args.time_column,
            time_unit=args.time_unit,
            progress=lambda fraction: bar.update(int(100 * fraction) - bar.n),
        )
    times, warm_up = times.without_warm_up()
    limit = args.steps or affordable_steps(args, len(np.unique(times.ranks)))
    cluster = RecordedCluster(times, limit)
    # A short trace is replayed a whole number of times, so that each of its steps weighs the same.
    steps = args.steps or cluster.steps * max(1, min(STEPS, limit) // cluster.steps)
    trace = {
        "steps": warm_up + cluster.recorded_steps,
        "gaps": cluster.gaps,
        "warm_up_steps": warm_up,
        "read_as": times.readings,
        "typical_seconds": float(np.median(times.seconds)),
        "ranks_move_together": times.ranks_move_together(),
        "exchange_seconds": times.exchange,
    }
    return cluster, steps, trace


def _described(args: argparse.Namespace) -> tuple[Cluster, int, dict[str, Any] | None]:
    if args.ranks is None or args.seconds is None:
        raise ValueError("Give a trace, or describe the cluster, as in --ranks 7 --seconds 0.1 --slow 4:8.")
    slow = dict(_pair(text, int, "--slow", "RANK:FACTOR, such as 4:8") for text in args.slow or ())
    stalls = _pair(args.stalls or "0:0", float, "--stalls", "SECONDS:PROBABILITY, such as 1:0.02")
    cluster = DescribedCluster(args.ranks, args.seconds, slow, args.roam_every, *stalls, args.jitter or 0.0)
    return cluster, args.steps or min(STEPS, affordable_steps(args, args.ranks)), None


def _pair(text: str, first: type, flag: str, form: str) -> tuple[Any, float]:
    left, _, right = text.partition(":")
    try:
        return first(left), float(right)
    except ValueError:
        raise ValueError(f"{flag} {text} is not valid: write {form}.") from None
