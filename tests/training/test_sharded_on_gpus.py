"""Sharded replicas over NCCL."""

import os
from functools import partial

import gpus
import pytest
import replicas
import supervised
import torch
import torch.distributed as dist
from replicas import Net, assert_moved, loss_of, make_mesh, spread, train
from torch.testing import assert_close

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(torch.__version__ < "2.14", reason=replicas.TOO_OLD)]


def test_a_stalled_members_batches_move_and_no_gradient_crosses_to_the_host():
    def job(rank, signals):
        counters = []

        def run_pass(state, net, batch):
            counters.append(gpus.counters())
            loss_of(net, batch).backward()

        mesh = make_mesh("cuda", replicate=2, shard=2)
        ours = train(
            spread(Net(), mesh), mesh, signals, "", run_pass=run_pass, stall=(3, 1, 2), check_every=None
        )
        return ours, counters

    runs, counters = zip(*gpus.run(job, 4), strict=True)
    assert_moved(runs, 2, replica=1, step=1)
    for each in runs:
        assert_close(each.weights, replicas.train_alone(4)[0], rtol=1e-10, atol=1e-12)
    if gpus.simulated:
        # The first passes are watched, which takes checksums to the host.
        assert counters[0][-1]["bytes_to_host"] == counters[0][3]["bytes_to_host"]


def connect_eagerly(rank, signals):
    gpus._take_gpu(rank, signals)
    dist.init_process_group("nccl", device_id=torch.device("cuda", int(os.environ["LOCAL_RANK"])))


def test_replicas_return_with_new_nccl_groups_although_their_first_were_split_from_the_world(tmp_path):
    faults = {(3, "pass", 1): lambda signals: signals.die(), (0, "save", 6): lambda signals: signals.die()}
    job = replicas.restartable(tmp_path, faults, "cuda", replicate=2, shard=2)
    start = partial(gpus._server.start, variables=gpus.environment())
    outcome = supervised.launch(job, 4, backend=None, start=start, prepare=connect_eagerly, limit=60)
    replicas.assert_undisturbed(outcome, tmp_path, faults, readers=4)
    assert outcome.lives == [2] * 4
