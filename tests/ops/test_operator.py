"""The public weighted_combine: layouts, the dispatcher, autograd and errors."""

import numpy as np
import pytest
import torch
from ops.combine_cases import DTYPES, assert_weighted_sum

from torch_gradcode import ops

WEIGHTS = [0.3, 0.0, -1.7]
LAYOUTS = {
    "contiguous": lambda: torch.randn(2, 3, 4, 5),
    "channels_last": lambda: torch.randn(2, 3, 4, 5).to(memory_format=torch.channels_last),
    "transposed": lambda: torch.randn(5, 3, 4, 2).transpose(0, 3),
    "sliced": lambda: torch.randn(2, 3, 4, 11)[..., 1::2],
    "negated": lambda: torch.randn(2, 3, 4, 5, dtype=torch.complex64).conj().imag,
    "misaligned": lambda: (
        torch.frombuffer(bytearray(481), dtype=torch.float32, offset=1).view(2, 3, 4, 5).copy_(torch.randn(5))
    ),
}


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout(layout):
    tensors = [LAYOUTS[layout](), torch.full([2, 3, 4, 5], torch.nan), torch.randn(5).expand(2, 3, 4, 5)]
    originals = [tensor.clone() for tensor in tensors]
    assert_weighted_sum(ops.weighted_combine(tensors, WEIGHTS), originals, WEIGHTS)
    for out in [*(make() for make in LAYOUTS.values()), tensors[0]]:
        assert ops.weighted_combine(tensors, WEIGHTS, out=out) is out
        assert_weighted_sum(out.clone(), originals, WEIGHTS)


@pytest.mark.parametrize("shape", [(), (0,), (3, 0), (1, 1)])
def test_degenerate_shapes(shape):
    result = ops.weighted_combine([torch.ones(shape)] * 2, [2, 3])
    assert torch.equal(result, torch.full(shape, 5.0))


@pytest.mark.parametrize("out_dtype", [torch.complex64, torch.complex128], ids=str)
def test_complex(out_dtype):
    first, second, third = torch.randn(3, 6, 6, dtype=torch.complex64)
    tensors = [first.conj(), second, third.t()]
    expected = (first.cdouble().conj() * 0.3 - third.cdouble().t() * 1.7).to(out_dtype)
    torch.testing.assert_close(ops.weighted_combine(tensors, WEIGHTS), expected.cfloat())
    for out in (torch.empty_like(expected), torch.empty_like(expected).conj()):
        torch.testing.assert_close(ops.weighted_combine(tensors, WEIGHTS, out), expected)


@pytest.mark.parametrize("convert", [tuple, np.array, torch.tensor, lambda w: np.array(w[::-1])[::-1]])
def test_weights_of_any_kind(convert):
    assert ops.weighted_combine(torch.eye(3), convert([0.5, 0, -2])).tolist() == [0.5, 0, -2]


def test_interleaved_views_do_not_overlap():
    values = torch.arange(6.0)
    ops.weighted_combine([values[1::2]], [2], out=values[::2])
    assert values.tolist() == [2, 1, 6, 3, 10, 5]


@pytest.mark.parametrize(
    "views", [lambda x: (x[1:], x[:-1]), lambda x: (x, x.t()), lambda x: (x[:2, 0], x[1:3, 0])]
)
def test_partial_overlap_is_an_error(views):
    out, tensor = views(torch.ones(4, 4))
    with pytest.raises(ValueError, match="partly overlaps"):
        ops.weighted_combine([tensor], [2], out=out)


@pytest.mark.parametrize("dtype", [*DTYPES, torch.complex64], ids=str)
@pytest.mark.slow
def test_opcheck(dtype):
    tensors = [torch.randn(4, 5, dtype=dtype).t().requires_grad_() for _ in WEIGHTS]
    weights = torch.tensor(WEIGHTS, dtype=torch.float64)
    plain = [tensor.detach() for tensor in tensors]
    reports = [
        torch.library.opcheck(torch.ops.torch_gradcode.weighted_combine, (tensors, weights)),
        torch.library.opcheck(
            torch.ops.torch_gradcode.weighted_combine_out, (plain, weights, plain[0].clone())
        ),
    ]
    assert all(set(report.values()) == {"SUCCESS"} for report in reports)


def test_gradients():
    tensors = [torch.randn(4, dtype=torch.float64, requires_grad=True) for _ in WEIGHTS]
    assert torch.autograd.gradcheck(lambda *inputs: ops.weighted_combine(inputs, WEIGHTS), tensors)


def test_autograd_notices_a_write_to_out():
    saved = torch.ones(3)
    product = (torch.ones(3, requires_grad=True) * saved).sum()
    ops.weighted_combine([saved], [2], out=saved)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        product.backward()


def test_compiles_to_one_graph_for_all_weights():
    @torch.compile(backend="aot_eager", fullgraph=True)
    def step(total, addend, weights):
        ops.weighted_combine([total, addend], weights, out=total)
        return ops.weighted_combine([total, addend], [1.0, -1.0])

    total, addend = torch.ones(5), torch.full([5], 2.0)
    assert step(total, addend, torch.tensor([1.0, 3.0])).tolist() == [5] * 5
    with torch.compiler.set_stance("fail_on_recompile"):
        assert step(total, addend, torch.tensor([2.0, 0.0])).tolist() == [12] * 5
    assert total.tolist() == [14] * 5


ONES = torch.ones(4)


@pytest.mark.parametrize(
    ("arguments", "error", "remedy"),
    [
        (([], []), ValueError, "at least one tensor"),
        (([ONES], [1, 2]), ValueError, "one weight a tensor"),
        (([ONES], 1.0), ValueError, "one weight a tensor"),
        (([ONES], [1j]), TypeError, "real number"),
        (([ONES], np.array([1j])), TypeError, "real numbers"),
        (([ONES], torch.ones(1, requires_grad=True)), ValueError, "detach"),
        (([ONES.numpy()], [1]), TypeError, "as_tensor"),
        (([ONES.to_sparse()], [1]), TypeError, "to_dense"),
        (([ONES.long()], [1]), TypeError, "convert it to float32"),
        (([ONES, ONES.half()], [1, 1]), TypeError, r"tensors\[1\].*convert it to torch.float32"),
        (([ONES, ONES.view(2, 2)], [1, 1]), ValueError, r"give it shape \(4,\)"),
        (([ONES, ONES.to("meta")], [1, 1]), ValueError, "move it to cpu"),
        (([ONES], [1], torch.ones(5)), ValueError, "out has shape"),
        (([ONES], [1], ONES.cfloat()), TypeError, "out is torch.complex64"),
        (([ONES], [1], torch.ones(1).expand(4)), ValueError, "clone"),
        (([ONES], [1], torch.ones(4, requires_grad=True)), ValueError, "no_grad"),
    ],
)
def test_errors_name_the_remedy(arguments, error, remedy):
    with pytest.raises(error, match=remedy):
        ops.weighted_combine(*arguments)
