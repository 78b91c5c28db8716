"""A CUDA model on NCCL, in both loops. On simulated GPUs, or real ones in `make gpu`."""

import contextlib
import math
import os
import signal
import threading
import time
from datetime import timedelta

import gpus
import patience
import pytest
import torch
import torch.distributed as dist
import toy
from ranks import until
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import TensorDataset

import torch_gradcode as gradcode
from torch_gradcode.exchange import allreduce, group, nccl
from torch_gradcode.protocol import coordinator
from torch_gradcode.protocol.allreduce import leader
from torch_gradcode.torch_internals import groups

pytestmark = pytest.mark.gpu
GRACE = patience.GRACE
MODES = pytest.mark.parametrize(("redundancy", "loop"), toy.TWO_MODES)
needs_counters = pytest.mark.skipif(not gpus.simulated, reason="only simulated GPUs count bytes and waits")


def loss_on_gpu(model, batch):
    return toy.loss_of(model, [tensor.cuda() for tensor in batch])


def train(signals, loop, redundancy, net=None, **options):
    # A strict plain loop would wait for every rank.
    strict = (redundancy, loop) == ("on_demand", "steps")
    options = {"quorum": 3, "grace": GRACE, "loss": loss_on_gpu, "strict": strict, **options}
    seen = toy.train(signals, loop, net=(net or toy.network()).cuda(), redundancy=redundancy, **options)
    seen.weights = [weight.cpu() for weight in seen.weights]
    return seen


def count_all_reduces():
    """The sizes of the groups in which this rank's NCCL calls ran, as they come."""
    sizes, start = [], group.Group.start

    def counting(self, tensor, *source):
        assert tensor.is_cuda and isinstance(self._backend, nccl.Communicator)
        sizes.append(len(self.members))
        start(self, tensor, *source)

    group.Group.start = counting
    return sizes


def deep():
    """40 parameters, which make 5 buckets of 0.25 MB or more."""
    torch.manual_seed(0)
    return nn.Sequential(*(nn.Linear(128, 128) for _ in range(20))).cuda()


def measure_step(model, steps, record=lambda loss: None, meet=lambda name: None):
    """The counters of a late step without its optimizer, and the peak of device memory in it."""
    for number, step in enumerate(steps):
        model.zero_grad()
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
        before = gpus.counters()
        meet(f"counted-{number}")  # A rank of weight 0 joins the all-reduce as soon as another begins it.
        for (x,) in step:
            loss = model(x).square().mean()
            record(loss)
            loss.backward()
        after = gpus.counters()
    used = {name: after[name] - before[name] for name in after or ()}
    return used, torch.cuda.max_memory_allocated()


@MODES
def test_a_healthy_step_stays_on_the_device(redundancy, loop):
    def job(rank, signals):
        data = TensorDataset(torch.randn(4 * 24, 128).cuda())
        options = {"bucket_cap_mb": 0.25, "gradient_as_bucket_view": True}
        stock = DistributedDataParallel(deep(), **options)
        base = measure_step(stock, [[data[:6]]] * 4)
        del stock
        model = gradcode.GradCodeDDP(deep(), redundancy=redundancy, grace=20, **options)
        loader = gradcode.CodedLoader(
            range(len(data)), model.gradcode, 24, collate_fn=lambda i: data[: len(i)]
        )
        own = measure_step(
            model, toy.steps_of(loader, loop), lambda loss: model.gradcode.record(loss=loss), signals.meet
        )
        aligned = all(parameter.grad.data_ptr() % 64 == 0 for parameter in model.parameters())
        return base, own, sum(parameter.nbytes for parameter in model.parameters()), aligned

    for (base, base_peak), (own, peak), size, aligned in gpus.run(job):
        assert aligned
        assert peak - base_peak < 1.2 * size
        if gpus.simulated:
            assert own["bytes_to_host"] + own["bytes_to_device"] < 0.001 * size
            assert size <= own["nccl_bytes"] < 1.01 * size
            assert (own["kernel_launches"], own["host_waits"]) == (5, 1)
            assert own["operators"] < base["operators"]


@MODES
def test_a_slow_a_frozen_and_a_killed_rank_are_each_left_behind(redundancy, loop):
    def job(rank, signals):
        sizes, seen = count_all_reduces(), []

        def in_pass(step, number):
            if (rank, step) == (0, 1):
                signals.wait("decided-2")

        def after_step(step, state):
            seen.append(sizes[-1] if sizes else None)
            if 3 <= step <= 7 or step >= 10:
                signals.meet(f"applied-{step}", range(4 if step <= 15 else 3))
            if step == 7:
                signals.freeze(2) if rank == 2 else signals.wait_frozen(2)
            if (rank, step) == (1, 9):
                signals.thaw(2)
            if (rank, step) == (3, 15):
                signals.die()

        return train(signals, loop, redundancy, epochs=4, in_pass=in_pass, after_step=after_step), seen

    ended = gpus.launch(job)
    assert [each.exit_code for each in ended] == [0, 0, 0, -signal.SIGKILL], ended[0].output
    runs, sizes = [each.value[0] for each in ended[:3]], ended[1].value[1]
    toy.assert_right(runs, redundancy, loop)
    assert (runs[0].late[1:3], runs[0].late[8:10], runs[0].late[16:]) == ([(0,)] * 2, [(2,)] * 2, [(3,)] * 4)
    assert (sizes[2], sizes[8:10], sizes[15], sizes[16:]) == (4, [3, 3], 4, [3] * 4)


@pytest.mark.parametrize("loop", ["plain", "steps"])
@pytest.mark.parametrize("moment", ["first bucket", "last bucket"])
def test_a_slow_gpu_whose_host_has_run_ahead_holds_nobody(moment, loop):
    def job(rank, signals):
        from torch_gradcode.training.model import tally

        mark, marks = tally.record_event, []

        def held_back(device):
            """The bucket's event follows a computation that ends only when the others are two steps on."""
            marks.append(None)
            if len(marks) == (1 if moment == "first bucket" else 2):
                release = gpus.hold_stream()
                threading.Thread(target=lambda: (signals.wait("decided-3"), release()), daemon=True).start()
                signals.set("held")
            return mark(device)

        def after_step(step, state):
            if (rank, step) == (2, 1):
                tally.record_event = held_back

        return train(signals, loop, "on_demand", after_step=after_step), signals.is_set("held")

    runs, held = zip(*gpus.run(job), strict=True)
    toy.assert_right(runs, "on_demand", loop)
    assert all(held) and runs[0].late[2:4] == [(2,), (2,)]


def test_a_pass_that_synchronises_the_device_does_not_wait_for_a_late_rank():
    def job(rank, signals):
        class Synchronising:
            def __init__(self, loss):
                self.loss = loss

            def backward(self):
                self.loss.backward()
                torch.cuda.synchronize()

        held = toy.hold(signals, rank, {2: {1}})
        loss = lambda *arguments: Synchronising(loss_on_gpu(*arguments))  # noqa: E731
        return train(signals, "steps", "on_demand", epochs=1, loss=loss, in_pass=held)

    runs = gpus.run(job)
    toy.assert_exact(runs)
    assert runs[0].late[2] == (1,)


def test_a_rank_that_is_late_for_capturing_a_graph_joins_the_all_reduces_and_keeps_its_graph():
    def job(rank, signals):
        graph, count = torch.cuda.CUDAGraph(), torch.zeros(1, device="cuda").add_(1)

        def in_pass(step, number):
            if (rank, step, number) == (1, 2, 0):
                with torch.cuda.graph(graph):
                    count.add_(1)
                    signals.wait("decided-3")
                graph.replay()

        return train(signals, "steps", "on_demand", epochs=1, in_pass=in_pass), count.item()

    runs, counts = zip(*gpus.run(job), strict=True)
    toy.assert_exact(runs)
    assert runs[0].late[2:4] == [(1,), (1,)] and counts == (1, 2, 1, 1)


@pytest.mark.parametrize("loop", ["plain", "steps"])
def test_the_script_s_own_nccl_calls_between_steps_come_in_one_order(loop):
    def job(rank, signals):
        calls, start = [], group.Group.start
        group.Group.start = lambda self, tensor: (calls.append("ours"), start(self, tensor))

        def in_pass(step, number):
            if (rank, step) == (1, 1):
                signals.wait(*(f"summing-{other}" for other in (0, 2, 3)))

        def after_step(step, state):
            if step in (3, 4, 7):
                calls.append(step)
                summing = dist.all_reduce(total := torch.ones(1).cuda(), async_op=True)
                signals.set(f"summing-{rank}")
                summing.wait()
                assert total.item() == 4

        return train(signals, loop, "on_demand", in_pass=in_pass, after_step=after_step), calls

    runs, calls = zip(*gpus.run(job), strict=True)
    toy.assert_right(runs, "on_demand", loop)
    assert runs[0].late[1:4] == [(1,)] * 3 and all(each == calls[0] for each in calls)


@pytest.mark.parametrize("full", [False, True])
def test_a_late_rank_s_backlog_spills_to_host_memory_only_from_a_full_device(full):
    def job(rank, signals):
        if full:
            allreduce.unused_memory = lambda _: 0
        spills, store = [], allreduce.store
        allreduce.store = lambda *arguments: (spills.append(None), store(*arguments))
        model = gradcode.GradCodeDDP(deep(), redundancy="on_demand", quorum=3, grace=GRACE)
        size, peak = sum(parameter.nbytes for parameter in model.parameters()), 0
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        idle = torch.cuda.memory_allocated()
        for number, step in enumerate(gradcode.CodedLoader(torch.ones(96, 128), model.gradcode, 8).steps()):
            optimizer.zero_grad()
            if (rank, number) == (3, 1):
                torch.cuda.reset_peak_memory_stats()
                signals.wait("decided-11")
                peak = torch.cuda.max_memory_allocated() - idle
            for x in step:
                model(x.cuda()).square().mean().backward()
            optimizer.step()
            signals.set(f"decided-{number}")
        return [weight.cpu() for weight in toy.weights_of(model)], len(spills), peak / size

    weights, spills, peaks = zip(*gpus.run(job), strict=True)
    toy.assert_close(weights[3], weights[0], tolerance=0)
    assert (spills[3] >= 9 and peaks[3] < 4.1) if full else (spills[3] == 0 and peaks[3] > 9)


def test_the_others_wait_for_a_late_rank_whose_spills_would_set_their_pace():
    def job(rank, signals):
        allreduce.unused_memory = lambda _: 0
        spills, held_since = [], math.inf
        store, await_spills = allreduce.store, allreduce.HeldSums.make_room
        make_room = coordinator.Membership.make_room

        def awaiting(sums):
            nonlocal held_since
            held_since = time.monotonic()
            overflows, held_since = await_spills(sums), math.inf
            return overflows

        def slow_store(*arguments):
            """A copy of a fixed length would outlast a step only on a machine that is fast enough."""
            spills.append(None)
            until(lambda: time.monotonic() > held_since + 0.3 or signals.is_set("waits"), "a held-up step")
            store(*arguments)

        def announcing(*arguments):
            if laggards := make_room(*arguments):
                signals.set("waits")
            return laggards

        allreduce.store, allreduce.HeldSums.make_room = slow_store, awaiting
        coordinator.Membership.make_room = announcing
        model = gradcode.GradCodeDDP(deep(), redundancy="on_demand", quorum=3, grace=GRACE)
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        for number, step in enumerate(gradcode.CodedLoader(torch.ones(240, 128), model.gradcode, 8).steps()):
            optimizer.zero_grad()
            if (rank, number) == (3, 1):
                signals.wait("waits")
            for x in step:
                model(x.cuda()).square().mean().backward()
            optimizer.step()
        return [weight.cpu() for weight in toy.weights_of(model)], len(spills)

    weights, spills = zip(*gpus.run(job), strict=True)
    toy.assert_close(weights[3], weights[0], tolerance=0)
    assert 2 <= spills[3] <= 6


@needs_counters
def test_a_group_that_is_slow_to_form_is_prepared_while_the_others_train():
    def job(rank, signals):
        os.environ["SOFTGPU_INIT_MS"], leader.QUICK_REGROUP = "400", 0.25
        connect = group.Group.connect

        def held_back(self):
            """The group that takes rank 2 back is ready only once the others have gone on by two steps."""
            if self.number:
                signals.set("preparing")
                signals.wait("decided-7")
            seconds = connect(self)
            signals.set(f"connected-{bool(self.number)}-{rank}")
            return seconds

        def after_step(step, state):
            if step == 1:
                signals.freeze(2) if rank == 2 else signals.wait_frozen(2)
            if (rank, step) == (1, 3):
                signals.thaw(2)
            if step >= 3:
                signals.meet(f"applied-{step}")
            if step == 7:
                signals.wait(*(f"connected-True-{each}" for each in range(4)))

        group.Group.connect = held_back
        return train(signals, "steps", "on_demand", epochs=4, after_step=after_step)

    runs = gpus.run(job)
    toy.assert_exact(runs)
    assert runs[0].late[2:8] == [(2,)] * 6 and runs[0].late[-1] == ()


@needs_counters
def test_nccl_has_connected_for_every_bucket_before_the_first_step():
    def job(rank, signals):
        model = gradcode.GradCodeDDP(deep(), redundancy="on_demand", grace=None, bucket_cap_mb=0.25)
        loader = gradcode.CodedLoader(torch.ones(8, 128), model.gradcode, 4)
        before = gpus.counters()
        for x in loader:
            model(x.cuda()).square().mean().backward()
        return [gpus.counters()[name] - before[name] for name in ("nccl_connections", "nccl_bytes")]

    assert all(connections == 0 and sent > 0 for connections, sent in gpus.run(job, 2))


@needs_counters
def test_an_abort_that_hangs_holds_nobody():
    def job(rank, signals):
        os.environ["SOFTGPU_ABORT_HANGS"] = "1"
        group.ABORT_SECONDS, abort = 0.2, group.NcclGroup._abort
        group.NcclGroup._abort = lambda self: abort(self) or signals.set("hung")
        # Without the warm-up, the first bucket's all-reduce is still connecting when rank 3 dies.
        group.Group.connect = lambda self: self.form() or 0.0
        start = group.Group.start

        def announce(before):
            until(lambda: gpus.counters()["nccl_connections"] > before, "a connection")
            signals.set(f"connecting-{rank}")

        def first_start(*arguments):
            group.Group.start = start
            threading.Thread(target=announce, args=(gpus.counters()["nccl_connections"],)).start()
            start(*arguments)

        # Once its grace is over, rank 3 would join with zeros, and nobody would be left connecting.
        group.Group.start = first_start if rank != 3 else lambda *_: threading.Event().wait()

        def in_pass(step, number):
            if rank == 3:
                signals.wait(*(f"connecting-{other}" for other in range(3)))
                patience.overstay()
                signals.die()

        return train(signals, "steps", "on_demand", epochs=1, in_pass=in_pass), signals.wait("hung")

    ended = gpus.launch(job)
    assert [each.exit_code for each in ended] == [0, 0, 0, -signal.SIGKILL], ended[0].output
    toy.assert_exact([each.value[0] for each in ended[:3]])


class Statistics(nn.BatchNorm1d):
    """It keeps them, and leaves its input alone."""

    def forward(self, x):
        super().forward(x)
        return x


def unusual():
    torch.manual_seed(0)
    convolution = nn.Conv2d(2, 4, (3, 1)).to(memory_format=torch.channels_last)
    layers = [nn.Unflatten(1, (2, 3, 1)), convolution, nn.Flatten(), nn.Linear(4, 3)]
    return nn.Sequential(Statistics(6, affine=False), *layers).double()


@pytest.mark.parametrize(
    ("backend", "transport"), [("nccl", "auto"), ("nccl", "star"), ("gloo", "auto"), ("gloo", "collective")]
)
def test_every_route_carries_a_gpu_s_gradients_and_buffers(backend, transport):
    def job(rank, signals):
        # Older versions of gloo need a real driver to broadcast from a GPU. The models are seeded alike.
        if backend == "gloo":
            torch.nn.parallel.distributed._sync_module_states = lambda **_: None
            torch.nn.parallel.distributed._verify_param_shape_across_processes = lambda *_: None
        net, held = unusual(), toy.hold(signals, rank, {1: {0}, 2: {0}})
        seen = train(signals, "steps", "on_demand", net, epochs=1, in_pass=held, transport=transport)
        return seen, [each.tolist() for each in net.buffers()]

    runs, buffers = zip(*gpus.run(job, backend=backend), strict=True)
    toy.assert_exact(runs, net=unusual())
    assert runs[0].late[1] == (0,) and buffers == (buffers[1],) * 4 and buffers[0][2] >= 5


def test_ctrl_c_ends_the_plain_loop_s_wait():
    def job(rank, signals):
        def in_pass(step, number):
            if rank == 1:
                signals.wait("computed")
                patience.overstay()
                os.kill(signals.pid(0), signal.SIGINT)
                signals.wait("ended-0")

        net = toy.network().cuda()
        if rank == 0:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            net[0].weight.register_hook(lambda _: signals.set("computed"))
        return toy.train(signals, net=net, loss=loss_on_gpu, in_pass=in_pass, grace=None)

    first, second = gpus.launch(job, 2)
    assert first.error.startswith("KeyboardInterrupt") and "Rank 0 raised KeyboardInterrupt" in second.error


def test_our_groups_on_torch_s_backend_have_no_watchdog():
    def job(rank, signals):
        os.environ["TORCH_NCCL_ASYNC_ERROR_HANDLING"] = "1"  # As torchrun sets it.
        world, device, made = dist.group.WORLD, gpus.device(), []

        def threads_of_a_new_group():
            store = dist.PrefixStore(str(len(made)), groups.store_of(world))
            before = set(os.listdir("/proc/self/task"))
            made.append(
                groups.new_nccl(groups.nccl_kind(world), store, rank, 2, timedelta(seconds=30), device)
            )
            made[-1].eager_connect_single_device(device)
            return len(set(os.listdir("/proc/self/task")) - before)

        threads_of_a_new_group()  # The first also starts what all share.
        ours, leaked = threads_of_a_new_group(), os.environ.get("TORCH_NCCL_BLOCKING_WAIT")
        groups.variable = lambda *_: contextlib.nullcontext()
        return ours < threads_of_a_new_group(), leaked

    assert gpus.run(job, 2) == [(True, None)] * 2


@needs_counters
def test_a_failed_launch_reaches_the_script_and_the_others_go_on():
    def job(rank, signals):
        import softgpu

        def after_step(step, state):
            if (rank, step) == (2, 1):
                softgpu.fail_next_launch()

        return train(signals, "steps", "on_demand", epochs=1, after_step=after_step)

    ended = gpus.launch(job)
    assert "did not launch" in ended.pop(2).error
    toy.assert_exact([each.value for each in ended])


def test_the_death_of_rank_0_frees_a_gpu_that_waits_for_it():
    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network().cuda(), redundancy="on_demand", grace=None)
        for step in gradcode.CodedLoader(toy.dataset(), model.gradcode, 8).steps():
            if rank == 0:
                signals.wait("synchronising")
                patience.idle(0.1)
                signals.die()
            for batch in step:
                sizes = count_all_reduces()
                loss_on_gpu(model, batch).backward()
                until(lambda: sizes, "an all-reduce")  # noqa: B023
                signals.set("synchronising")
                torch.cuda.synchronize()

    assert "Rank 0 is gone" in gpus.launch(job, 2)[1].error
