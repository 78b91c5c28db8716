"""The check that a restarted script computes what the others do, as it may lack a counter that its loss uses.

The rank that gave the state runs one further pass, on a batch that it has kept and with a seed of the step's.
It sends that batch and a sample of the gradient. The new process runs the same pass in the same step, before
any that counts. If the gradients disagree, it runs the pass once more: where its own two differ about as
much, the pass has chance in it that no global generator controls, and nothing is proved.

The members of a sharded replica run these passes together, and each compares its own shards.
"""

import logging
import sys
from collections.abc import Callable, Generator, Mapping
from typing import Any

import torch

from ...exchange.connection import Connection
from ...exchange.gradient import real
from ...exchange.members import Gather
from ...protocol.guard import UNTRACKED
from ...protocol.script import CannotResume
from ..model import snapshot
from ..model.buffers import Packed
from ..model.generators import States
from ..model.layout import Gradients, Layout
from ..model.replica import Replica

logger = logging.getLogger("torch_gradcode")

SAMPLED = 1024  # Entries of each parameter's gradient.
#: Relative distances that count as equal. On a GPU, two processes may choose different kernels.
TOLERANCE, GPU_TOLERANCE = 1e-3, 0.1
#: The distance to the other rank must be so many times that between two runs of the new process's own.
BEYOND_CHANCE = 4.0
_DIFFERS = (
    "in step {step} its gradient of a living rank's batch was {distance:.1%} off that rank's, so the loss "
    "depends on something that was not restored, such as an untracked counter. {remedy}"
)


#: Yields the batch for a pass that does not count, and returns its gradient.
RunPass = Callable[[Any], Generator[Any, None, Gradients]]


class References:
    def __init__(self, layout: Layout, replica: Replica, connection: Connection, gather: Gather) -> None:
        self._layout, self._replica, self._connection, self._gather = layout, replica, connection, gather
        self._participant = connection.participant
        #: Whether this is a new process that has yet to be checked.
        self.is_due = self._participant.is_new
        #: Whether `keep` should be given the next batch.
        self.wants_batch = False
        #: In a reference pass, up to its first forward: the generators as they were seeded for it.
        self._seeded: States | None = None
        #: Whether the script drew noise in that time, from a generator that differs between ranks.
        self._drew_own_noise = False
        self._batch: snapshot.Frozen | None = None

    def begin_loop(self) -> None:
        self.wants_batch = True

    def before_forward(self) -> None:
        """Noise that a script draws for itself must differ between ranks that were seeded apart."""
        if (seeded := self._seeded) is not None:
            generators, self._seeded = self._replica.generators, None
            changed = {name for name, state in generators.read().items() if state != seeded.get(name)}
            self._drew_own_noise = bool(changed & generators.unlike)

    def keep(self, batch: Any) -> None:
        """Call this before the batch's pass, which may change the batch."""
        self.wants_batch = False
        try:
            self._batch = snapshot.Frozen.of(described := _described(batch))
            _rebuilt(described, self._layout.device)
        except Exception:  # The batch holds objects of the script's own classes, which cannot be sent.
            self._batch = None

    def give(self, run: RunPass, can_repeat: bool) -> Generator[Any, None, None]:
        """On the rank that gave the state. Without a pass to compare, it sends an empty reference."""
        participant, payload = self._participant, None
        if all(self._gather(bool(can_repeat and self._batch is not None and participant.attendance.down))):
            buffers, values = self._layout.buffers.pack(), self._replica.tracked.small_states()
            inputs = snapshot.pack({"batch": self._batch, "buffers": buffers, "values": values})
            if (gradient := (yield from self._run(run, inputs))) is not None:
                payload = snapshot.pack([torch.frombuffer(inputs, dtype=torch.uint8), gradient])
        payload = payload if payload is not None and len(payload) <= self._replica.limit else None
        self._connection.call(participant.give_reference, payload)

    def check(self, run: RunPass) -> Generator[Any, None, None]:
        """In the new process, before each step until it has come to the step of the reference."""
        participant = self._participant
        self._connection.run(participant.await_reference())
        label, payload = participant.reference or (None, None)
        step = -1 if label is None or payload is None or participant.stale else label.step
        if (step := min(self._gather(step))) > participant.step:
            return
        self.is_due = False
        if payload is None or step < participant.step:
            logger.info("Rank %d's loss could not be compared with a living rank's.", participant.rank)
            return
        packed, theirs = snapshot.unpack(payload)
        inputs = memoryview(packed.numpy())
        tolerance = TOLERANCE if self._layout.device.type == "cpu" else GPU_TOLERANCE
        own = yield from self._run(run, inputs)
        distance = 0.0 if own is None else _distance(own, theirs)
        if not any(self._gather(distance > tolerance)):
            return
        again = yield from self._run(run, inputs)
        if (
            own is not None
            and again is not None
            and distance > max(tolerance, BEYOND_CHANCE * _distance(own, again))
        ):
            remedy = UNTRACKED.rstrip(".")
            raise CannotResume(_DIFFERS.format(step=participant.step, distance=distance, remedy=remedy))

    def _run(self, run: RunPass, packed: memoryview) -> Generator[Any, None, torch.Tensor | None]:
        """Run the pass, and undo its traces. Gives a sample of its gradient, if that can be compared."""
        layout, generators, tracked = self._layout, self._replica.generators, self._replica.tracked
        inputs = snapshot.unpack(packed)
        buffers, states = layout.buffers.pack(), generators.read()
        values = snapshot.unpack(snapshot.pack(tracked.small_states()))
        layout.buffers.unpack(Packed(*inputs["buffers"]))
        tracked.load_values(inputs["values"])
        generators.seed(self._participant.step)
        self._seeded, self._drew_own_noise = generators.read(), False
        try:
            gradients = yield from run(_rebuilt(inputs["batch"], layout.device))
        finally:
            self._seeded = None
            generators.write(states)
            tracked.load_values(values)
            layout.buffers.unpack(buffers)
        if self._drew_own_noise or all(each is None for each in gradients):
            return None
        return torch.cat(list(map(_sampled, map(layout.shard_of, layout.parameters), gradients)))


def _sampled(parameter: torch.Tensor, gradient: torch.Tensor | None) -> torch.Tensor:
    entries = real(
        torch.zeros_like(parameter) if gradient is None else gradient.detach().to_dense()
    ).flatten()
    # An odd stride, since a power of two would meet only one column.
    return entries[:: (len(entries) // SAMPLED) | 1].to("cpu", torch.float64)


def _distance(own: torch.Tensor, other: torch.Tensor) -> float:
    """NaN if either is not finite, or both are zero."""
    return ((own - other).norm() / torch.maximum(own.norm(), other.norm())).item()


def _described(batch: Any) -> Any:
    """The batch for a snapshot: each container with its class's name, and each leaf with "is on the host"."""
    kind = [type(batch).__module__, type(batch).__name__]
    if isinstance(batch, Mapping):
        return kind, {key: _described(each) for key, each in batch.items()}
    if isinstance(batch, list | tuple):
        return kind, list(map(_described, batch))
    return not isinstance(batch, torch.Tensor) or batch.is_cpu, batch


def _rebuilt(described: Any, device: torch.device) -> Any:
    """The inverse of `_described`. It imports nothing, and calls only classes of containers."""
    label, content = described
    if isinstance(label, bool):
        return content if label else content.to(device)
    kind: Any = vars(sys.modules[label[0]])[label[1]]
    if not issubclass(kind, Mapping | list | tuple):
        raise TypeError(f"{label[1]} is no container.")
    if isinstance(content, dict):
        return kind({key: _rebuilt(each, device) for key, each in content.items()})
    items = [_rebuilt(each, device) for each in content]
    return kind(*items) if hasattr(kind, "_fields") else kind(items)
