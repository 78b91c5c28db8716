"""Checking a loader's settings, so that a mistake on one rank raises on all."""

import zlib
from typing import Any, NamedTuple

import torch.distributed as dist

from ..data.sampled import SAME_ORDER, SampledSchedule
from ..data.schedule import BatchSchedule, Schedule, checked_costs
from ..data.shards import PinnedShards, ShardSchedule, agreed_lengths, survey
from ..net.agreement import gather, require_same
from ..protocol.policy import is_count
from ..protocol.ranks import named
from .options import Options


class Choices(NamedTuple):
    """The arguments of a loader that are too large for a checkpoint."""

    sampler: Any
    batch_sampler: Any
    costs: Any
    padded: bool
    whole_passes: bool


def make_schedule(
    dataset: Any,
    job: Options,
    first: bool,
    settings: dict[str, Any],
    choices: Choices,
    options: dict[str, Any],
) -> Schedule:
    """`options` are for the DataLoader. The `first` loader of a state is checked with all ranks."""
    batch_size, code, group = settings["batch_size"], job.code, job.group
    batched = choices.batch_sampler is not None
    sampler = choices.batch_sampler if batched else choices.sampler
    if not options.get("in_order", True):
        raise ValueError("Passes must come in order. Leave in_order out.")
    rank, pinned = dist.get_rank(group), isinstance(dataset, PinnedShards)
    own: dict[str, Any] = {"settings": settings}
    schedule: Schedule | None = None
    try:
        _check_sampler(choices, settings, pinned)
        by_rank = (job.policy.on_demand or choices.whole_passes) and code.world_size < code.num_partitions
        least = code.world_size if by_rank else code.num_partitions
        if not (is_count(batch_size, 1 if batched else least) or (batched and batch_size is None)):
            raise ValueError(
                f"batch_size={batch_size!r} cannot fill the {least} "
                f"{'ranks' if by_rank else f'partitions of {code.name}'}. It is the global batch, over all "
                f"ranks: use a whole number, at least {least}."
            )
        if pinned and choices.whole_passes:
            raise ValueError(
                "whole_passes needs any rank to be able to read any piece, and PinnedShards mix each pass "
                "from the shards of one rank. Pass the whole dataset, or leave whole_passes out."
            )
        if pinned:
            own["shards"] = survey(dataset, code, rank, settings["shuffle"], options.get("num_workers", 0))
        elif sampler is not None:
            schedule = SampledSchedule(dataset, code.num_partitions, sampler, batched, **settings)
            own["order"] = schedule.order_digest
        else:
            schedule = BatchSchedule(dataset, code.num_partitions, **settings)
        costs = checked_costs(choices.costs, choices.padded, None if pinned else len(dataset))
        own["settings"] = {
            **settings,
            "the dataset's length": "pinned shards" if pinned else len(dataset),
            "the checksum of costs": None if costs is None else zlib.crc32(costs.tobytes()),
            "padded": choices.padded,
            "whole_passes": choices.whole_passes,
        }
    except ValueError as error:
        own["error"] = str(error)
    # Later loaders must not wait for late ranks. Their settings are compared with each step instead.
    ranks = gather(own, group) if pinned or first else [own]
    for each in ranks:
        if "error" in each:
            raise ValueError(each["error"])
    require_same([each["settings"] for each in ranks], "data and loader settings")
    if others := [other for other, each in enumerate(ranks) if each.get("order") != ranks[0].get("order")]:
        raise ValueError(
            f"The ranks' samplers disagree: rank 0 has another order than {named(others)}. {SAME_ORDER}"
        )
    if schedule is None:
        lengths = agreed_lengths([each["shards"] for each in ranks], code)
        schedule = ShardSchedule(dataset, lengths, code.block(rank), **settings)
        costs = checked_costs(costs, choices.padded, schedule.samples)
    schedule.sample_costs, schedule.pads = costs, choices.padded
    if not schedule.length:
        raise ValueError(
            f"The data has {schedule.samples} samples, which make no batch of {schedule.batch_size}. Use "
            "more data, a smaller batch_size, or drop_last=False."
        )
    return schedule


def _check_sampler(choices: Choices, settings: dict[str, Any], pinned: bool) -> None:
    if choices.batch_sampler is not None and (choices.sampler is not None or settings["drop_last"]):
        raise ValueError("batch_sampler gives the batches themselves. Leave sampler and drop_last out.")
    if choices.batch_sampler is None and choices.sampler is None:
        return
    if settings["shuffle"]:
        raise ValueError("A sampler gives the order itself. Leave shuffle=True out, or else the sampler.")
    if pinned:
        raise ValueError(
            "A sampler may ask any rank for any sample, which PinnedShards cannot give. Pass the whole "
            "dataset, or use shuffle=True in place of the sampler."
        )
