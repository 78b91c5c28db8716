"""Parameter groups that a script adds to its optimizer in mid-run.

An optimizer's state dict loads only into one with the same groups. A restarted script may have added them
already, may add them later, or may never come to that line. So a snapshot names each group's parameters, the
new process makes the groups that it lacks, and its script's own `add_param_group` then does nothing.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer

from ...protocol.messages import GradCodeError
from ...protocol.script import CannotResume
from .tracking import Stateful

#: Each group's parameters, by their place in the model. None stands for one that is not the model's.
Grouping = list[list[int | None]]


def groupings(tracked: dict[str, Stateful], model: torch.nn.Module) -> dict[str, Grouping]:
    places = {parameter: at for at, parameter in enumerate(model.parameters())}
    return {
        name: [[places.get(parameter) for parameter in group["params"]] for group in each.param_groups]
        for name, each in tracked.items()
        if isinstance(each, Optimizer)
    }


def schedulers_of(optimizer: Optimizer, tracked: Sequence[Any]) -> Iterator[Any]:
    """Also those within a `SequentialLR` or a `ChainedScheduler`."""
    for each in tracked:
        if getattr(getattr(each, "optimizer", None), "param_groups", None) is optimizer.param_groups:
            yield each
            yield from schedulers_of(optimizer, getattr(each, "_schedulers", ()))


def regroup(
    optimizer: Optimizer, own: Grouping, wanted: Grouping, model: torch.nn.Module, tracked: Sequence[object]
) -> None:
    """Give the optimizer the `wanted` groups in place of its `own`. The state dict brings their settings."""
    parameters, groups = list(model.parameters()), []
    for places in wanted:
        if places in own:
            groups.append(optimizer.param_groups[own.index(places)])
        elif None in places:
            raise GradCodeError(
                "The job's optimizer has a group that this process lacks, with a parameter outside the "
                "model. Register that parameter in the model, or add its group before training."
            )
        else:
            groups.append(
                {**optimizer.defaults, "params": [parameters[at] for at in places if at is not None]}
            )
    for scheduler in schedulers_of(optimizer, tracked):
        if len(functions := getattr(scheduler, "lr_lambdas", [])) == len(own):
            # No snapshot holds a function. `require_functions` finds out whether the last group's will do.
            scheduler.lr_lambdas = [
                functions[own.index(places)] if places in own else copy.copy(functions[-1])
                for places in wanted
            ]
    optimizer.param_groups[:] = groups
    vars(optimizer).setdefault("add_param_group", partial(_add_once, optimizer, tracked))


def require_functions(scheduler: Any) -> None:
    """Raise unless a `LambdaLR`'s functions give the learning rates that it has just loaded."""
    if not isinstance(scheduler, torch.optim.lr_scheduler.LambdaLR):
        return
    lists = (scheduler.base_lrs, scheduler.lr_lambdas, scheduler.get_last_lr())
    for base, function, rate in zip(*lists, strict=False):
        if not math.isclose(base * function(scheduler.last_epoch), rate):
            raise CannotResume(
                "its LambdaLR lacks the function of a parameter group that was added earlier. Add groups at "
                "the top of the epoch, `if epoch >= n` and the group is not there yet"
            )


def _add_once(optimizer: Optimizer, tracked: Sequence[object], group: dict[str, Any]) -> None:
    """Stands in for `add_param_group`, and adds no group that a snapshot has brought already."""
    given = group["params"]
    given = group["params"] = [given] if isinstance(given, torch.Tensor) else list(given)
    added = [id(each[1] if isinstance(each, tuple) else each) for each in given]
    if not any(added == list(map(id, each["params"])) for each in optimizer.param_groups):
        type(optimizer).add_param_group(optimizer, group)
        return
    # If a scheduler's list has an entry for this group, the script appended it, and is about to do so again.
    for scheduler in schedulers_of(optimizer, tracked):
        for name in ("base_lrs", "max_lrs", "min_lrs", "lr_lambdas"):
            if len(entries := getattr(scheduler, name, [])) == len(optimizer.param_groups):
                entries.pop()
