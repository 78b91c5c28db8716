"""The processes that hold one replica of a sharded model, and how they agree among themselves."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from ..protocol.messages import GradCodeError
from .group import Group, GroupError, Meeting

ROW_BYTES = 160  # Nearly every value fits, and then takes a single exchange.


class Grid(NamedTuple):
    """All processes of a sharded job."""

    #: For each replica, the global ranks of its members. Like members hold like shards.
    ranks: list[list[int]]
    #: This process's replica, and its place among that replica's members.
    replica: int
    member: int

    @property
    def members(self) -> list[int]:
        return self.ranks[self.replica]


class Members:
    """Each call must be made by all members. It runs on the host, and waits for no device."""

    def __init__(self, meeting: Meeting, grid: Grid, check: Callable[[], None]) -> None:
        """`check` raises if the job has been stopped."""
        self.index, self.size, self._replica = grid.member, len(grid.members), grid.replica
        self._check = check
        self._group = Group(meeting, grid.replica, range(self.size), self.index)
        self._group.form()

    def gather(self, value: Any) -> list[Any]:
        """Every member's `value`, as JSON."""
        texts = self.gather_bytes(json.dumps(value).encode())
        return [json.loads(text) for text in texts]

    def gather_bytes(self, data: bytes) -> list[bytes]:
        rows = self._exchange(len(data).to_bytes(8, "little") + data[: ROW_BYTES - 8], ROW_BYTES)
        lengths, rows = [int.from_bytes(row[:8], "little") for row in rows], [row[8:] for row in rows]
        if max(lengths) > ROW_BYTES - 8:
            rows = self._exchange(data, max(lengths))
        return [row[:length] for row, length in zip(rows, lengths, strict=True)]

    def close(self) -> None:
        self._group.dissolve()

    def _exchange(self, data: bytes, width: int) -> list[bytes]:
        """A sum in which each member fills only its own row."""
        table = bytearray(self.size * width)
        table[self.index * width : self.index * width + len(data)] = data
        try:
            self._group.start(torch.frombuffer(table, dtype=torch.uint8))
            self._group.finish(self._check)
        except GroupError as error:
            self._check()
            raise GradCodeError(
                f"Another member of replica {self._replica} has left its steps ({error}). See its output, "
                "and make all members of a replica run the same steps."
            ) from None
        return [bytes(table[at : at + width]) for at in range(0, len(table), width)]
