"""What `gradcode plan` prints: the table, the program to paste, and what the prediction assumed."""

import argparse
from typing import Any

from ..protocol.policy import EXACT
from ..simulate.job import Run, Settings
from ..simulate.planner import MIN_SPEED_UP
from ..simulate.search import CLEAR_GAIN
from . import report

LABELS = {"ddp": "plain DDP", "dropping": "dropping", "eager": "eager", "on_demand": "on demand"}

_MOVING_TOGETHER = """\
The ranks move together, so these times seem to include the wait for the all-reduce.
Such times hide stragglers: every rank shows the slowest one's. They cannot tell whether you would gain.
Record each rank's own time with TraceRecorder(model, "trace"), then run `gradcode plan trace`.
torch.profiler's trace of every rank will do too."""
_CUT_ANEW = """\
This program cuts batches anew, so its loss must be a mean over independent samples.
For any other loss, use state.steps(loader). Only whole batches then move, and that is not predicted."""


def program(run: Run, world_size: int, args: argparse.Namespace) -> str:
    """The script that `run` simulated. It names each way in which the simulation departs from stock DDP."""
    method = run.settings.method
    on_demand = method == "on_demand"
    if method == "dropping":
        given = ['code="uncoded"']
    elif args.replication is None:
        given = [f'redundancy="{method}"']
    else:
        code = f'gradcode.make_code("auto", {world_size}, replication={args.replication})'
        given = [f"code={code}", f'redundancy="{method}"']
    # Eager is never strict unless asked. A strict job on demand would wait where this one lost samples.
    if on_demand and (args.plain_loop or run.prediction().error > EXACT):
        given.append("strict=False")
    options = ", ".join([*given, *_tuning(run.settings._asdict())])
    data = "shards" if args.pinned_shards else "dataset"
    batch = args.batch_size or "global_batch_size"
    costs = (", costs=costs" if args.costs else "") + (", padded=True" if args.padded else "")
    loader = f"batch_size={batch}, shuffle=True{', whole_passes=False' * on_demand}{costs}"
    micro = f"micro_batch_size={args.micro_batch_size}" if args.micro_batch_size else ""
    backward = "loss_fn(model(x), y).backward()"
    passes = [backward] if args.plain_loop else ["for x, y in step:", f"    {backward}"]
    return "\n".join(
        [
            f"model = gradcode.GradCodeDDP(net, {options})",
            f"loader = gradcode.CodedLoader({data}, model.gradcode, {loader})",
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
        if trace["exchange_seconds"] == result["overhead"]:
            heading += (
                f"\nEven the slowest rank waits {report.duration(result['overhead'])} a step in collectives, "
                "which is taken as --overhead."
            )
    if skipped := result["settling_steps"]:
        heading += f"\nAt this scale the run is shortened, and its first {skipped} steps are not counted."
    rows = [["method", "code", "step", "speed-up", "error", "late ranks"]]
    for method, default in result["defaults"].items():
        free = method == "on_demand" and not result["pinned_shards"] and result["replication"] is None
        rows.append([LABELS[method], "auto" if free else default["code"] or "", *_figures(default)])
        if tuning := _tuning(predictions[method]):
            rows.append(["", f"with {', '.join(tuning)}", *_figures(predictions[method])])
    parts = [heading, report.table(rows, left=2)]
    if trace and trace["ranks_move_together"]:
        parts.append(_MOVING_TOGETHER)
    if result["best"] is None:
        return "\n\n".join(parts)
    best = predictions[result["best"]]
    if result["settings"] is None:
        advice = (
            f"Plain DDP is best: nothing is {MIN_SPEED_UP}x as fast with an error of at most "
            f"{result['max_error']:.2%}."
        )
    else:
        advice = f"Best: {LABELS[result['best']]}, {best['speed_up']:.2f}x as fast as plain DDP.\n\n"
        advice += result["settings"]
    return "\n\n".join([*parts, advice, *_notes(result)])


def _figures(each: dict[str, Any]) -> list[str]:
    step = report.duration(each["step_seconds"])
    return [step, f"{each['speed_up']:.2f}x", f"{each['error']:.2%}", f"{each['late_ranks']:.2f}"]


def _tuning(settings: dict[str, Any]) -> list[str]:
    """The keyword arguments that differ from their defaults."""
    defaults = Settings._field_defaults
    return [f"{name}={settings[name]}" for name, default in defaults.items() if settings[name] != default]


def _search_note(result: dict[str, Any]) -> str:
    count = len(result["search"]["tried"])
    note = f"Tried {count} other setting{'s' * (count != 1)} of quorum and grace"
    if result["search"]["cut_short"]:
        if not count:
            return "At this scale only the default quorum and grace were tried. Fewer --steps allow more."
        note += ", fewer than usual at this scale"
    if any(map(_tuning, result["predictions"].values())):
        return f"{note}."
    return f"{note}: none beats both the defaults by {CLEAR_GAIN - 1:.0%} and plain DDP."


def _notes(result: dict[str, Any]) -> list[str]:
    predictions, notes = result["predictions"], [_search_note(result)]
    if result["settings"] is not None:
        notes.insert(0, _CUT_ANEW)
    fastest = max(predictions.values(), key=lambda each: each["speed_up"])
    if fastest["speed_up"] >= MIN_SPEED_UP * predictions[result["best"]]["speed_up"]:
        bias = ", and what it loses is always the slowest samples" if result["follows_data"] else ""
        notes.append(
            f"{LABELS[fastest['method']].capitalize()} is faster, but has an error of "
            f"{fastest['error']:.2%}{bias}. Raise --max-error to allow it."
        )
    uneven = result["imbalance"] >= MIN_SPEED_UP
    if result["costs"]:
        if result["trace"] and not result["follows_data"]:
            notes.append(
                "If the trace's slowness comes from these costs, add --follows-data, or it counts twice."
            )
    elif result["follows_data"] and uneven:
        notes.append(
            f"A step's slowest rank takes {result['imbalance']:.2f}x the mean. On demand, "
            "CodedLoader(costs=) evens that out: predict it with --costs FILE."
        )
    elif not result["follows_data"] and (uneven or result["settings"]):
        notes.append(
            "If samples are slow, not ranks (long sequences, say), add --follows-data, and --costs FILE to "
            "predict CodedLoader(costs=)."
        )
    if result["replication"] is not None and not result["pinned_shards"]:
        notes.append(
            'On demand, a chosen code limits who may cover a sample. Without --replication, code="auto" lets '
            "any rank do so."
        )
    if result["settings"] is not None and not result["exchange"]:
        free = "A second exchange, after a rank turns late," if result["overhead"] else "Exchanging gradients"
        notes.append(f"{free} is taken to be free. Give an all-reduce's time with --exchange.")
    return ["\n".join(notes)]
