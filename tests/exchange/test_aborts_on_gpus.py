"""Abandoning an NCCL group from one thread while another is using it."""

import contextlib
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import gpus
import pytest
import torch
import torch.distributed as dist

from torch_gradcode.exchange import group as groups
from torch_gradcode.exchange.group import Abandoned, Clients, Group, GroupError, Meeting
from torch_gradcode.torch_internals.groups import nccl_kind, store_of

pytestmark = pytest.mark.gpu


def meeting_of(rank):
    world = dist.group.WORLD
    return Meeting(Clients(store_of(world)), "aborts", torch.device("cuda", rank), nccl_kind(world), 60)


def sum_until_abandoned(group, device):
    torch.cuda.set_device(device)
    launched = 0
    with contextlib.suppress(Abandoned, GroupError), torch.cuda.stream(torch.cuda.Stream()):
        while True:
            for _ in range(20):
                group.start(torch.empty(4, device=device))
                launched += 1
            group.finish(lambda: None)
    group.abandoned.wait()
    group.dissolve()
    return launched


def test_a_rank_survives_an_abort_at_any_moment():
    def job(rank, signals):
        meeting, luck, launched = meeting_of(rank), random.Random(rank), []
        with ThreadPoolExecutor(1) as thread:
            for number in range(60):
                group = Group(meeting, number, [0, 1], rank)
                group.form()
                using = thread.submit(sum_until_abandoned, group, meeting.device)
                time.sleep(luck.uniform(0, 0.003))
                group.abandon()
                launched.append(using.result())
        return launched

    assert all(any(launched) for launched in gpus.run(job, 2))


@pytest.mark.parametrize(
    ("patience", "seconds", "order"),
    [(60, 0.2, ["call", "abort", "shutdown"]), (0.05, 60, ["abort", "call", "shutdown"])],
    ids=["brief", "stuck"],
)
def test_an_abort_waits_for_a_call_unless_that_is_stuck(patience, seconds, order):
    def job(rank, signals):
        groups.CALL_SECONDS = patience
        ended, calling, aborted = [], threading.Event(), threading.Event()

        class Backend:
            def allreduce(self, tensors):
                calling.set()
                aborted.wait(seconds)
                time.sleep(0.1)
                ended.append("call")

            def abort(self):
                ended.append("abort")
                aborted.set()

            def shutdown(self):
                ended.append("shutdown")

        meeting = meeting_of(rank)
        group = Group(meeting, 0, [0, 1], rank)
        group._backend = Backend()
        with ThreadPoolExecutor(1) as thread:
            using = thread.submit(sum_until_abandoned, group, meeting.device)
            calling.wait()
            group.abandon()
            return using.result(), ended

    assert gpus.run(job, 1) == [(1, order)]
