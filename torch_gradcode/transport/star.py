"""A rank's side of the star: its contribution goes to rank 0, through shared memory or the link."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

import torch

from ..protocol.messages import Chunk, Decision, Message, Result
from ..protocol.participant import Participant
from .connection import Connection
from .device import SideStream
from .format import GradientFormat
from .gradient import Contribution, Part, combine
from .peer import Peer
from .route import Route
from .worker import Worker


class StarRoute(Route):
    def __init__(
        self, layout: GradientFormat, peer: Peer, connection: Connection, participant: Participant
    ) -> None:
        super().__init__(layout, peer, connection, participant)
        self._on_gpu = layout.device.type == "cuda"
        self._stream = SideStream(layout.device)
        self._copier = Worker("gradcode-copy", connection.fail)
        self._copying: Future[None] | None = None
        self._staged: set[int] = set()

    def overlaps(self, number: int) -> bool:
        return self._on_gpu or not self._peer.shared

    def stage(self, step: int, number: int, bucket: int, part: Part) -> None:
        self._staged.add(bucket)
        self._run(partial(self._write_bucket, step, number, bucket, part))

    def offer(self, result: Result, contribution: Contribution | None) -> None:
        staged, self._staged = set() if result.spoiled else self._staged, set()
        if contribution is not None:
            for index, part in enumerate(contribution.parts):
                if index not in staged:
                    self._run(partial(self._write_bucket, result.step, result.round, index, part))
            if contribution.buffers is not None:
                self._run(partial(self._write_buffers, result.step, contribution.buffers))
        if self._copying is not None:
            self._copying.result()
        self._connection.check()
        self._connection.send(result)

    def receive(self, message: Message) -> None:
        super().receive(message)
        if isinstance(message, Decision) and self._peer.link.carries_payload:
            self._peer.link.drop_chunks()

    def halt(self) -> None:
        self._peer.link.drop_chunks()

    def close(self) -> None:
        self._copier.close()

    def _run(self, write: Callable[[], None]) -> None:
        if not self._on_gpu:
            write()
            return

        def beside_the_backward() -> None:
            with self._stream.current():
                write()

        self._copying = self._copier.submit(beside_the_backward)

    def _write_bucket(self, step: int, number: int, index: int, part: Part) -> None:
        bucket = self._layout.buckets[index]
        target = bucket.within(self._peer.contributions[number].bytes)
        if self._on_gpu:
            if part.computed is not None:
                torch.cuda.current_stream().wait_event(part.computed)
            target.copy_(combine(bucket.new(self._layout.device), bucket, [(part, 1.0)]))
        else:
            combine(target, bucket, [(part, 1.0)])
        self._upload(step, number, bucket.start, bucket.stop)

    def _write_buffers(self, step: int, buffers: torch.Tensor) -> None:
        self._peer.contributions[0].buffers(len(buffers)).copy_(buffers)
        start = self._layout.slot.buffers_start
        self._upload(step, 0, start, start + len(buffers))

    def _upload(self, step: int, number: int, start: int, stop: int) -> None:
        if self._peer.shared:
            return
        slot = self._peer.contributions[number]
        with self._connection.lock:
            if not self._participant.decided:
                for low, high in slot.format.chunks(start, stop):
                    self._connection.send(Chunk(step, number, low, high), slot.memory[low:high])
