"""Parameter groups that a script adds in mid-run. A restarted one may add them again, late, or never."""

import copy
import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer

from ..protocol.messages import GradCodeError

logger = logging.getLogger("torch_gradcode")

#: Each group's parameters, by their place in the model. None stands for one that is not the model's.
Grouping = list[list[int | None]]


def groupings(tracked: Sequence[object], model: torch.nn.Module) -> list[Grouping | None]:
    """None for whatever is no optimizer."""
    places = {parameter: at for at, parameter in enumerate(model.parameters())}
    return [
        [[places.get(parameter) for parameter in group["params"]] for group in each.param_groups]
        if isinstance(each, Optimizer)
        else None
        for each in tracked
    ]


def schedulers_of(optimizer: Optimizer, tracked: Sequence[Any]) -> Iterator[Any]:
    for each in tracked:
        if getattr(getattr(each, "optimizer", None), "param_groups", None) is optimizer.param_groups:
            yield each
            yield from schedulers_of(optimizer, getattr(each, "_schedulers", ()))


def regroup(
    optimizer: Optimizer, own: Grouping, wanted: Grouping, model: torch.nn.Module, tracked: Sequence[object]
) -> None:
    """Give it the `wanted` groups, whose settings the state dict will bring."""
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
            if any(places not in own for places in wanted):
                logger.warning(
                    "No snapshot holds a scheduler's functions, so an added group has the last group's "
                    "until the script adds it again. For another function, add the group between epochs."
                )
            scheduler.lr_lambdas = [
                functions[own.index(places)] if places in own else copy.copy(functions[-1])
                for places in wanted
            ]
    optimizer.param_groups[:] = groups
    vars(optimizer).setdefault("add_param_group", partial(_add_once, optimizer, tracked))


def _add_once(optimizer: Optimizer, tracked: Sequence[object], group: dict[str, Any]) -> None:
    given = group["params"]
    given = group["params"] = [given] if isinstance(given, torch.Tensor) else list(given)
    added = [id(each[1] if isinstance(each, tuple) else each) for each in given]
    if not any(added == list(map(id, each["params"])) for each in optimizer.param_groups):
        type(optimizer).add_param_group(optimizer, group)
        return
    # A scheduler's lists have the group's entry only if the script appends it, which it will now do again.
    for scheduler in schedulers_of(optimizer, tracked):
        for name in ("base_lrs", "max_lrs", "min_lrs", "lr_lambdas"):
            if len(entries := getattr(scheduler, name, [])) == len(optimizer.param_groups):
                entries.pop()
