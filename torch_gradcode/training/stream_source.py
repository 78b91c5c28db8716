"""A `CodedLoader`'s source where each rank reads its own stream, of unknown length."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import torch.distributed as dist

from ..data.stream import OwnStream
from ..protocol.costs import streamed
from ..protocol.messages import Segment, Shape
from ..protocol.policy import is_count
from ..protocol.segments import count
from ..transport.agreement import gather, require_same
from .job import Job
from .loader_settings import Choices
from .options import Options
from .source import Part
from .tally import Contents

UNDECIDED_BATCHES = 4096  # No accumulation is this long.


def make_stream(
    dataset: Any,
    job: Options,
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
            "come. Leave it out, and pass grace=None to the state: each rank then runs its own even share."
        )
    given = {**choices._asdict(), "shuffle": settings["shuffle"], "drop_last": settings["drop_last"]}
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(
                f"{name} needs to know the samples beforehand, and a stream gives them only as they come. "
                f"Leave {name} out: shuffle and filter inside the stream."
            )
    if not is_count(batch_size, ranks):
        raise ValueError(
            f"batch_size={batch_size!r} is not valid. It is the global batch, from all ranks' streams "
            f"together: use a whole number, at least {ranks}."
        )
    if first:
        own = {"settings": {**settings, "the dataset's length": "a stream"}}
        require_same([each["settings"] for each in gather(own, job.group)], "data and loader settings")
    return OwnStream(dataset, dist.get_rank(job.group), ranks, -(-batch_size // ranks), options)


class StreamSource:
    samples: int | None = None
    limit: int | None = None

    def __init__(self, stream: OwnStream, batch_size: int) -> None:
        self._stream = stream
        self._batch_size = batch_size

    def __len__(self) -> int:
        raise TypeError(
            "A CodedLoader on streams has no length: its epoch ends when all ranks' streams have."
        )

    def begin(self, job: Job, epoch: int, first: int, seed: int, plain: bool, micro: int | None) -> int:
        self.limit = micro
        self._stream.waiting = partial(job.replica.stopwatch.data_wait, self._stream.has_workers)
        self._stream.begin(epoch, seed, plain)
        return 0

    def indices(self, job: Job, first: int) -> Iterator[int]:
        """Until a decision ends the epoch, on all ranks together."""
        endpoint = job.replica.endpoint
        index, undecided, step = first, 0, endpoint.step
        while not self._stream.ended:
            yield index
            index, undecided, step = index + 1, (undecided + 1) * (step == endpoint.step), endpoint.step
            if undecided > UNDECIDED_BATCHES:
                raise RuntimeError(
                    "An epoch on the ranks' own streams ends when its samples have been trained on, and this "
                    "loop runs no synchronising backward. To only read a stream, use a DataLoader."
                )

    def reach(self, job: Job, index: int, repeat: bool) -> Shape:
        if repeat:
            raise RuntimeError(
                "A step on the ranks' own streams cannot be iterated again, as nobody could cover the same "
                "samples for a late rank. Use the plain loop with a second backward, or a map-style dataset."
            )
        job.replica.endpoint.supply = self._stream
        job.replica.loading = self._stream.loading
        return streamed(self._batch_size)

    def contents(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Contents:
        return Contents.of_samples(count(segments), job.replica.layout.has_batch_norm)

    def load(self, job: Job, index: int, shape: Shape, segments: tuple[Segment, ...]) -> Any:
        return self._stream.load(count(segments), self.contents(job, index, shape, segments).copies)

    def read(self, part: Part, epoch: int, first: int, seed: int) -> Iterator[Any]:
        return self._stream.read(seed)

    def end_loop(self) -> None:
        pass

    def end_epoch(self) -> None:
        self._stream.reset()

    def saved(self, epoch: int) -> dict[str, Any]:
        return {"streams": self._stream.saved()}

    def resume(self, saved: Mapping[str, Any]) -> None:
        if saved["index"]:
            self._stream.resume(saved["streams"])
        else:
            self._stream.reset()
