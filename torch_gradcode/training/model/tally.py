"""The passes of one task, and their weighted sum: what a rank contributes to a round."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch.utils.hooks import RemovableHandle

from ...data.source import Contents
from ...exchange.device import record_event
from ...exchange.gradient import Entry, Part, real
from ...protocol.shares.batch import cut
from ...protocol.shares.tasks import Task
from ...torch_internals.tensors import add_each, scale_each, version
from .layout import Gradients, Layout


@dataclass
class Pass:
    samples: int
    #: Its part in the batch's mean gradient, if that is a mean over samples. 0 for a pass that is discarded.
    share: float
    #: The count given to `state.weigh`: how many terms, such as tokens, its loss is a mean over.
    count: float | None = None
    values: dict[str, list[float | torch.Tensor]] = field(default_factory=dict)
    #: Its batch's size over that of the step's first, so that a token in a short batch weighs no more.
    fullness: float = 1.0
    #: Its batch's size, in the protocol's samples.
    batch_size: int = 1
    contents: Contents = field(default=Contents(0))
    #: The part of its `share` that was skipped: all, unless only some members of a sharded replica skipped.
    skipped: float | None = None
    #: In a sharded replica, how much this member's batch weighs in the pass, over the members' mean.
    factor: float = 1.0

    @property
    def weight(self) -> float:
        if self.count is None or not self.share:
            return self.share * self.contents.emphasis
        return self.share * self.fullness * self.count / self.samples

    def describe(self, contents: Contents) -> None:
        self.contents = contents

    def record(self, values: Mapping[str, float | torch.Tensor]) -> None:
        for name, value in values.items():
            self.values.setdefault(name, []).append(value)

    def weigh(self, count: float) -> None:
        self.count = count / self.contents.copies

    def leave_out(self) -> None:
        if self.skipped is None:
            self.skipped, self.share = self.share, 0.0

    def combine_members(self, kept: float, count: float | None, skipped_rows: int, factor: float) -> None:
        """Stand for a whole replica's pass. `kept` is the part of its members that have not skipped."""
        whole, self.count, self.factor = self.share + (self.skipped or 0.0), count, factor
        self.share, self.skipped = whole * kept, None if kept == 1 else whole * (1 - kept)
        self.contents = self.contents._replace(rows=skipped_rows or self.contents.rows)


class Tally:
    """The sum is `unit` times `.grad`, plus whatever has been set aside. Scaling waits for the kernel."""

    def __init__(self, task: Task, layout: Layout) -> None:
        self.task = task
        self.passes: list[Pass] = []
        #: The buckets that have left, each with its gradients and the sum of their versions at the time.
        self.sent: dict[int, tuple[Part, Gradients, int]] = {}
        self._layout = layout
        self._unit = 0.0
        self._aside: Gradients | None = None
        self._aside_unit = 0.0
        self._used_aside: set[int] = set()
        self._scalers: list[RemovableHandle] = []
        self._may_carry = False

    @property
    def counted(self) -> list[Pass]:
        return [each for each in self.passes if each.share]

    @property
    def weighed(self) -> bool:
        """Raises unless all passes agree."""
        kinds = {each.count is not None for each in self.counted}
        if len(kinds) > 1:
            raise RuntimeError(
                "state.weigh() was called in some passes of a step, and not in others. Call it before every "
                "backward, with a count of 0 where there is nothing to learn from."
            )
        return True in kinds

    def weighing(self) -> tuple[float, float, float] | None:
        """If the passes were weighed: their count for each sample, and the sums of shares and weights."""
        if not self.weighed:
            return None
        counted = self.counted
        density = sum(each.count or 0.0 for each in counted) / sum(each.samples for each in counted)
        return density, sum(each.share for each in counted), sum(each.weight for each in counted)

    def skipped(self) -> tuple[float, float, int] | None:
        """If passes were skipped: the sums of their shares, of their weights and of their rows."""
        skipped = [(each.skipped, each.contents) for each in self.passes if each.skipped]
        if not skipped:
            return None
        by_weight = sum(share * contents.emphasis for share, contents in skipped)
        return sum(share for share, _ in skipped), by_weight, sum(contents.rows for _, contents in skipped)

    def cut_short(self, passes: int) -> None:
        """The loader has run out of whole batches after so many."""
        self.task = self.task._replace(segments=cut(self.task.segments, [passes])[0])

    def own_gradients(self) -> None:
        """`.grad` holds the last pass alone."""
        self._unit = self.passes[-1].weight

    def set_aside(self) -> None:
        """Move the last pass out of `.grad`, so that the next finds that empty."""
        gradients, weight = self._layout.gradients(), self._unit
        self._layout.set_gradients(None)
        self._unit = 0.0
        if self.passes[-1].share:
            self._used_aside.update(at for at, gradient in enumerate(gradients) if gradient is not None)
        if not weight:
            return
        if self._aside is None:
            # Under CUDA graphs, the next forward reuses their memory. One by one, so that each is freed.
            for at, gradient in enumerate(gradients):
                gradients[at] = None if gradient is None else gradient.clone()
            self._aside, self._aside_unit = gradients, weight
            return
        aside = self._aside
        if abs(weight) > abs(self._aside_unit):  # Only ever scale down, which cannot overflow.
            with torch.no_grad():
                present = [each for each in aside if each is not None]
                scale_each(present, self._aside_unit / weight) if present else None
            self._aside_unit = weight
        with torch.no_grad():
            pairs = [(a, b) for a, b in zip(aside, gradients, strict=True) if a is not None and b is not None]
            if pairs:
                add_each([a for a, _ in pairs], [b for _, b in pairs], alpha=weight / self._aside_unit)
            self._aside = [
                b * (weight / self._aside_unit) if a is None and b is not None else a
                for a, b in zip(aside, gradients, strict=True)
            ]

    def merge(self) -> None:
        """Put the mean of all passes in `.grad`, for a hook that expects the rank's whole gradient there."""
        self.set_aside()
        if self._aside is not None:
            self._unit = sum(abs(each.weight) for each in self.passes)
            with torch.no_grad():
                scale_each([g for g in self._aside if g is not None], self._aside_unit / self._unit)
            self._layout.set_gradients(self._aside)
            self._aside = None

    def share_gradients(self, nodes: Sequence[Any]) -> None:
        """The last pass will add to the others in `.grad`, where the loop may read or zero them all."""
        self.stop_scaling()
        self._may_carry = True
        weight = self.passes[-1].weight
        if not any(each.weight for each in self.passes[:-1]):
            self._unit = weight
        elif weight > self._unit:
            with torch.no_grad():
                present = [gradient for gradient in self._layout.gradients() if gradient is not None]
                scale_each(present, self._unit / weight) if present else None
            self._unit = weight
        if not weight or weight != self._unit:
            ratio = weight and weight / self._unit

            # On the accumulating node, where `autograd.grad` does not see it.
            def scale(incoming: tuple[torch.Tensor | None, ...]) -> tuple[torch.Tensor | None, ...]:
                return tuple(
                    g if g is None else g * ratio if ratio else torch.zeros_like(g) for g in incoming
                )

            self._scalers = [node.register_prehook(scale) for node in nodes]

    def stop_scaling(self) -> None:
        while self._scalers:
            self._scalers.pop().remove()

    def send(self, index: int) -> Part:
        gradients = self._layout.gradients(self._layout.format.buckets[index].span)
        part = self._part(index, gradients)._replace(computed=record_event(self._layout.device))
        self.sent[index] = (part, gradients, _versions(gradients))
        return part

    def parts(self, all_gradients: Gradients) -> tuple[list[Part], bool]:
        """A part for each bucket, and whether a bucket's gradients have changed since it was sent."""
        parts, spoiled = [], False
        for index, bucket in enumerate(self._layout.format.buckets):
            gradients = all_gradients[bucket.span]
            part, then, versions = self.sent.get(index, (None, [], 0))
            if part and (any(map(operator.is_not, gradients, then)) or _versions(gradients) != versions):
                part, spoiled = None, True
            parts.append(part or self._part(index, gradients))
        return parts, spoiled

    def unused(self, gradients: Gradients) -> tuple[int, ...]:
        if not self.counted:
            return tuple(range(len(gradients)))
        return tuple([at for at, each in enumerate(gradients) if each is None and at not in self._used_aside])

    def _part(self, index: int, gradients: Gradients) -> Part:
        layout, span = self._layout.format, self._layout.format.buckets[index].span
        # Divided by the density, a weighed contribution is as large as any other, and fits half precision.
        density = (self.weighing() or (1.0,))[0]
        terms = [(self._aside[span], self._aside_unit / density)] if self._aside is not None else []
        if self._unit:
            terms.append((gradients, self._unit / density))
        elif self._may_carry and self.counted:
            # Nothing was added. If that goes for every rank, what earlier steps left in `.grad` must stay.
            terms.append((gradients, self.counted[0].share))
        return Part(
            [_in_memory_order(term, layout.entries[span]) for term, _ in terms],
            [unit for _, unit in terms],
            density,
        )


def _versions(gradients: Gradients) -> int:
    return sum([version(each) for each in gradients if each is not None])


def _in_memory_order(gradients: Gradients, entries: list[Entry]) -> Gradients:
    """Each gradient as real numbers, laid out as its parameter. Autograd nearly always leaves it so."""
    return [
        gradient
        if gradient is None or (gradient.stride() == entry.strides and not entry.is_complex)
        else _rearranged(gradient, entry)
        for gradient, entry in zip(gradients, entries, strict=True)
    ]


def _rearranged(gradient: torch.Tensor, entry: Entry) -> torch.Tensor:
    gradient = gradient.detach()
    if gradient.is_sparse:
        gradient = gradient.to_dense()
    if entry.is_complex:
        gradient = real(gradient)
    if gradient.stride() == entry.strides:
        return gradient
    strides = zip(gradient.stride(), entry.strides, entry.shape, strict=True)
    if all(own == wanted or size == 1 for own, wanted, size in strides):
        return gradient
    return gradient.new_empty_strided(entry.shape, entry.strides).copy_(gradient)
