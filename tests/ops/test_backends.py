"""The installed kernels and the torch fallback, through combine_into."""

import numpy as np
import pytest
import torch
from ops.backends import COMPILED, select
from ops.combine_cases import DTYPES, all_cases, random_case, run_case

from torch_gradcode import ops


def test_matches_the_oracle(backend):
    for case in all_cases():
        case.check(run_case(case, ops.combine_into))


def test_zero_weights_hide_nan(backend):
    good, bad = torch.arange(100.0), torch.full([100], torch.nan)
    assert torch.equal(ops.combine_into(bad.clone(), [bad, good, bad], [0, 2, -0.0]), good * 2)
    assert torch.equal(ops.combine_into(bad, [bad, good], np.zeros(2)), torch.zeros(100))


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_overflow_reaches_the_sum_for_loss_scalers(backend, dtype):
    first, second = torch.ones(2, 200, dtype=dtype)
    first[[70, 71]], second[[71, 72]] = torch.inf, -torch.inf
    out = ops.combine_into(torch.empty_like(first), [first, second], [1, 1])
    expected = torch.tensor([2, torch.inf, torch.nan, -torch.inf, 2], dtype=dtype)
    torch.testing.assert_close(out[69:74], expected, equal_nan=True)


@pytest.mark.parametrize("name", COMPILED)
def test_bits_depend_on_neither_threads_nor_alignment(monkeypatch, name):
    select(monkeypatch, name)
    case = random_case(np.random.default_rng(2), torch.float32, torch.float32, 11, 400_003)
    results = []
    for threads in (1, 2, 4):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        case.offsets = [threads] * 12
        results.append(run_case(case, ops.combine_into))
    assert torch.equal(results[0], results[1]) and torch.equal(results[0], results[2])


@pytest.mark.parametrize(
    ("make_input", "remedy"),
    [
        (lambda out: torch.ones(7), "of 8 elements"),
        (lambda out: torch.ones(16)[::2], "pass contiguous"),
        (lambda out: torch.ones(8).half(), "torch.float32 tensors"),
        (lambda out: torch.ones(8, device="meta"), "on cpu"),
        (lambda out: torch._neg_view(torch.ones(8)), "pass contiguous"),
        (lambda out: out.as_strided([8], [1], 1), "partly overlaps"),
    ],
)
def test_refuses_an_input_that_does_not_fit(make_input, remedy):
    out = torch.zeros(9)[:8]
    with pytest.raises(ValueError, match=remedy):
        ops.combine_into(out, [torch.ones(8), make_input(out)], [1, 1])
    assert not out.any()


def test_refuses_other_misuse():
    ones = torch.ones(8)
    with pytest.raises(ValueError, match="one weight a tensor"):
        ops.combine_into(ones, [ones], [1, 2])
    with pytest.raises(ValueError, match="use weighted_combine"):
        ops.combine_into(torch.ones(16)[::2], [ones], [1])
    with pytest.raises(TypeError, match="convert to float32"):
        ops.combine_into(ones, [ones.int()], [1])
    with pytest.raises(ValueError, match="partly overlaps"):
        ops.combine_into(ones, [ones.view(torch.bfloat16)[:8]], [1])


@pytest.mark.skipif(not COMPILED, reason="the kernel is not built")
def test_refuses_freed_and_misaligned_memory():
    freed = torch.ones(8)
    freed.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match="no memory"):
        ops.combine_into(torch.ones(8), [freed], [1])
    misaligned = torch.frombuffer(bytearray(33), dtype=torch.float32, offset=1)
    with pytest.raises(ValueError, match="not aligned"):
        ops.combine_into(torch.ones(8), [misaligned], [1])
