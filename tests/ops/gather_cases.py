"""Buckets that every backend must gather. The oracle works on the values before they are laid out."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from ops.combine_cases import DTYPES, assert_within, oracle

from torch_gradcode import ops

UNEVEN = [3, 0, 1, 24, 4096, 7, 0, 9000, 16, 120, 33]


@dataclass
class Bucket:
    spans: tuple[tuple[int, int], ...]
    values: torch.Tensor  # one row a term, laid out as the result
    sources: list[list[torch.Tensor | None]]
    weights: list[float]

    def gather(self, dtype, device, offset=0):
        """Checks the result, and that nothing around it is written."""
        size = self.values.shape[1]
        buffer = torch.full([size + 32], torch.nan, dtype=dtype, device=device)
        ops.gather_into(buffer[offset : offset + size], self.spans, self.sources, self.weights)
        before, result, after = buffer.cpu().split([offset, size, 32 - offset])
        assert before.isnan().all() and after.isnan().all()
        self.check(result)

    def check(self, result):
        assert_within(result, *oracle(self.values, self.weights, result.dtype))
        assert not result[self.values.eq(0).all(0)].any()


def random_bucket(counts, terms=1, dtype=torch.float32, device="cpu", padding=16, missing=0.2):
    """Sources of mixed alignments and orders of dimensions, of which a share is `missing`."""
    rng = np.random.default_rng(len(counts) + terms)
    spans, size = [], 0
    for count in counts:
        spans.append((size, count))
        size += -(-count // padding) * padding
    values = torch.zeros(terms, size, dtype=dtype)
    sources = []
    for row in values:
        # One transfer a term, as the simulator's operators are slow.
        memory = torch.from_numpy(rng.standard_normal(size + 32 * len(spans)) / 3).to(dtype)
        on_device, term = memory.to(device), []
        for index, (start, count) in enumerate(spans):
            if rng.random() < missing:
                term.append(None)
                continue
            at = start + 32 * index + int(rng.choice([0, 0, 1, 3]))
            row[start : start + count] = memory[at : at + count]
            source = on_device[at : at + count]
            term.append(source if count % 24 else source.view(2, 3, count // 24, 4).permute(0, 3, 1, 2))
        sources.append(term)
    return Bucket(tuple(spans), values, sources, rng.uniform(-2, 2, terms).tolist())


def check_all_buckets(device):
    for dtype, out_dtype in product(DTYPES, DTYPES):
        random_bucket(UNEVEN, 1, dtype, device).gather(out_dtype, device)
        random_bucket(UNEVEN, 6, dtype, device).gather(out_dtype, device)
        random_bucket(UNEVEN, 2, dtype, device, padding=1).gather(out_dtype, device, offset=1)
        random_bucket([999], 1, dtype, device, missing=0).gather(out_dtype, device)
    random_bucket([index % 50 for index in range(2000)], 2, device=device).gather(torch.float32, device)
    # Spans that cross the chunks of the CPU's threads and of the fallback.
    large = random_bucket([5, 1_000_001, 0, 1_200_000, 9], 1, device=device, missing=0)
    large.gather(torch.float32, device)
    large.gather(torch.bfloat16, device)


def check_zeros(device):
    """No terms, no spans, no tensors, and a weight of zero on NaN."""
    nans, spans = torch.full([5], torch.nan, device=device), ((2, 5), (16, 0))
    for arguments in [
        (spans, [], []),
        ((), [[]], [2]),
        (spans, [[None, None]], [2]),
        (spans, [[nans, None], [None, nans[:0]]], [0, 1]),
    ]:
        out = torch.full([20], torch.nan, device=device)
        ops.gather_into(out, *arguments)
        assert out.tolist() == [0] * 20
    ops.gather_into(out[:0], ((0, 0),), [[nans[:0]]], [1])
    ops.gather_into(out, spans, [[torch.ones(5, device=device), None]], [torch.inf])
    assert out.tolist() == [0] * 2 + [torch.inf] * 5 + [0] * 13
