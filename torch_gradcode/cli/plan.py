"""Predict step time and error from a trace or a described cluster, and say what to run."""

import argparse
from dataclasses import asdict
from typing import Any

import numpy as np

from ..codes import make_code
from ..simulate import METHODS, Cluster, DescribedCluster, RecordedCluster, predict, recommend
from ..simulate.planner import MAX_ERROR, MIN_SPEED_UP
from ..simulate.trace import read_times
from ..simulate.trace_columns import UNITS
from . import report

NAME = "plan"

_STEPS = 400  # Enough for the first steps' long grace not to matter.
_EFFORT = 30_000  # Ranks times steps that are simulated unless --steps says otherwise.
_LABELS = {"ddp": "plain DDP", "dropping": "dropping", "eager": "eager", "on_demand": "on demand"}
_DESCRIPTION = ("ranks", "seconds", "slow", "roam_every", "stalls", "jitter")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "trace",
        nargs="*",
        help="CSV or JSON files of step,rank,seconds, or the folder that a run recorded them in",
    )
    add("--encoding", help="of the trace, such as cp1252 (default: detected)")
    add("--time-column", metavar="NAME", help="the trace's column of times (default: detected)")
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
    add("--overhead", type=float, default=0.0, metavar="SECONDS", help="a step's time beyond its compute")
    add(
        "--coded-overhead", type=float, metavar="SECONDS", help="the same with the hook (default: --overhead)"
    )
    add("--batch-size", type=int, help="the global batch (default: 64 a rank)")
    add("--replication", type=int, help='the most holders of a partition (default: as code="auto")')
    add("--plain-loop", action="store_true", help="keep DDP's loop, in place of loader.steps()")
    add("--micro-batch-size", type=int, help="as in loader.steps()")
    add("--steps", type=int, help=f"steps to simulate (default: {_STEPS}, or the trace's; fewer at scale)")


def run(args: argparse.Namespace) -> dict[str, Any]:
    if args.steps is not None and args.steps < 1:
        raise ValueError(f"--steps {args.steps} is not valid: use 1 or more.")
    cluster, steps, trace = _recorded(args) if args.trace else _described(args)
    size = cluster.world_size
    code = None if args.replication is None else make_code("auto", size, replication=args.replication)
    predictions = [
        predict(
            cluster,
            method,
            steps=steps,
            batch_size=args.batch_size,
            overhead=args.overhead if method == "ddp" or args.coded_overhead is None else args.coded_overhead,
            step_loop=not args.plain_loop,
            micro_batch_size=args.micro_batch_size,
            follows_data=args.follows_data,
            code=code,
        )
        for method in METHODS
    ]
    max_error = args.max_error
    if max_error is None:
        # Losing the slowest samples every time is a bias, however few they are.
        max_error = 0.0 if args.follows_data else MAX_ERROR
    best = recommend(predictions, max_error)
    return {
        "world_size": size,
        "steps": steps,
        "trace": trace,
        "overhead": args.overhead,
        "coded_overhead": args.coded_overhead,
        "follows_data": args.follows_data,
        "max_error": max_error,
        "predictions": {
            each.method: {**asdict(each), "speed_up": predictions[0].step_seconds / each.step_seconds}
            for each in predictions
        },
        "best": best.method,
        "settings": None if best.method == "ddp" else _settings(best.method, size, args),
    }


def _affordable(world_size: int) -> int:
    return max(40, _EFFORT // world_size)


def _recorded(args: argparse.Namespace) -> tuple[Cluster, int, dict[str, Any] | None]:
    if given := [name for name in _DESCRIPTION if getattr(args, name) is not None]:
        flags = ", ".join("--" + name.replace("_", "-") for name in given)
        raise ValueError(f"A trace describes the cluster already. Leave out {flags}, or the trace.")
    with report.progress("Reading the trace") as show:
        times = read_times(
            *args.trace,
            encoding=args.encoding,
            time_column=args.time_column,
            time_unit=args.time_unit,
            progress=show,
        )
    times, warm_up = times.without_warm_up()
    limit = args.steps or _affordable(len(np.unique(times.ranks)))
    cluster = RecordedCluster(times, limit)
    # A short trace is replayed a whole number of times, so that each of its steps weighs the same.
    steps = args.steps or cluster.steps * max(1, min(_STEPS, limit) // cluster.steps)
    trace = {
        "steps": warm_up + cluster.recorded_steps,
        "gaps": cluster.gaps,
        "warm_up_steps": warm_up,
        "read_as": times.readings,
        "typical_seconds": float(np.median(times.seconds)),
    }
    return cluster, steps, trace


def _described(args: argparse.Namespace) -> tuple[Cluster, int, dict[str, Any] | None]:
    if args.ranks is None or args.seconds is None:
        raise ValueError("Give a trace, or describe the cluster, as in --ranks 7 --seconds 0.1 --slow 4:8.")
    slow = dict(_pair(text, int, "--slow", "RANK:FACTOR, such as 4:8") for text in args.slow or ())
    stalls = _pair(args.stalls or "0:0", float, "--stalls", "SECONDS:PROBABILITY, such as 1:0.02")
    cluster = DescribedCluster(args.ranks, args.seconds, slow, args.roam_every, *stalls, args.jitter or 0.0)
    return cluster, args.steps or min(_STEPS, _affordable(args.ranks)), None


def _pair(text: str, first: type, flag: str, form: str) -> tuple[Any, float]:
    left, _, right = text.partition(":")
    try:
        return first(left), float(right)
    except ValueError:
        raise ValueError(f"{flag} {text} is not valid: write {form}.") from None


def _settings(method: str, world_size: int, args: argparse.Namespace) -> str:
    if method == "dropping":
        options = 'code="uncoded"'
    elif args.replication is None:
        options = f'code="auto", redundancy="{method}"'
    else:
        code = f'gradcode.make_code("auto", {world_size}, replication={args.replication})'
        options = f'code={code}, redundancy="{method}"'
    batch = args.batch_size or "global_batch_size"
    micro = f"micro_batch_size={args.micro_batch_size}" if args.micro_batch_size else ""
    backward = "loss_fn(model(x), y).backward()"
    passes = [backward] if args.plain_loop else ["for x, y in step:", f"    {backward}"]
    return "\n".join(
        [
            f"model = gradcode.GradCodeDDP(net, {options})",
            f"loader = gradcode.CodedLoader(dataset, model.gradcode, batch_size={batch}, shuffle=True)",
            "for x, y in loader:" if args.plain_loop else f"for step in loader.steps({micro}):",
            *(f"    {line}" for line in ("optimizer.zero_grad()", *passes, "optimizer.step()")),
        ]
    )


def render(result: dict[str, Any]) -> str:
    predictions, trace = result["predictions"], result["trace"]
    heading = f"{result['world_size']} ranks, {result['steps']} steps simulated"
    if trace:
        heading += f" from a trace of {trace['steps']}"
        heading += f" with {trace['gaps']} skipped rows filled in" if trace["gaps"] else ""
        heading += f"\nTimes are from {'; '.join(trace['read_as'])}."
        heading += f" A rank's typical step takes {report.duration(trace['typical_seconds'])}."
        if count := trace["warm_up_steps"]:
            heading += f"\nLeft out as warm-up: the first {'step' if count == 1 else f'{count} steps'}."
    rows = [["method", "code", "step", "speed-up", "error", "late ranks"]]
    for method, each in predictions.items():
        step = report.duration(each["step_seconds"])
        figures = [f"{each['speed_up']:.2f}x", f"{each['error']:.2%}", f"{each['late_ranks']:.2f}"]
        rows.append([_LABELS[method], each["code"] or "", step, *figures])
    best = predictions[result["best"]]
    if result["settings"] is None:
        advice = (
            f"Plain DDP is best: nothing is {MIN_SPEED_UP}x as fast with an error of at most "
            f"{result['max_error']:.2%}."
        )
    else:
        advice = f"Best: {_LABELS[result['best']]}, {best['speed_up']:.2f}x as fast as plain DDP.\n\n"
        advice += result["settings"]
    return "\n\n".join([heading, report.table(rows, left=2), advice, *_notes(result)])


def _notes(result: dict[str, Any]) -> list[str]:
    predictions, notes = result["predictions"], []
    fastest = max(predictions.values(), key=lambda each: each["speed_up"])
    if fastest["speed_up"] >= MIN_SPEED_UP * predictions[result["best"]]["speed_up"]:
        bias = ", and what it loses is always the slowest samples" if result["follows_data"] else ""
        notes.append(
            f"{_LABELS[fastest['method']].capitalize()} is faster, but has an error of "
            f"{fastest['error']:.2%}{bias}. Raise --max-error to allow it."
        )
    if result["settings"] is not None:
        if not result["follows_data"]:
            notes.append("If samples are slow, not ranks (long sequences, say), add --follows-data.")
        if not result["overhead"]:
            notes.append("Exchanging gradients is taken to be free. Give its time with --overhead.")
    return ["\n".join(notes)] if notes else []
