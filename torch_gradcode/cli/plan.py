"""Predict step time and error from a trace or a described cluster, and say what to run."""

import argparse
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any

import numpy as np
from tqdm import tqdm

from ..codes import GradientCode, make_code
from ..formats.trace.columns import UNITS
from ..simulate.clusters import Cluster, DescribedCluster
from ..simulate.costs import KnownCost, share_seconds
from ..simulate.job import METHODS, PlannedJob, Run, Settings, default_code
from ..simulate.planner import MAX_ERROR, recommend
from ..simulate.rank import Workload
from ..simulate.search import SettingsSearch, settling_steps, trial_steps
from . import plan_rules
from .plan_advice import LABELS, program, render
from .plan_inputs import STEPS, affordable_steps, batch_size, read_cluster, read_costs, step_effort

__all__ = ["NAME", "add_arguments", "render", "run"]

NAME = "plan"

_EFFORT = 150_000  # For the default runs and the trials together, in the unit of `step_effort`.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, parser.formatter_class = plan_rules.__doc__, argparse.RawDescriptionHelpFormatter
    add = parser.add_argument
    add(
        "trace",
        nargs="*",
        help="files of step,rank,seconds or torch.profiler's traces, or a folder with a file for each rank",
    )
    add("--encoding", help="of the trace, such as cp1252 (default: UTF-8, UTF-16 or UTF-32)")
    add("--time-column", metavar="NAME", help="the column or tag of the times (default: detected)")
    add("--time-unit", choices=UNITS, help="of that column (default: as its name says)")
    add("--follows-data", action="store_true", help="samples are slow, not ranks, so a cover is as slow")
    add("--max-error", type=float, help=f"mean error to accept (default: {MAX_ERROR}; 0 with --follows-data)")
    add = parser.add_argument_group("a described cluster, in place of a trace").add_argument
    add("--ranks", type=int, help="the world size")
    add("--seconds", type=float, help="a healthy rank's compute in one DDP step")
    add("--slow", action="append", metavar="RANK:FACTOR", help="such as 4:8; repeat it for more ranks")
    add("--roam-every", type=float, metavar="SECONDS", help="the slowness moves to the next rank this often")
    add("--stalls", metavar="SECONDS:PROBABILITY", help="of any one pass, such as 1:0.02")
    add("--jitter", type=float, help="the relative spread of pass times, such as 0.05")
    add = parser.add_argument_group("the job").add_argument
    add(
        "--overhead",
        type=float,
        metavar="SECONDS",
        help="a step's time beyond its compute (default: 0, or as a profile shows)",
    )
    add(
        "--coded-overhead", type=float, metavar="SECONDS", help="the same with the hook (default: --overhead)"
    )
    add(
        "--exchange", type=float, default=0.0, metavar="SECONDS", help="one all-reduce, when nothing hides it"
    )
    add("--costs", metavar="FILE", help="each sample's relative work, as for CodedLoader(costs=)")
    add("--padded", action="store_true", help="a pass costs its count times its largest sample")
    add("--pinned-shards", action="store_true", help="a rank can read only its own block of the data")
    add("--batch-size", type=int, help="the global batch (default: 64 a rank)")
    add("--replication", type=int, help='the most holders of a partition (default: as code="auto")')
    add("--plain-loop", action="store_true", help="keep DDP's loop, in place of loader.steps()")
    add("--micro-batch-size", type=int, help="as in loader.steps()")
    add("--steps", type=int, help=f"steps to simulate (default: {STEPS}, or the trace's; fewer at scale)")


def run(args: argparse.Namespace) -> dict[str, Any]:
    if args.padded and not args.costs:
        raise ValueError("--padded says how costs add up. Give them with --costs FILE.")
    cluster, steps, trace = read_cluster(args)
    if args.overhead is None:
        # With --exchange, the time in collectives would count twice.
        args.overhead = (trace and not args.exchange and trace["exchange_seconds"]) or 0.0
    size = cluster.world_size
    times = np.array([share_seconds(cluster, step, 0.0) for step in range(min(steps, 8 * STEPS))])
    job = _job(args, cluster, steps, float(times.mean()))
    max_error = args.max_error
    if max_error is None:
        # Losing the slowest samples every time is a bias, however few they are.
        max_error = 0.0 if args.follows_data or args.costs else MAX_ERROR
    elif not 0 <= max_error <= 1:
        raise ValueError(f"--max-error {max_error:g} is not valid: use 0 to 1, such as 0.01 for 1%.")
    defaults = {"ddp": job.run_ddp()}
    if args.coded_overhead is not None:
        job = replace(job, workload=replace(job.workload, overhead=args.coded_overhead))
    simulate = _simulator(job, args)
    defaults |= {method: simulate(Settings(method), steps) for method in METHODS[1:]}
    effort = step_effort(args, size)
    budget = max(0, _EFFORT - len(METHODS[1:]) * steps * effort) // (trial_steps(steps) * effort)
    search = SettingsSearch(simulate, size, float(np.median(times)), max_error, budget)
    winners = search.improve(defaults)
    shortened = args.steps is None and affordable_steps(args, size) < STEPS
    skip = settling_steps(steps) if shortened else 0
    best = recommend([each.prediction(skip) for each in winners.values()], max_error).method
    # Times that include the wait for other ranks always favour DDP, so they give no advice.
    unfounded = best == "ddp" and trace is not None and trace["ranks_move_together"]

    def figures(each: Run) -> dict[str, Any]:
        prediction = each.prediction(skip)
        speed_up = defaults["ddp"].prediction(skip).step_seconds / prediction.step_seconds
        return {**asdict(prediction), "speed_up": speed_up, **each.settings._asdict()}

    return {
        "world_size": size,
        "steps": steps,
        "settling_steps": skip,
        "trace": trace,
        "overhead": args.overhead,
        "coded_overhead": args.coded_overhead,
        "exchange": args.exchange,
        "follows_data": args.follows_data,
        "costs": args.costs,
        "padded": args.padded,
        "replication": args.replication,
        "pinned_shards": args.pinned_shards,
        "imbalance": float(times.max(axis=1).mean() / times.mean()),
        "max_error": max_error,
        "predictions": {method: figures(each) for method, each in winners.items()},
        "defaults": {method: figures(each) for method, each in defaults.items()},
        "search": {"tried": [each._asdict() for each in search.tried], "cut_short": search.cut_short},
        "best": None if unfounded else best,
        "settings": None if best == "ddp" else program(winners[best], size, args),
    }


def _job(args: argparse.Namespace, cluster: Cluster, steps: int, mean_seconds: float) -> PlannedJob:
    size = cluster.world_size
    workload = Workload(
        steps, batch_size(args, size), args.overhead, not args.plain_loop, args.micro_batch_size
    )
    if not args.costs:
        return PlannedJob(cluster, workload, args.exchange, args.follows_data)
    if args.follows_data:
        # The costs explain the differences between the ranks, which would otherwise count twice.
        cluster = DescribedCluster(size, mean_seconds)
    known = KnownCost(cluster, workload.batch_size, read_costs(args, size), args.padded, as_timed=True)
    return PlannedJob(cluster, workload, args.exchange, known=known)


def _simulator(job: PlannedJob, args: argparse.Namespace) -> Callable[[Settings, int], Run]:
    """Runs `job` with the code that the options call for, and shows the progress."""
    size, binds = job.cluster.world_size, args.pinned_shards or args.replication is not None

    @lru_cache(maxsize=1)  # The largest codes take half a gigabyte each.
    def code(method: str) -> GradientCode:
        if method != "dropping" and args.replication is not None:
            return make_code("auto", size, replication=args.replication)
        return default_code(method, size)

    def simulate(settings: Settings, steps: int) -> Run:
        method = settings.method
        task = f"Simulating {LABELS[method]}" + " with other settings" * (settings != Settings(method))
        with tqdm(desc=task, total=steps, unit="step", leave=False, disable=None) as bar:
            shortened = replace(job, workload=replace(job.workload, steps=steps))
            return shortened.run(settings, code(method), binds, bar.update)

    return simulate
