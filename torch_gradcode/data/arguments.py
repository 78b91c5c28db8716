"""A `CodedLoader`'s arguments: checked on this rank, compared with the other ranks', and made into data."""

import zlib
from typing import Any, NamedTuple, Protocol

import torch.distributed as dist

from ..codes import GradientCode
from ..net.agreement import gather, require_same
from ..protocol.listings import same_data
from ..protocol.policy import Policy, is_count
from ..protocol.ranks import named
from .draws import chain, is_distributed
from .fingerprint import fingerprint
from .schedule import SAME_ORDER, BatchSchedule, SampledSchedule, Schedule, checked_costs
from .shards import PinnedShards, ShardSchedule, agreed_lengths, survey
from .stream import OwnStream

#: The attributes in which samplers keep the number of ranks that they split the data among.
_RANK_COUNTS = ("num_replicas", "world_size", "num_processes")


class DataDiffersError(ValueError):
    """The ranks' datasets or orders differ. All ranks raise it."""


class Choices(NamedTuple):
    """A loader's arguments that no checkpoint holds. The others are its `settings`."""

    sampler: Any
    batch_sampler: Any
    costs: Any
    padded: bool
    whole_passes: bool


class JobOptions(Protocol):
    """What this file needs of the training layer's options, which it must not import."""

    @property
    def group(self) -> dist.ProcessGroup: ...

    @property
    def code(self) -> GradientCode: ...

    @property
    def policy(self) -> Policy: ...


def make_stream(
    dataset: Any,
    job: JobOptions,
    first: bool,
    settings: dict[str, Any],
    choices: Choices,
    options: dict[str, Any],
) -> OwnStream:
    """`options` are for the DataLoader. The `first` loader of a state is checked with all ranks."""
    batch_size, ranks = settings["batch_size"], job.policy.world_size
    if not job.policy.on_demand:
        raise ValueError(
            'No other rank can read a rank\'s own stream, which redundancy="eager" needs. Pass '
            'redundancy="on_demand", or use PinnedShards with one deterministic stream a partition.'
        )
    if choices.whole_passes:
        raise ValueError(
            "whole_passes needs to know a batch's pieces beforehand, and a stream gives samples only as they "
            "come. Leave it out, or batch the stream with a DataLoader and loop over state.steps(loader)."
        )
    given = {**choices._asdict(), "shuffle": settings["shuffle"], "drop_last": settings["drop_last"]}
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(
                f"{name} needs to know the samples beforehand, and a stream gives them only as they come. "
                f"Leave {name} out: shuffle and filter inside the stream."
            )
    require_batch_size(batch_size, job, choices, streams=True)
    if first:
        own = {"settings": {**settings, "the dataset's length": "a stream"}}
        require_same([each["settings"] for each in gather(own, job.group)], "data and loader settings")
    return OwnStream(dataset, dist.get_rank(job.group), ranks, batch_size, options)


def make_schedule(
    dataset: Any,
    job: JobOptions,
    first: bool,
    settings: dict[str, Any],
    choices: Choices,
    options: dict[str, Any],
) -> Schedule:
    """`options` are for the DataLoader. The `first` loader of a state is checked with all ranks."""
    code, group = job.code, job.group
    batched = choices.batch_sampler is not None
    sampler = choices.batch_sampler if batched else choices.sampler
    if not options.get("in_order", True):
        raise ValueError("Passes must come in order. Leave in_order out.")
    rank, pinned = dist.get_rank(group), isinstance(dataset, PinnedShards)
    own: dict[str, Any] = {"settings": settings}
    schedule: Schedule | None = None
    try:
        _check_sampler(choices, settings, pinned)
        require_batch_size(settings["batch_size"], job, choices, streams=False)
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
        if first and not pinned:
            own["data"] = fingerprint(dataset, options)
        costs = checked_costs(choices.costs, choices.padded, None if pinned else len(dataset))
        own["settings"] = {
            **settings,
            "the dataset's length": "pinned shards" if pinned else len(dataset),
            "the checksum of costs": None if costs is None else zlib.crc32(costs.tobytes()),
            "padded": choices.padded,
            "whole_passes": choices.whole_passes,
        }
    except ValueError as error:
        own["error"] = str(error)  # All ranks raise it below, or the others would wait for this one.
    # Later loaders must not wait for late ranks. Their settings are compared with each step instead.
    ranks = gather(own, group) if pinned or first else [own]
    for each in ranks:
        if "error" in each:
            raise ValueError(each["error"])
    require_same([each["settings"] for each in ranks], "data and loader settings")
    if same_data([each.get("data", ()) for each in ranks]) is False:
        raise DataDiffersError(
            "The ranks' datasets differ, but a CodedLoader takes them for one, so most samples would never "
            "be loaded. If each rank holds its own part, keep your DataLoader and loop over "
            "state.steps(loader), or pass an IterableDataset or PinnedShards. Otherwise make the dataset "
            "alike on every rank."
        )
    if others := [other for other, each in enumerate(ranks) if each.get("order") != ranks[0].get("order")]:
        raise DataDiffersError(
            f"The ranks' samplers disagree: rank 0 has another order than {named(others)}. {SAME_ORDER}"
        )
    if schedule is None:
        lengths = agreed_lengths([each["shards"] for each in ranks], code)
        schedule = ShardSchedule(dataset, lengths, code.block(rank), **settings)
        costs = checked_costs(costs, choices.padded, schedule.samples)
    schedule.set_costs(costs, choices.padded)
    schedule.require_a_batch()
    return schedule


def require_batch_size(batch_size: Any, job: JobOptions, choices: Choices, streams: bool) -> None:
    code, batched = job.code, choices.batch_sampler is not None
    if streams and not is_count(batch_size, code.world_size):
        raise ValueError(
            f"batch_size={batch_size!r} is not valid. It is the global batch, from all ranks' streams "
            f"together: use a whole number, at least {code.world_size}."
        )
    by_rank = (job.policy.on_demand or choices.whole_passes) and code.world_size < code.num_partitions
    least = code.world_size if by_rank else code.num_partitions
    if not (streams or is_count(batch_size, 1 if batched else least) or (batched and batch_size is None)):
        raise ValueError(
            f"batch_size={batch_size!r} cannot fill the {least} "
            f"{'ranks' if by_rank else f'partitions of {code.name}'}. It is the global batch, over all "
            f"ranks: use a whole number, at least {least}."
        )


def _check_sampler(choices: Choices, settings: dict[str, Any], pinned: bool) -> None:
    if choices.batch_sampler is not None and (choices.sampler is not None or settings["drop_last"]):
        raise ValueError("batch_sampler gives the batches themselves. Leave sampler and drop_last out.")
    if choices.batch_sampler is None and choices.sampler is None:
        return
    for each in chain(choices.sampler if choices.batch_sampler is None else choices.batch_sampler):
        ranks = max(n if is_count(n := getattr(each, name, 1)) else 1 for name in _RANK_COUNTS)
        if ranks > 1 and not (each is choices.sampler and is_distributed(each)):
            raise ValueError(
                f"The {type(each).__name__} splits the data among {ranks} ranks already, but a CodedLoader "
                "needs the order of all ranks together. Keep your DataLoader, and loop over "
                "state.steps(loader)."
            )
    if settings["shuffle"]:
        raise ValueError("A sampler gives the order itself. Leave shuffle=True out, or else the sampler.")
    if pinned:
        raise ValueError(
            "A sampler may ask any rank for any sample, which PinnedShards cannot give. Pass the whole "
            "dataset, or use shuffle=True in place of the sampler."
        )
