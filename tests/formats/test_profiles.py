"""Traces of torch.profiler: recorded from stock DDP on CPUs, and written as Kineto writes those of GPUs."""

import contextlib
import gzip
import itertools
import json
import sys
import threading
import time
import tracemalloc
from functools import partial

import numpy as np
import patience
import pytest
import ranks
import torch
from torch import nn, profiler
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm
from traces import read_trace

from torch_gradcode.cli import main, plan_inputs
from torch_gradcode.formats.trace import read_times

STEPS, FAST, SLOW = 6, 0.02, 0.1


def plan(capsys, *words):
    assert main(["plan", *map(str, words), "--steps", "30", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def train(signals, name, recording, passes=1):
    """The seconds of the last steps, in each of which the others wait at least `SLOW` for rank 1."""
    net = nn.Sequential(nn.Linear(8, 256), nn.BatchNorm1d(256), nn.Linear(256, 256), nn.Linear(256, 2))

    def last_gradient(_):
        """The first bucket has been sent by now."""
        time.sleep(FAST)
        if number == passes - 1:
            signals.meet(f"{name}-{len(ends)}")
            if torch.distributed.get_rank() == 1:
                # In a new thread, whose calls the profiler does not record.
                (waiting := threading.Thread(target=patience.idle, args=(SLOW,))).start()
                waiting.join()

    net[0].weight.register_hook(last_gradient)
    model = DistributedDataParallel(net, bucket_cap_mb=0.1)
    optimizer, ends = torch.optim.SGD(net.parameters(), lr=1e-3), []
    with recording:
        for _ in range(2 + STEPS):
            for number in range(passes):
                with model.no_sync() if number < passes - 1 else contextlib.nullcontext():
                    model(torch.randn(4, 8)).mean().backward()
                if number == passes - 1:
                    optimizer.step()
                    ends.append(time.perf_counter())
                recording.step()
    return ends[-1] - ends[1]


def test_stock_ddp_with_a_slow_rank(tmp_path, capsys):
    def job(rank, signals):
        def profile(name, **schedule):
            save = profiler.tensorboard_trace_handler(str(tmp_path / name), use_gzip=True)
            options = {"schedule": profiler.schedule(wait=0, **schedule), "on_trace_ready": save}
            return profiler.profile(activities=[profiler.ProfilerActivity.CPU], **options)

        bare = profiler.profile(activities=[profiler.ProfilerActivity.CPU], with_stack=True)
        seconds = {
            "scheduled": train(signals, "a", profile("scheduled", warmup=2, active=STEPS, repeat=1)),
            "accumulating": train(
                signals, "b", profile("accumulating", warmup=4, active=2 * STEPS, repeat=1), 2
            ),
            "bare": train(signals, "c", bare),
        }
        bare.export_chrome_trace(str(tmp_path / "bare" / f"{'cba'[rank]}.json"))
        return seconds

    (tmp_path / "bare").mkdir()
    measured = ranks.run(job, world_size=3)
    # These bounds hold however busy the machine is. The exact figures are tested on written traces.
    for name in measured[0]:
        times = read_times(tmp_path / name)
        assert len(times.seconds) == 3 * (STEPS + (name == "bare"))
        own = [times.seconds[times.ranks == rank][-STEPS:] for rank in range(3)]
        assert min(own[1]) >= FAST + SLOW
        for rank in (0, 2):
            assert STEPS * FAST <= sum(own[rank]) <= measured[rank][name] - STEPS * SLOW / 2
        assert plan(capsys, tmp_path / name)["predictions"]["ddp"]["step_seconds"] >= SLOW


class Gpu:
    """One rank's host and its two streams, in microseconds. Launches take `launch`, and return at once."""

    def __init__(self, launch):
        self.launch, self.events, self.ids = launch, [], itertools.count(1)
        self.host = self.stream = self.reduced = 7e12

    def event(self, cat, name, start, end, **args):
        self.events.append(
            {"ph": "X", "cat": cat, "name": name, "ts": start, "dur": end - start, "args": args}
        )

    def call(self, operator, api="cudaLaunchKernel", end=None):
        start, self.host, number = self.host, end or self.host + self.launch, next(self.ids)
        self.event("cpu_op", operator, start, self.host)
        self.event("cuda_runtime", api, start if end else self.host - 1, self.host, correlation=number)
        return number

    def compute(self, duration, api="cudaLaunchKernel"):
        number = self.call("aten::mm", api)
        start = max(self.host, self.stream)
        self.stream = start + duration
        self.event("kernel", "ampere_sgemm_128x64_tn", start, self.stream, correlation=number, stream=7)


def all_reduce(gpus, transfer):
    numbers = [gpu.call("c10d::allreduce_", "cudaLaunchKernelExC") for gpu in gpus]
    starts = [max(gpu.host, gpu.stream, gpu.reduced) for gpu in gpus]
    for gpu, number, start in zip(gpus, numbers, starts, strict=True):
        gpu.reduced = max(starts) + transfer
        name = "ncclDevKernel_AllReduce_Sum_f32_RING_LL(ncclDevKernelArgsStorage<4096ul>)"
        gpu.event("user_annotation", "nccl:all_reduce", gpu.host - 1, gpu.host)
        gpu.event("gpu_user_annotation", "nccl:all_reduce", start, gpu.reduced)
        gpu.event(
            "kernel", name, start, gpu.reduced, correlation=number, **{"Process Group Description": "?"}
        )


def gpu_job(kernels=(1000, 4000, 1000), launch=5, reads_loss=False, transfer=500, first=2):
    """Each rank's trace of steps of 10 kernels, with an all-reduce after the fifth and after the ninth."""
    gpus = [Gpu(launch) for _ in kernels]
    for step in range(first, first + STEPS):
        starts = [gpu.host for gpu in gpus]
        for count in (5, 4):
            for (gpu, duration), _ in itertools.product(zip(gpus, kernels, strict=True), range(count)):
                gpu.compute(duration)
            all_reduce(gpus, transfer)
        for gpu, duration, start in zip(gpus, kernels, starts, strict=True):
            gpu.stream = gpu.reduced
            if reads_loss:
                gpu.call("aten::item", "cudaStreamSynchronize", end=max(gpu.stream, gpu.host + 1))
            gpu.compute(duration, "cuLaunchKernel")
            gpu.events[-2]["cat"] = "cuda_driver"  # as Triton launches
            gpu.event("user_annotation", f"ProfilerStep#{step}", start, gpu.host)
            gpu.event("gpu_user_annotation", f"ProfilerStep#{step}", start, gpu.stream)
    return [
        {
            "schemaVersion": 1,
            "deviceProperties": [{"id": 0, "name": "NVIDIA A100"}],
            "distributedInfo": {"backend": "nccl", "rank": rank, "world_size": len(gpus)},
            "traceEvents": [
                {"ph": "M", "name": "process_name", "args": {"name": "python"}},
                *gpu.events[::-1],
            ],
        }
        for rank, gpu in enumerate(gpus)
    ]


def save(folder, traces, edit=lambda text: text):
    folder.mkdir(exist_ok=True)
    for number, trace in enumerate(traces):
        (folder / f"host.{number}.pt.trace.json").write_text(edit(json.dumps(trace, indent=1)))
    return folder


def own_milliseconds(folder):
    times = read_times(folder)
    return times.seconds.reshape(-1, STEPS) * 1e3


@pytest.mark.parametrize("reads_loss", [False, True])
def test_a_gpus_time_leaves_out_nccls_wait_whether_or_not_the_host_runs_ahead(tmp_path, reads_loss):
    times = own_milliseconds(save(tmp_path, gpu_job(reads_loss=reads_loss)))
    assert times == pytest.approx(np.repeat([[10], [40], [10]], STEPS, axis=1), rel=0.01)


def test_a_gpu_that_starves_for_launches_is_not_waiting(tmp_path):
    times = own_milliseconds(save(tmp_path, gpu_job((10, 8000), launch=1000, reads_loss=True)))
    # Of its 12 launches, only those of the two collectives may count as part of the wait.
    assert ((times[0] >= 10) & (times[0] < 12.1)).all()


def test_the_slowest_ranks_wait_is_the_overhead_unless_one_is_given(tmp_path, capsys):
    folder = save(tmp_path, gpu_job(transfer=12_000))
    for words, seconds in [([], 0.052), (["--overhead", 0.001], 0.041)]:
        result = plan(capsys, folder, *words)
        assert result["predictions"]["ddp"]["step_seconds"] == pytest.approx(seconds, rel=0.01)
    assert plan(capsys, folder, "--exchange", 0.024)["overhead"] == 0


def test_cycles_of_the_schedule_join_from_their_folders(tmp_path):
    save(tmp_path / "iteration_8", gpu_job())
    save(tmp_path / "iteration_26", gpu_job(first=20))
    assert set(read_times(tmp_path).steps) == {*range(2, 2 + STEPS), *range(20, 20 + STEPS)}


def test_kinetos_slips_from_json_cost_nothing(tmp_path, caplog):
    def slips(text):
        python = '{"ph": "X", "cat": "python_function", "name": "Library("a\\c", {\n", "args": {"id": 1}},'
        return text.replace('"?"', ', "Group size": 3').replace(
            '"traceEvents": [', '"traceEvents": [' + python
        )

    broken, valid = save(tmp_path / "a", gpu_job(), slips), save(tmp_path / "b", gpu_job())
    assert read_trace(broken) == read_trace(valid) and not caplog.messages
    read_times(save(tmp_path / "c", gpu_job(), lambda text: text.replace("aten::mm", 'aten"mm', 2)))
    assert "2 malformed events were left out" in caplog.text


def test_a_large_trace_is_streamed_with_a_progress_bar(tmp_path, capsys, monkeypatch):
    traces, noise = gpu_job((1000, 4000)), np.random.default_rng(0)
    expected = read_trace(save(tmp_path / "small", traces))
    for rank, trace in enumerate(traces):
        calls = [
            {"ph": "X", "cat": "python_function", "name": noise.bytes(20).hex() * 50}
            for _ in range(STEPS * 50)
        ]
        mixed = itertools.zip_longest(trace["traceEvents"], calls, fillvalue={})
        trace["traceEvents"] = [each for event, call in mixed for each in [event, *[call] * 50]]
        (tmp_path / f"{rank}.json.gz").write_bytes(gzip.compress(content := json.dumps(trace).encode(), 1))
    fractions = []
    tracemalloc.start()
    try:
        assert read_trace(tmp_path, progress=fractions.append) == expected
        assert tracemalloc.get_traced_memory()[1] < len(content) / 3
    finally:
        tracemalloc.stop()
    assert fractions == sorted(fractions) and 0.3 < np.median(fractions) < 0.7 and fractions[-1] == 1
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(plan_inputs, "tqdm", partial(tqdm, mininterval=0, miniters=1))
    assert main(["plan", str(tmp_path), "--steps", "6"]) == 0
    assert "Reading the trace:  5" in capsys.readouterr().err


def without(word):
    def edit(traces):
        return [t | {"traceEvents": [e for e in t["traceEvents"] if word not in str(e)]} for t in traces]

    return edit


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda traces: traces[:1], "had 3 ranks.* only 1, and not for rank 1"),
        (lambda traces: traces * 2, "both hold step 2 of rank 0. Keep one run"),
        (lambda traces: [trace | {"distributedInfo": {}} for trace in traces], "does not say its rank"),
        (without("'kernel'"), "Add ProfilerActivity.CUDA"),
        (without("nccl"), "holds no collective"),
        (without("ProfilerStep"), r"no whole step.*prof\.step\(\)"),
    ],
    ids=["rank 0 alone", "two runs", "no rank", "no GPU events", "no DDP", "no steps"],
)
def test_what_a_profile_lacks_is_named(tmp_path, edit, message):
    with pytest.raises(ValueError, match=message):
        read_times(save(tmp_path, edit(gpu_job())))


@pytest.mark.parametrize("end", ["}", ",", '"'])
def test_a_trace_that_was_cut_short_is_refused(tmp_path, end):
    with pytest.raises(ValueError, match="cut short"):
        read_times(save(tmp_path, gpu_job(), lambda text: text[: text.index(end, len(text) // 2) + 1]))
