"""The CUDA path. Only the tests marked `gpu` launch a kernel."""

import pytest
import torch
from ops.combine_cases import all_cases, assert_weighted_sum, run_case

from torch_gradcode import ops
from torch_gradcode.ops import native

needs_build = pytest.mark.skipif(
    not getattr(native.extension, "has_cuda", False), reason="built without CUDA"
)


def gpu(devices=1):
    skip = pytest.mark.skipif(torch.cuda.device_count() < devices, reason=f"needs {devices} CUDA device(s)")
    return lambda test: pytest.mark.gpu(skip(test))


@needs_build
def test_a_missing_device_is_reported_and_never_launched_on():
    missing = torch.cuda.device_count()
    assert native.extension.cuda_problem(missing)
    with pytest.raises(RuntimeError, match="did not launch"):
        native.extension.gather_cuda(
            256, 0, 4, native.pack_table([1], [0], [4], [512]), 1, 1, 0, missing, 0, 0
        )


@needs_build
def test_a_long_table_needs_its_device_copy():
    table = native.pack_table([1] * 1000, [0], [0], [512] * 1000)
    with pytest.raises(ValueError, match="pass its device copy"):
        native.extension.gather_cuda(256, 0, 0, table, 1000, 1, 0, 0, 0, 0)


@gpu()
def test_matches_the_oracle():
    assert ops.backend("cuda") == "cuda"
    for case in all_cases():
        case.check(run_case(case, ops.combine_into, "cuda"))


@gpu()
@pytest.mark.parametrize("terms", [7, 1000])
def test_queues_on_the_current_stream_without_waiting(terms):
    source, out = torch.zeros(2, 4096, device="cuda")
    stream = torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        # A kernel's first use loads it, which may wait.
        ops.weighted_combine([source.fill_(0)] * terms, [1.0] * terms, out)
        stream.synchronize()
        torch.cuda._sleep(2_000_000_000)
        ops.weighted_combine([source.fill_(1)] * terms, [1.0] * terms, out)
        assert not stream.query()
    stream.synchronize()
    assert out.eq(terms).all()


@gpu()
def test_indices_pass_32_bits():
    if torch.cuda.mem_get_info()[0] < 5e9:
        pytest.skip("needs 5 GB of free device memory")
    data = torch.ones(2**31 + 100, dtype=torch.float16, device="cuda")
    ops.combine_into(data, [data], [2])
    assert [value.item() for value in data.aminmax()] == [2, 2]


@gpu()
def test_opcheck():
    tensors = [torch.randn(9, device="cuda", requires_grad=True) for _ in range(2)]
    report = torch.library.opcheck(torch.ops.torch_gradcode.weighted_combine, (tensors, torch.ones(2)))
    assert set(report.values()) == {"SUCCESS"}


@gpu(devices=2)
def test_runs_on_the_tensors_device_and_restores_the_current_one():
    tensors = list(torch.randn(2, 1000, device="cuda:1"))
    with torch.cuda.device(0):
        result = ops.weighted_combine(tensors, [2, -1])
        assert torch.cuda.current_device() == 0
    assert_weighted_sum(result, tensors, [2, -1])
