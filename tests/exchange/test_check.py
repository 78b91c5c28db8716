"""`gradcode check`, as users launch it."""

import json
import os
import sys

import gpus
import pytest
import torch
import torchrun
from ranks import launch

from torch_gradcode import ops
from torch_gradcode.cli import main, trials
from torch_gradcode.ops import native


def test_it_passes_under_torchrun_and_reports_once(tmp_path):
    arguments = ["--nproc-per-node=2", "-m", "torch_gradcode", "check", "--device", "cpu"]
    output = torchrun.run(arguments, tmp_path / "log")
    assert output.count("verdict   PASSED") == 1
    assert all(text in output for text in ("route     star", "rank 1 was held back", "torch 2.", "DDP's"))


def check(signals, *options):
    """In a rank that has no process group yet."""
    import torch.distributed as dist

    original = dist.init_process_group
    where = {"rank": int(os.environ["RANK"]), "world_size": int(os.environ["WORLD_SIZE"])}
    dist.init_process_group = lambda *a, **k: original(*a, f"file://{signals.folder}/check", **where, **k)
    status = main(["check", *options])
    sys.stdout.flush()
    return status


@pytest.mark.gpu
@pytest.mark.parametrize("prepare", [gpus._take_gpu, gpus.only_one])
def test_on_gpus_it_takes_nccl_and_the_cuda_kernel_and_says_if_they_are_shared(prepare):
    def job(rank, signals):
        trials.TIMED_STEPS = 1  # More would only steady a time that nothing here reads.
        os.environ.pop("NCCL_HOSTID", None)  # The command must set it by itself.
        return check(signals, "--json"), torch.cuda.device_count()

    ended = gpus.launch(job, 3, group_timeout=None, fail_fast=True, prepare=prepare)
    statuses, counts = zip(*(each.value for each in ended), strict=True)
    assert statuses == (0, 0, 0)
    report = json.loads(next(line for line in ended[0].output.splitlines() if line.startswith("{")))
    assert ("SHARED" in report["facts"].get("devices", "")) == (counts[0] < 3)
    assert report["facts"]["route"] == "collective, on nccl" and "NCCL" in report["facts"]["versions"]
    assert report["trials"][2]["detail"].startswith("cuda equals torch")


def test_a_wrong_kernel_on_one_rank_fails_it_on_all():
    def job(rank, signals):
        if rank == 1:
            ops.gather_into = lambda out, *_: out.zero_()
        return check(signals, "--device", "cpu")

    ended = launch(job, 2, group_timeout=None)
    assert [each.value for each in ended] == [1, 1]
    assert "differ from torch's on rank 1" in ended[0].output and "FAILED (kernel)" in ended[0].output


@pytest.mark.parametrize(("without", "where"), [((0, 1), "any rank"), ((1,), "rank 1")])
def test_a_missing_kernel_is_no_pass_and_training_is_still_tried(without, where):
    def job(rank, signals):
        if rank in without:
            native.extension, native.cpu_backend = None, "torch"
        return check(signals, "--device", "cpu")

    ended = launch(job, 2, group_timeout=None)
    output = ended[0].output
    assert [each.value for each in ended] == [0, 0]
    assert f"SKIPPED: no compiled kernel runs on {where}," in output and "training  ok" in output
    assert "INCOMPLETE (kernel not tested)" in output
    assert "PASSED" not in output and "equals torch" not in output


def test_without_torchrun_it_says_how_to_launch(capsys, monkeypatch):
    monkeypatch.delenv("RANK", raising=False)
    assert main(["check"]) == 2
    assert "torchrun --nproc-per-node" in capsys.readouterr().err
