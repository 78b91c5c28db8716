"""gather_into on the CPU backends and the torch fallback. test_cuda.py has the CUDA side."""

import pytest
import torch
from ops.backends import COMPILED, select
from ops.gather_cases import check_all_buckets, check_zeros, random_bucket
from torch.utils._python_dispatch import TorchDispatchMode

from torch_gradcode import ops


class Operators(TorchDispatchMode):
    """Lists the operators that are not views."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if not operator.is_view:
            self.names.append(operator.overloadpacket.__name__)
        return operator(*args, **kwargs or {})


def test_matches_the_oracle(backend, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    check_all_buckets("cpu")


def test_what_is_absent_is_zero(backend):
    check_zeros("cpu")


def test_reads_channels_last_in_memory_order(backend):
    source = torch.randn(2, 3, 4, 5).to(memory_format=torch.channels_last).requires_grad_()
    out = torch.empty(120)
    ops.gather_into(out, ((0, 120),), [[source]], [1])
    assert torch.equal(out, source.permute(0, 2, 3, 1).flatten()) and not out.requires_grad


@pytest.mark.parametrize(
    ("name", "expected"), [*((name, []) for name in COMPILED[:1]), ("torch", ["new_zeros", "cat", "mul_"])]
)
def test_takes_no_operator_for_each_span(monkeypatch, name, expected):
    select(monkeypatch, name)
    bucket = random_bucket(range(200))
    out = torch.empty(bucket.values.shape[1])
    with Operators() as operators:
        ops.gather_into(out, bucket.spans, bucket.sources, bucket.weights)
    assert operators.names == expected
    bucket.check(out)


def freed(tensor):
    tensor.untyped_storage().resize_(0)
    return tensor


@pytest.mark.parametrize(
    ("make_source", "remedy"),
    [
        (lambda out: torch.ones(7), "of 8 elements"),
        (lambda out: torch.ones(16)[::2], "pass a dense"),
        (lambda out: torch.ones(4).expand(2, 4), "pass a dense"),
        (lambda out: torch.ones(8).to_sparse(), "pass a dense"),
        (lambda out: torch._neg_view(torch.ones(8)), "pass a dense"),
        (lambda out: torch.ones(8).half(), "torch.float32 tensor"),
        (lambda out: torch.ones(8, device="meta"), "on cpu"),
        (lambda out: freed(torch.ones(8)), "no memory"),
        (lambda out: out[16:], "overlaps out"),
    ],
)
def test_refuses_a_source_that_does_not_fit(make_source, remedy):
    out = torch.full([24], 7.0)
    with pytest.raises(ValueError, match=f"span 1 .*{remedy}"):
        ops.gather_into(out, ((0, 2), (16, 8)), [[torch.ones(2), make_source(out)]], [1])
    assert out.eq(7).all()


@pytest.mark.parametrize("spans", [((-1, 2),), ((4, -1),), ((7, 2),), ((0, 3), (2, 1)), ((4, 1), (0, 1))])
def test_refuses_spans_that_do_not_fit(spans):
    with pytest.raises(ValueError, match="ascending, disjoint spans within 8"):
        ops.gather_into(torch.empty(8), spans, [], [])


def test_refuses_other_misuse():
    out, spans, ones = torch.empty(8), ((0, 8),), torch.ones(8)
    with pytest.raises(ValueError, match="one weight a term"):
        ops.gather_into(out, spans, [[ones]], [1, 2])
    with pytest.raises(ValueError, match="2 tensors for 1 spans"):
        ops.gather_into(out, spans, [[ones, ones]], [1])
    with pytest.raises(ValueError, match="flat, contiguous"):
        ops.gather_into(torch.empty(16)[::2], spans, [[ones]], [1])
    with pytest.raises(TypeError, match="convert to float32"):
        ops.gather_into(out, spans, [[ones.int()]], [1])


@pytest.mark.skipif(not COMPILED, reason="the kernel is not built")
def test_refuses_misaligned_memory():
    misaligned = torch.frombuffer(bytearray(33), dtype=torch.float32, offset=1)
    with pytest.raises(ValueError, match="not aligned"):
        ops.gather_into(torch.empty(8), ((0, 8),), [[misaligned]], [1])
