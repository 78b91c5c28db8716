"""Checking a loader's settings, so that a mistake on one rank raises on all."""

from typing import Any

import torch.distributed as dist

from ..codes import GradientCode
from ..data.schedule import BatchSchedule, Schedule
from ..data.shards import PinnedShards, ShardSchedule, agreed_lengths, survey
from ..protocol.policy import is_count
from ..transport.agreement import gather, require_same


def make_schedule(
    dataset: Any,
    code: GradientCode,
    group: dist.ProcessGroup,
    first: bool,
    settings: dict[str, Any],
    options: dict[str, Any],
) -> Schedule:
    """`options` are for the DataLoader. The `first` loader of a state is checked with all ranks."""
    batch_size = settings["batch_size"]
    for name in ("sampler", "batch_sampler"):
        if options.pop(name, None) is not None:
            raise ValueError(
                f"CodedLoader chooses each rank's samples itself. Drop {name}, and use shuffle=True."
            )
    if not options.get("in_order", True):
        raise ValueError("Passes must come in order. Leave in_order out.")
    rank, pinned = dist.get_rank(group), isinstance(dataset, PinnedShards)
    own: dict[str, Any] = {"settings": settings}
    schedule: Schedule | None = None
    try:
        if not is_count(batch_size, code.num_partitions):
            raise ValueError(
                f"batch_size={batch_size!r} cannot fill the {code.num_partitions} partitions of {code.name}. "
                f"It is the global batch, over all ranks: use a whole number, at least {code.num_partitions}."
            )
        if pinned:
            own["shards"] = survey(dataset, code, rank, settings["shuffle"], options.get("num_workers", 0))
        else:
            schedule = BatchSchedule(dataset, code.num_partitions, **settings)
        own["settings"] = {**settings, "the dataset's length": "pinned shards" if pinned else len(dataset)}
    except ValueError as error:
        own["error"] = str(error)
    # Later loaders must not wait for late ranks. Their settings are compared with each step instead.
    ranks = gather(own, group) if pinned or first else [own]
    for each in ranks:
        if "error" in each:
            raise ValueError(each["error"])
    require_same([each["settings"] for each in ranks], "data and loader settings")
    if schedule is None:
        lengths = agreed_lengths([each["shards"] for each in ranks], code)
        schedule = ShardSchedule(dataset, lengths, code.block(rank), **settings)
    if not schedule.length:
        raise ValueError(
            f"The data has {schedule.samples} samples, which make no batch of {schedule.batch_size}. Use "
            "more data, a smaller batch_size, or drop_last=False."
        )
    return schedule
