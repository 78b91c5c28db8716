"""When a rank tells rank 0 what its parameters are, so that replicas cannot drift apart unseen."""

import zlib

import torch

from ..exchange.gradient import real
from ..protocol.messages import Sketch
from .layout import Layout

#: Parameters that differ by this many units of rounding, in the root mean square, count as equal.
ROUNDINGS, HALF_PRECISION_ROUNDINGS = 16.0, 2.0
STRIDES = (1, 3)  # A softmax's gradient sums to zero, so one plain sum would miss it.


class Fingerprint:
    """Taken on the device, and read once that has come so far."""

    def __init__(self, layout: Layout, exact: bool, earlier: int | None) -> None:
        self._exact, self._earlier = exact, earlier
        sums, slack = [], []
        for parameter in layout.replicated:
            values = real(parameter.detach()).flatten()
            sums.append(
                torch.stack([values[::each].sum(dtype=torch.float64) for each in STRIDES]).to(layout.device)
            )
            if parameter.requires_grad:
                units = ROUNDINGS if values.element_size() > 2 else HALF_PRECISION_ROUNDINGS
                norm = torch.linalg.vector_norm(
                    values, dtype=torch.promote_types(values.dtype, torch.float32)
                )
                slack.append(norm.double() * (units * torch.finfo(values.dtype).eps))
        numbers = torch.cat((torch.stack(sums).sum(0), torch.stack(slack).norm()[None]))
        self._bits, self._numbers = (
            each.to("cpu", non_blocking=True) for each in (layout.bit_sums(), numbers)
        )

    def read(self) -> tuple[int, Sketch]:
        checksum, (*sums, slack) = zlib.crc32(self._bits.numpy().tobytes()), self._numbers.tolist()
        return checksum, Sketch(tuple(sums), slack, self._exact, self._earlier not in (None, checksum))


class Fingerprints:
    def __init__(self, layout: Layout, every: int | None) -> None:
        self._layout, self._every = layout, every
        #: For the step in hand.
        self.taken: Fingerprint | None = None
        self._unchecked = self._skipped = self._just_skipped = False
        #: The checksum where the last loop ended, until the next step.
        self._between_loops: int | None = None
        #: The parameters' version at the latest decision, and the most that an update has added to it.
        self._version, self._update = 0, 0

    def begin_step(self, step: int) -> None:
        periodic = self._every and (step % self._every == 0 or self._between_loops is not None)
        due = periodic or self._just_skipped
        self.taken = Fingerprint(self._layout, self._just_skipped, self._between_loops) if due else None
        if self._unchecked:
            self._update = max(self._update, self._layout.version() - self._version)

    def decided(self, skipped: bool) -> None:
        """A rank that `skipped` a pass may also skip the update, so this turns the checks on."""
        self.taken, self._between_loops, self._unchecked, self._version = (
            None,
            None,
            True,
            self._layout.version(),
        )
        self._just_skipped = skipped
        self._skipped |= skipped

    def end_loop(self) -> tuple[int, Sketch] | None:
        unchecked, self._unchecked = self._unchecked, False
        # Since its last update, the script may have loaded the best weights on rank 0, say.
        edited = 0 < self._update < self._layout.version() - self._version
        if not (unchecked and (self._every or self._skipped)) or edited:
            return None
        fingerprint = Fingerprint(self._layout, self._just_skipped, None)
        if self._layout.device.type == "cuda":
            torch.cuda.current_stream(self._layout.device).synchronize()
        self._between_loops, sketch = fingerprint.read()
        return self._between_loops, sketch
