"""Aborting and forming NCCL groups while a kernel loads, a peer dies, or memory is full.

The simulator crashes a rank that aborts during a call, or uses a communicator after its abort.
"""

import contextlib
import ctypes
import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import gpus
import patience
import pytest
import softgpu
import torch
import torch.distributed as dist
import toy
from ranks import until

from torch_gradcode.exchange import allreduce, nccl
from torch_gradcode.exchange import group as groups
from torch_gradcode.exchange.group import Abandoned, Clients, Group, GroupConfig, GroupError, NcclGroup
from torch_gradcode.ops import native
from torch_gradcode.protocol.allreduce import health, leader
from torch_gradcode.torch_internals.groups import limit_nccl_waits, nccl_kind, store_of

pytestmark = pytest.mark.gpu
simulated_only = pytest.mark.skipif(not gpus.simulated, reason="needs the simulator's counters or limits")
KILLED = -signal.SIGKILL


def meeting(timeout=60):
    world = dist.group.WORLD
    return GroupConfig(Clients(store_of(world)), "aborts", gpus.device(), nccl_kind(world), timeout)


def loss_on_gpu(model, batch):
    return toy.loss_of(model, [tensor.cuda() for tensor in batch])


def train(signals, net=None, **options):
    options = {"quorum": 2, "grace": patience.GRACE, "epochs": 1, "loss": loss_on_gpu, **options}
    options |= {"redundancy": "on_demand", "strict": True, "loader_options": {"whole_passes": False}}
    seen = toy.train(signals, "steps", net=net or toy.network().cuda(), **options)
    seen.weights = [weight.cpu() for weight in seen.weights]
    return seen


def threads(*names):
    return [thread for thread in threading.enumerate() if thread.name in names]


def freeze_rank_3(rank, signals, thawed_at=3):
    """An `after_step`: rank 3 is frozen from step 2 on."""

    def after_step(step, state):
        if step == 1:
            signals.freeze(3) if rank == 3 else signals.wait_frozen(3)
        if (rank, step) == (0, thawed_at):
            signals.thaw(3)

    return after_step


def load_a_kernel(holding_gil):
    if softgpu.active:
        softgpu.load_kernel(holding_gil)
    elif holding_gil:
        ctypes.PyDLL("libcuda.so.1").cuCtxSynchronize()  # It stands in for such an extension's first launch.
    else:
        torch.empty(999, device="cuda").erfinv_().cummax(0)


LOADERS = pytest.mark.parametrize("holding_gil", [False, True], ids=["torch", "extension"])


@LOADERS
def test_a_cover_that_loads_a_kernel_behind_a_frozen_rank_s_all_reduce_deadlocks_nobody(holding_gil):
    def job(rank, signals):
        groups.SILENT_SECONDS = 2.0 if holding_gil else 1e6  # Torch's kernels must not need the last resort.
        health.PATIENCE, aborted, abandon = 2.0, [], Group.abandon  # The covers begin long before the abort.
        Group.abandon = lambda self: (aborted.append(self), abandon(self))

        def in_pass(step, number):
            if (step, number) == (2, 1) and not aborted:
                signals.set("loading")
                load_a_kernel(holding_gil)

        after_step = freeze_rank_3(rank, signals)
        return train(signals, in_pass=in_pass, after_step=after_step), signals.is_set("loading")

    runs, loaded = zip(*gpus.run(job), strict=True)
    toy.assert_exact(runs)
    assert all(loaded) and 3 in runs[0].late[2]


@LOADERS
def test_a_backward_that_loads_a_kernel_behind_a_dead_rank_s_all_reduce_deadlocks_nobody(holding_gil):
    def job(rank, signals):
        groups.SILENT_SECONDS = 2.0 if holding_gil else 1e6
        allreduce.STALLED_AFTER_SOME = 2.0
        started, start = threading.Event(), Group.start
        Group.start = lambda *arguments: (start(*arguments), started.set())

        def in_last_bucket(_):
            if signals.is_set(f"applied-{rank}") and not signals.is_set(f"loading-{rank}"):
                until(started.is_set, "an all-reduce")
                signals.set(f"loading-{rank}")
                load_a_kernel(holding_gil)

        def after_step(step, state):
            if step == 1:
                started.clear()
                signals.meet("applied")

        def in_pass(step, number):
            if (rank, step) == (3, 2):
                signals.wait(*(f"loading-{each}" for each in range(3)))
                signals.die()

        (net := toy.network().cuda())[0].weight.register_hook(in_last_bucket)
        return train(signals, net=net, in_pass=in_pass, after_step=after_step, grace=10)

    ended = gpus.launch(job)
    assert [each.exit_code for each in ended] == [0, 0, 0, KILLED], ended[0].output
    toy.assert_exact(runs := [each.value for each in ended[:3]])
    assert 3 in runs[0].late[2]


@simulated_only
def test_the_link_thread_makes_no_cuda_call_that_can_wait_and_the_reducer_none_under_the_gil():
    def job(rank, signals):
        os.environ["SOFTGPU_FREE_MB"] = "100"  # So that forming a group empties the cache too.
        freeze, calls, destroy = freeze_rank_3(rank, signals), {}, []
        held = toy.hold(signals, rank, {5: {1}, 6: {1}})
        # The link thread lets go of a step's events, but only once its all-reduce is over.
        event = torch.cuda.Event
        torch.cuda.Event = lambda *a, **k: (destroy.append(made := event(*a, **k)), made)[1]

        def after_step(step, state):
            calls.update(dict.fromkeys(threads("gradcode-link", "gradcode-hub", "gradcode-reduce")))
            freeze(step, state)

        seen = train(signals, epochs=2, in_pass=held, after_step=after_step)
        reducers = [thread for thread in calls if thread.name == "gradcode-reduce"]
        assert len(reducers) > 1 and all(map(softgpu.driver_calls, reducers))
        return seen, {softgpu.driver_calls(thread, under_gil=thread in reducers) for thread in calls}

    runs, counts = zip(*gpus.run(job), strict=True)
    assert counts == ({0},) * 4
    assert 3 in runs[0].late[2] and 1 in runs[0].late[5]


@pytest.mark.parametrize("moment", ["forming", "connecting"])
def test_a_second_death_during_the_regroup_leaves_nothing_behind(moment):
    def job(rank, signals):
        def die(*_):
            signals.set("struck")
            signals.wait("calling-0", "calling-1")
            signals.die()

        def doomed(communicator, *arguments):
            die() if moment == "forming" else create(communicator, *arguments)
            communicator.all_reduce = die

        def announcing(method):
            return lambda *arguments: (signals.set(f"calling-{rank}"), method(*arguments))[1]

        def surviving(communicator, *arguments):
            (announcing(create) if moment == "forming" else create)(communicator, *arguments)
            communicator.all_reduce = announcing(communicator.all_reduce)

        def after_step(step, state):
            if step == 1:
                nccl.Communicator.__init__ = doomed if rank == 2 else surviving
                signals.meet("doomed")
                if rank == 3:
                    signals.die()
            if step == 3:
                until(lambda: len(threads("gradcode-reduce")) == 1, "the end of the old groups' threads")
                aborts.append(gpus.simulated and gpus.counters()["nccl_aborts"])

        aborts, create = [], nccl.Communicator.__init__
        return train(signals, after_step=after_step), aborts, signals.is_set("struck")

    ended = gpus.launch(job)
    assert [each.exit_code for each in ended] == [0, 0, KILLED, KILLED], ended[0].output
    runs, aborts, struck = zip(*(each.value for each in ended[:2]), strict=True)
    toy.assert_exact(runs)
    assert all(struck) and runs[0].late[-1] == (2, 3)
    assert not gpus.simulated or all(count >= 2 for (count,) in aborts)


@pytest.mark.parametrize("moment", ["forming", "connecting"])
def test_a_group_for_the_script_s_collectives_is_left_at_once_and_aborted_after_its_call(moment):
    def job(rank, signals):
        limit_nccl_waits(4)
        twin = Group(meeting(timeout=4), 1, [0, 1], rank)
        if rank == 1:
            stop = lambda *_: (signals.set("stopped"), signals.wait("over"), signals.die())  # noqa: E731
            setattr(Group, "_create" if moment == "forming" else "start", stop)
        else:
            name = "_create" if moment == "forming" else "_start"
            method = getattr(Group, name)
            setattr(Group, name, lambda *arguments: (signals.set("calling"), method(*arguments))[1])

            def abandon_within_the_call():
                signals.wait("stopped", "calling")
                until(lambda: threads("gradcode-connect"), "the call")
                twin.abandon()

            threading.Thread(target=abandon_within_the_call).start()
        with pytest.raises(GroupError, match="a member was lost"):
            twin.connect()
        twin.dissolve()
        waiting = threads("gradcode-connect")
        until(lambda: not threads("gradcode-connect"), "the end of the call")
        signals.set("over")
        return len(waiting)

    first, second = gpus.launch(job, 2)
    assert (first.exit_code, first.value, second.exit_code) == (0, 1, KILLED), first.output


def fill_the_device():
    """With tensors, until a small one no longer fits."""
    tensors = []
    for size in (32 << 20, 2 << 20):
        with contextlib.suppress(torch.OutOfMemoryError):
            while True:
                tensors.append(torch.empty(size, dtype=torch.uint8, device="cuda"))
    return tensors


@simulated_only
@pytest.mark.parametrize("cached", [True, False], ids=["with torch's cache", "with tensors"])
def test_a_regroup_on_a_full_device(cached):
    def job(rank, signals):
        os.environ["SOFTGPU_MEMORY_MB"], tensors = "512", []

        def after_step(step, state):
            if step == 1:
                if rank == 1:
                    tensors.extend(fill_the_device())
                    os.environ["SOFTGPU_COMMUNICATOR_MB"] = "64"  # More than the old group's abort frees.
                    assert torch.cuda.mem_get_info()[0] < 48 << 20
                    tensors[:] = [] if cached else tensors[:-2]
                signals.meet("full")
                if rank == 3:
                    signals.die()

        return train(signals, after_step=after_step)

    ended = gpus.launch(job)[:3]
    if cached:
        assert not any(each.exit_code for each in ended), ended[0].output
        toy.assert_exact([each.value for each in ended])
        assert ended[0].value.late[-1] == (3,)
    for each in () if cached else ended:
        assert "on rank 1, the GPU has no memory left for NCCL" in each.error
        assert "smaller batch" in each.error and "links" not in each.error


@simulated_only
def test_a_rank_returns_although_no_device_has_room_for_two_groups():
    def job(rank, signals):
        dist.barrier()  # The script's own group forms while there is room.
        os.environ.update(SOFTGPU_INIT_MS="300", SOFTGPU_COMMUNICATOR_MB="256", SOFTGPU_MEMORY_MB="400")
        leader.QUICK_REGROUP, freeze, connect = 0.25, freeze_rank_3(rank, signals), Group.connect

        def noting(self):
            try:
                return connect(self)
            except GroupError:
                signals.set("no room")
                raise

        def after_step(step, state):
            freeze(step, state)
            if step >= 3:
                signals.meet(f"applied-{step}")
                time.sleep(0.05)

        Group.connect = noting
        return train(signals, epochs=4, after_step=after_step), signals.is_set("no room")

    runs, lacked = zip(*gpus.run(job), strict=True)
    toy.assert_exact(runs)
    assert all(lacked) and runs[0].late[2] == (3,) and runs[0].late[-1] == ()


@simulated_only
def test_wrapping_on_a_full_device_names_the_memory():
    def job(rank, signals):
        dist.barrier()
        os.environ.update(SOFTGPU_COMMUNICATOR_MB="256", SOFTGPU_MEMORY_MB="200")
        train(signals)

    assert all("OutOfMemoryError: On rank" in each.error for each in gpus.launch(job, 2))


def sum_until_abandoned(group, device):
    torch.cuda.set_device(device)
    launched = 0
    with contextlib.suppress(Abandoned, GroupError), torch.cuda.stream(torch.cuda.Stream()):
        group.form()
        while True:
            for _ in range(20):
                group.start(torch.empty(4, device=device))
                launched += 1
            group.finish(lambda: None)
    group.abandoned.wait()
    group.dissolve()
    return launched


@pytest.mark.parametrize("extension", [True, False], ids=["with the extension", "without"])
def test_a_rank_survives_an_abort_at_any_moment(extension):
    def job(rank, signals):
        native.extension = native.extension if extension else None
        place, luck, launched = meeting(), random.Random(rank), []
        first = NcclGroup(place, 0, [0, 1], rank)
        usual = first.connect()
        first.dissolve()
        with ThreadPoolExecutor(1) as thread:
            for number in range(1, 6 if gpus.hardware else 60):
                signals.meet(f"group-{number}")
                group = NcclGroup(place, number, [0, 1], rank)
                using = thread.submit(sum_until_abandoned, group, place.device)
                if number % 2:
                    until(lambda: group._pending or signals.is_set(f"left-{number}"), "a sum")  # noqa: B023
                time.sleep(luck.uniform(0, 0.003 if number % 2 else 2 * usual))
                group.abandon()
                signals.set(f"left-{number}")
                launched.append(using.result())
        return launched

    assert any(map(any, gpus.run(job, 2)))
