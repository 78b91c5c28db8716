"""Mistakes at set-up raise at once, on every rank, and name the remedy."""

import ctypes
import importlib
import logging
import os
import shutil
import subprocess
import threading

import numpy as np
import pytest
import torch
import torch.distributed as dist
import toy
from ranks import launch, run
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_gradcode as gradcode

BAD_OPTIONS = [
    ({"code": "pg"}, "7"),
    ({"code": "fano?"}, "pg"),
    ({"code": [[1, 1]]}, "GradientCode"),
    ({"code": gradcode.make_code("pg", 7)}, "Launch 7 ranks"),
    ({"redundancy": "lazy"}, "on_demand"),
    ({"quorum": 3}, "from 1 to 2"),
    ({"quorum": 0}, "from 1 to 2"),
    ({"grace": -1}, "use seconds"),
    ({"grace": float("nan")}, "use seconds"),
    ({"grace": "fast"}, "use seconds"),
    ({"grace": 9, "timeout": 5}, "Lower grace"),
    ({"timeout": 10_000}, "init_process_group"),
    ({"timeout": 0}, "positive"),
    ({"transport": "nccl"}, "collective"),
    ({"max_backlog": "1GB"}, "bytes"),
    ({"audit_every": 0}, "1 or more"),
    ({"check_every": 1.5}, "1 or more"),
    ({"unbiased": "yes"}, "True or False"),
    ({"payload_dtype": torch.int8}, "bfloat16"),
    ({"payload_dtype": torch.bfloat16, "transport": "collective"}, "star"),
    ({"log_dir": "/dev/null/runs"}, "writable"),
    ({"quorom": 1}, "no option 'quorom'"),
    ({"code": gradcode.GradientCode([[1, 2], [2, 1]]), "redundancy": "on_demand"}, "zeros and ones"),
]


def test_bad_options():
    def job(rank, signals):
        for options, remedy in BAD_OPTIONS:
            with pytest.raises((ValueError, TypeError), match=remedy):
                gradcode.GradCodeDDP(toy.network(), **options)
        return threading.active_count()

    assert run(job, 2) == [1, 1]


def test_a_state_needs_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        gradcode.GradCodeState()


def test_bad_loaders():
    class Stream(torch.utils.data.IterableDataset):
        def __iter__(self):
            return iter(())

    def job(rank, signals):
        state, data = gradcode.GradCodeDDP(toy.network(), code="uncoded").gradcode, toy.dataset()
        for arguments, options, remedy in [
            ((data, state, 2), {}, "at least 3"),
            ((data, state, 7.0), {}, "whole number"),
            ((data, state, 500), {"drop_last": True}, "smaller batch_size"),
            ((Stream(), state, 9), {}, "PinnedShards"),
            ((data, None, 9), {}, r"model\.gradcode"),
        ]:
            with pytest.raises((ValueError, TypeError), match=remedy):
                gradcode.CodedLoader(*arguments, **options)
        loader = gradcode.CodedLoader(data, state, 50, drop_last=True)
        with pytest.raises(ValueError, match="1 or more"):
            loader.steps(0)
        with pytest.raises(RuntimeError, match="register_comm_hook"):
            iter(gradcode.CodedLoader(data, gradcode.GradCodeState(), 9))
        with pytest.raises(ValueError, match="step loop"):
            iter(
                gradcode.CodedLoader(data, gradcode.GradCodeDDP(toy.network(), code="cyclic_mds").gradcode, 9)
            )
        return len(loader)

    assert run(job, 3) == [3] * 3


def test_ranks_that_disagree_are_all_told_on_what():
    def job(rank, signals):
        odd = rank == 1

        def build(net=None, data=None, batch=12, seed=0, **options):
            state = gradcode.GradCodeDDP(net or toy.network(), **options).gradcode
            gradcode.CodedLoader(data or toy.dataset(), state, batch, seed=seed)

        for difference, message in [
            ({"code": "uncoded"}, "code: auto on ranks 0, 2; uncoded on rank 1"),
            ({"grace": 2}, "grace"),
            ({"seed": 1}, "seed: 0 on ranks 0, 2; 1 on rank 1"),
            ({"batch": 13}, "batch_size"),
            ({"data": toy.dataset(50)}, "length: 167 on ranks 0, 2; 50 on rank 1"),
            (
                {"net": nn.Sequential(nn.Linear(6, 5))},
                r"parameter 0: 0.weight \(24, 6\).*\(5, 6\).* on rank 1",
            ),
        ]:
            with pytest.raises(ValueError, match=message):
                build(**(difference if odd else {}))
        return True

    assert run(job, 3) == [True] * 3


def test_unsupported_models_are_refused():
    def job(rank, signals):
        with pytest.raises(ValueError, match="sparse=False"):
            gradcode.GradCodeDDP(nn.Embedding(4, 4, sparse=True))
        with pytest.raises(TypeError, match="needs a DistributedDataParallel"):
            gradcode.attach(toy.network())
        with pytest.raises(ValueError, match="hook already"):
            gradcode.attach(gradcode.GradCodeDDP(toy.network()))
        with pytest.raises(TypeError, match="cannot carry"):
            odd = type("Odd", (), {"state_dict": lambda _: {"f": len}, "load_state_dict": None})
            gradcode.GradCodeDDP(toy.network()).gradcode.track(odd())
        with (
            importlib.import_module("torch._dynamo").config.patch(optimize_ddp="python_reducer"),
            pytest.raises(ValueError, match="Python reducer"),
        ):
            gradcode.GradCodeDDP(toy.network())
        return True

    assert run(job, 1) == [True]


def test_attach_on_a_subgroup():
    def job(rank, signals):
        group = dist.new_group([1, 2, 3])
        if rank == 0:
            return None

        def wrap(net):
            model = DistributedDataParallel(net, process_group=group)
            return model, gradcode.attach(model, **toy.trio())

        return toy.train(signals, wrap=wrap, in_pass=toy.hold(signals, rank, {1: {1}}))

    runs = run(job, 4)[1:]
    toy.assert_replays(runs)
    assert runs[0].late[1] == (0,)


def test_the_transport_is_logged_and_memory_falls_back_to_the_links():
    def job(rank, signals):
        def refuse(*_):
            raise OSError(28, "No space left on device")

        logging.basicConfig(level=logging.INFO, force=True)
        if rank == 1:
            os.posix_fallocate = refuse
        return toy.train(signals, grace=None)

    ended = launch(job, 3, fail_fast=True)
    toy.assert_exact([each.value for each in ended])
    assert "star transport (all ranks are on one host). 2 of 3 ranks share memory" in ended[0].output


def test_dev_shm_is_neither_needed_nor_littered():
    if (
        not shutil.which("unshare")
        or subprocess.run(["unshare", "-m", "true"], capture_output=True).returncode
    ):
        pytest.skip("needs the privilege to make a mount namespace")

    def job(rank, signals):
        libc = ctypes.CDLL(None)
        assert libc.unshare(0x20000) == 0  # CLONE_NEWNS
        subprocess.run(
            "mount --make-rprivate / && mount -t tmpfs -o size=1m none /dev/shm", shell=True, check=True
        )
        dist.init_process_group("gloo", f"file://{signals.folder}/store", world_size=2, rank=rank)
        net = nn.Sequential(nn.Linear(6, 100_000), nn.Linear(100_000, 3)).double()
        seen = toy.train(signals, epochs=1, net=net, grace=None, close=False)
        return len(seen.history), os.listdir("/dev/shm")

    assert run(job, 2, group_timeout=None) == [(5, [])] * 2


def test_only_a_named_code_or_eager_departs_from_ddps_result():
    def job(rank, signals):
        found = []
        for options, loader_options in [
            ({}, {}),
            ({"redundancy": "on_demand"}, {}),
            ({}, {"costs": np.arange(toy.SAMPLES)}),
            ({"strict": False}, {"whole_passes": False}),
            ({"code": "auto"}, {}),
            ({"redundancy": "eager"}, {}),
            ({"code": "auto", "redundancy": "on_demand"}, {}),
            ({"redundancy": "eager", "strict": True}, {"whole_passes": True}),
        ]:
            state = gradcode.GradCodeDDP(toy.network(), **options).gradcode
            loader = gradcode.CodedLoader(toy.dataset(), state, toy.BATCH, **loader_options)
            policy = state._options.policy
            found.append((policy.redundancy, policy.strict, loader._whole))
            state.close()
        return found, policy.timeout

    assert run(job, 3, group_timeout=7200)[0] == (
        [
            *[("on_demand", True, True)] * 2,
            ("on_demand", True, False),
            ("on_demand", False, False),
            *[("eager", False, False)] * 2,
            ("on_demand", False, False),
            ("eager", True, True),
        ],
        7200,
    )
