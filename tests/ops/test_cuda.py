"""The CUDA path, on the GPUs of tests/gpus.py."""

import ctypes
from concurrent.futures import ThreadPoolExecutor

import gpus
import pytest
import softgpu
import torch
from ops.combine_cases import all_cases, assert_weighted_sum, run_case
from ops.gather_cases import check_all_buckets, check_zeros, random_bucket

from torch_gradcode import ops
from torch_gradcode.ops import native

needs_build = pytest.mark.skipif(
    not getattr(native.extension, "has_cuda", False), reason="built without CUDA"
)


simulated_only = pytest.mark.skipif(not gpus.simulated, reason="needs the simulator's faults")
# The second table does not fit in the launch parameters.
SPANS = pytest.mark.parametrize("spans", [5, 1000])


def on_a_gpu(job, devices=1):
    return gpus.run(lambda rank, signals: job(), 1, devices=devices, group_timeout=None)[0]


def new_gather(spans, device="cuda"):
    """A bucket, its output, and a call that gathers it."""
    bucket = random_bucket([index % 40 + 1 for index in range(spans)], 2, device=device)
    out = torch.full([bucket.values.shape[1]], torch.nan, device=device)
    return bucket, out, lambda: ops.gather_into(out, bucket.spans, bucket.sources, bucket.weights)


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


@pytest.mark.gpu
def test_combine_matches_the_oracle():
    def job():
        assert ops.backend("cuda") == "cuda"
        for case in all_cases():
            if gpus.simulated and len(case.inputs) > 9 and case.inputs.dtype != case.out_dtype:
                continue  # The simulator is slow to lay out many terms.
            case.check(run_case(case, ops.combine_into, "cuda"))

    on_a_gpu(job)


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["cuda", "torch"])
def test_gather_matches_the_oracle(name):
    def job():
        if name == "torch":
            native.extension = None
        assert ops.backend("cuda") == name
        check_all_buckets("cuda")
        check_zeros("cuda")

    on_a_gpu(job)


@pytest.mark.gpu
@SPANS
def test_one_launch_from_any_thread_queues_on_the_current_stream(spans):
    def job():
        (bucket, out, gather), stream = new_gather(spans), torch.cuda.Stream()
        torch.cuda.synchronize()

        def queue_behind_a_hold():
            with torch.cuda.stream(stream):
                gather()  # A kernel's first use loads it, which may wait.
                out.fill_(torch.nan)
                stream.synchronize()
                release, before = gpus.hold_stream(), gpus.counters()
                gather()
                return release, before, gpus.counters()

        with ThreadPoolExecutor(1) as pool:
            release, before, after = pool.submit(queue_behind_a_hold).result()
        assert out.cpu().isnan().all() and not stream.query()
        release()
        stream.synchronize()
        bucket.check(out.cpu())
        if gpus.simulated:
            added = {name: after[name] - before[name] for name in after if after[name] != before[name]}
            table = {"bytes_to_device": 8 * (2 + 4 * spans)} if spans == 1000 else {}
            assert added == {"kernel_launches": 1, **table}

    on_a_gpu(job)


@pytest.mark.gpu
def test_queued_tables_do_not_overwrite_each_other():
    def job():
        gathers = [new_gather(spans) for spans in (500, 501, 502)]
        if gpus.simulated:
            softgpu.busy(0.1)
        for _, _, gather in gathers:
            gather()
        for bucket, out, _ in gathers:
            bucket.check(out.cpu())

    on_a_gpu(job)


@pytest.mark.gpu
@SPANS
def test_runs_on_the_tensors_device_and_restores_the_current_one(spans):
    def job():
        bucket, out, gather = new_gather(spans, "cuda:1")
        gather()
        tensors = list(torch.randn(2, 1000, device="cuda:1"))
        result = ops.weighted_combine(tensors, [2, -1])
        assert torch.cuda.current_device() == 0
        bucket.check(out.cpu())
        assert_weighted_sum(result, tensors, [2, -1])
        with pytest.raises(ValueError, match="on cuda:0"):
            ops.gather_into(torch.empty_like(out, device="cuda:0"), bucket.spans, bucket.sources, [1, 1])

    on_a_gpu(job, devices=2)


@simulated_only
def test_a_failed_launch_raises_and_the_next_one_works():
    def job():
        bucket, out, gather = new_gather(5)
        softgpu.fail_next_launch()
        with pytest.raises(RuntimeError, match="did not launch"):
            gather()
        assert ctypes.CDLL(None).cudaPeekAtLastError() == 0 and out.isnan().all()
        gather()
        bucket.check(out.cpu())

    on_a_gpu(job)


@simulated_only
def test_the_simulator_refuses_what_belongs_elsewhere():
    def job():
        here, there, host = (torch.ones(4, device=device) for device in ("cuda:0", "cuda:1", "cpu"))

        def launch(out, source, stream=0, terms=1):
            table = native.pack_table([1] * terms, [0], [4], [source.data_ptr()] * terms)
            copy = torch.frombuffer(bytearray(table), dtype=torch.uint8).cuda()
            native.extension.gather_cuda(out.data_ptr(), 0, 4, table, terms, 1, 0, 0, stream, copy.data_ptr())

        for out, source in [(here, there), (there, here), (here, host), (host.pin_memory(), here)]:
            with pytest.raises(RuntimeError, match="not on the current device"):
                launch(out, source)
        with pytest.raises(RuntimeError, match="invalid resource handle"):
            launch(here, here, torch.cuda.Stream(1).cuda_stream)
        assert gpus.counters()["kernel_launches"] == 0
        launch(here, there, terms=1000)
        with pytest.raises(RuntimeError, match="illegal address"):
            torch.cuda.synchronize()

    on_a_gpu(job)


@pytest.mark.gpu
@pytest.mark.skipif(not gpus.hardware, reason="too large to simulate: test_native.py plays the far end")
def test_indices_pass_32_bits():
    def job():
        if torch.cuda.mem_get_info()[0] < 5e9:
            return None
        data = torch.ones(2**31 + 100, dtype=torch.float16, device="cuda")
        ops.combine_into(data, [data], [2])
        return [value.item() for value in data.aminmax()]

    if (extremes := on_a_gpu(job)) is None:
        pytest.skip("needs 5 GB of free device memory")
    assert extremes == [2, 2]


@pytest.mark.gpu
def test_opcheck():
    def job():
        tensors = [torch.randn(9, device="cuda", requires_grad=True) for _ in range(2)]
        return torch.library.opcheck(torch.ops.torch_gradcode.weighted_combine, (tensors, torch.ones(2)))

    assert set(on_a_gpu(job).values()) == {"SUCCESS"}
