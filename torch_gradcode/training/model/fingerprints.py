"""Summaries of the parameters, by which the coordinator sees whether the replicas are still equal.

A fingerprint has a checksum of the bits, and a `Sketch` of sums that tells mere rounding from a divergence.
"""

import zlib

import torch

from ...exchange.gradient import real
from ...protocol.messages import Sketch
from .layout import Layout

#: Parameters that differ by this many units of rounding, in the root mean square, count as equal.
ROUNDINGS, HALF_PRECISION_ROUNDINGS = 16.0, 2.0
#: One sum has every entry, and one every third. A softmax's gradient sums to zero, so the first misses it.
STRIDES = (1, 3)


class Fingerprint:
    """It is computed on the device, and may be read once the device has finished that work."""

    def __init__(self, layout: Layout, exact: bool, earlier: int | None) -> None:
        """With `exact`, not even rounding may differ. `earlier` is the checksum where the last loop ended."""
        self._exact, self._earlier = exact, earlier
        sums, slack = [], []
        for parameter in layout.replicated:
            values = real(layout.shard_of(parameter).detach()).flatten()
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
    """Takes one every so many steps, on both sides of a loop's end, and after a step with a skipped pass."""

    def __init__(self, layout: Layout, every: int | None) -> None:
        self._layout, self._every = layout, every
        #: The fingerprint from the beginning of the step in hand, if one was due.
        self.taken: Fingerprint | None = None
        #: Whether a step has been decided since a loop last ended.
        self._has_stepped = False
        #: Whether any rank has ever skipped a pass, and whether one did in the latest step.
        self._ever_skipped = self._just_skipped = False
        #: The checksum where the last loop ended, until the next step.
        self._between_loops: int | None = None
        #: The parameters' version at the latest decision, and the most that an update has added to it.
        self._version, self._update = 0, 0
        #: Each parameter's dtype and device, as casting or moving a model leaves the versions alone.
        self._forms = self._forms_now()

    def skip_step(self) -> None:
        self.taken = None

    def begin_step(self, step: int) -> None:
        periodic = self._every and (step % self._every == 0 or self._between_loops is not None)
        due = periodic or self._just_skipped
        self.taken = Fingerprint(self._layout, self._just_skipped, self._between_loops) if due else None
        if self._has_stepped:
            self._update = max(self._update, self._layout.version() - self._version)

    def decided(self, skipped: bool) -> None:
        """A rank that `skipped` a pass may also skip the update, so this turns the checks on."""
        self.taken = self._between_loops = None
        self._has_stepped, self._version = True, self._layout.version()
        self._just_skipped = skipped
        self._ever_skipped |= skipped

    @property
    def was_updated(self) -> bool:
        """Whether the parameters show a whole update since the latest decision."""
        return self._layout.version() - self._version >= max(1, self._update)

    def end_loop(self) -> tuple[int, Sketch] | None:
        """The checksum and sketch to report. None if none is due, or the script has changed the model."""
        has_stepped, self._has_stepped = self._has_stepped, False
        # Since its last update, the script may have loaded the best weights on rank 0, say.
        edited = 0 < self._update < self._layout.version() - self._version
        is_due = has_stepped and (self._every or self._ever_skipped)
        if not is_due or edited or self._forms != self._forms_now():
            return None
        fingerprint = Fingerprint(self._layout, self._just_skipped, None)
        if self._layout.device.type == "cuda":
            torch.cuda.current_stream(self._layout.device).synchronize()
        self._between_loops, sketch = fingerprint.read()
        return self._between_loops, sketch

    def _forms_now(self) -> list[tuple[torch.dtype, torch.device]]:
        return [(parameter.dtype, parameter.device) for parameter in self._layout.replicated]
