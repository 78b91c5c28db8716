"""What each private name of torch is relied on for."""

import os
import pickle
import threading
import time
from datetime import timedelta
from types import SimpleNamespace

import gpus
import pytest
import torch
import torch.distributed as dist
import toy
from ranks import LIMIT, run
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

from torch_gradcode.torch_internals import autograd, ddp, groups, operations, restarts, tensors


def test_a_version_counts_changes_in_place_also_through_a_view():
    tensor = torch.zeros(4)
    before = tensors.version(tensor)
    assert (tensor + 1).sum() == 4 and tensors.version(tensor) == before
    tensor[:2].add_(1)
    assert tensors.version(tensor) > before


def test_an_untracked_view_shares_memory_and_nothing_else():
    tensor = torch.zeros(4)
    with tensors.untracked_views():
        first, second = tensor.as_strided((2,), (1,), 0), torch.view_as_complex(tensor[2:])
    first.detach_().add_(1)
    assert tensor.tolist() == [1, 1, 0, 0]
    assert (tensors.version(first), tensors.version(second), tensors.version(tensor)) == (1, 0, 0)
    second.detach_()


def test_lists_are_added_and_scaled_in_place():
    sums = [torch.ones(2), torch.ones(1, dtype=torch.float64)]
    tensors.add_each(sums, [each.clone() for each in sums], alpha=2)
    tensors.scale_each(sums, 0.5)
    assert [each.tolist() for each in sums] == [[1.5, 1.5], [1.5]]


def test_a_batch_comes_apart_and_together_again():
    batch = {"x": [torch.ones(1), 2], "y": ("text",)}
    leaves, structure = tensors.tree_flatten(batch)
    assert leaves == tensors.tree_leaves(batch) == [torch.ones(1), 2, "text"]
    assert tensors.tree_unflatten(leaves, structure) == batch
    assert tensors.tree_map_only(torch.Tensor, float, batch) == {"x": [1.0, 2], "y": ("text",)}


def test_pinning_asks_a_batch_of_the_script_s_own_kind():
    assert tensors.pin_memory([SimpleNamespace(pin_memory=lambda: "pinned"), 1]) == ["pinned", 1]


def test_a_worker_s_error_travels_with_its_type_and_traceback():
    try:
        raise OSError("a corrupt file")
    except OSError:
        error = pickle.loads(pickle.dumps(tensors.WorkerError(where="in a worker")))
    with pytest.raises(OSError, match=r"(?s)test_behaviour.*a corrupt file"):
        error.reraise()


def test_a_module_s_own_parts():
    net = nn.Sequential(norm := nn.BatchNorm2d(1, track_running_stats=False))
    handle = net.register_forward_hook(print)
    assert isinstance(nn.SyncBatchNorm(1), tensors.BatchNorm) and isinstance(norm, tensors.BatchNorm)
    assert isinstance(other := nn.InstanceNorm1d(1), tensors.Norm) and not isinstance(
        other, tensors.BatchNorm
    )
    assert tensors.own_buffers(norm)["running_mean"] is None and tensors.own_children(net) == {"0": norm}
    assert tensors.forward_hooks(net) == {handle.id: print}


def test_a_call_at_a_backward_s_end_can_tell_a_nested_one():
    seen, inner, outer = [], *(torch.ones(1, requires_grad=True) for _ in range(2))

    def hook(_):
        assert autograd.in_backward()
        autograd.at_end_of_backward(lambda: seen.append(autograd.current_node() is None))

    for each in (inner, outer):
        each.register_post_accumulate_grad_hook(hook)
    checkpoint(lambda x: x * inner, outer * 2, use_reentrant=True).backward()
    assert seen == [False, True] and not autograd.in_backward()
    assert list(autograd.gradient_hooks(outer).values()) == [hook]


def test_ddp_s_hooks_options_and_forward():
    def job(rank, signals):
        net = toy.network()
        DistributedDataParallel._set_params_and_buffers_to_ignore_for_model(net, ["0.bias"])
        model, calls = DistributedDataParallel(net), []
        assert list(ddp.ignored(net)) == ["0.bias"] and ddp.bucket_caps(model) == (1 << 20, 25 << 20)
        assert ddp.unwrapped(torch.compile(net, backend="eager")) is net
        ddp.check_options(model)
        model.register_comm_hook("state", hook := lambda state, bucket: None)
        with ddp.forward_through(model, lambda real, x: calls.append(x) or real(x)), torch.no_grad():
            model(toy.dataset().tensors[0])
        return ddp.hooks(model) == [(hook, "state")], len(calls)

    assert run(job, 2) == [(True, 1)] * 2


def test_with_the_stand_in_ddp_reports_its_forward_and_reduces_nothing():
    def job(rank, signals):
        model, heard = DistributedDataParallel(nn.Linear(1, 1)), []
        watcher = SimpleNamespace(forward_began=heard.append, arm=lambda: heard.append("armed"))
        ddp.replace_reducer(model, watcher)
        with model.no_sync():
            model(torch.ones(1))
        model(torch.tensor([float(rank)])).backward()
        return heard, model.module.weight.grad.item()

    assert run(job, 2) == [([False, True, "armed"], 0), ([False, True, "armed"], 1)]


def groups_and_their_collectives(rank, signals):
    device = gpus.device() if dist.get_backend() == "nccl" else torch.device("cpu")
    world, other, patience = dist.group.WORLD, dist.new_group(), timedelta(seconds=30)
    assert groups.all_groups() == [world, other] and groups.timeout_of(world) == LIMIT
    store = dist.PrefixStore("own", groups.store_of(world))
    if kind := groups.nccl_kind(world):
        own = groups.new_nccl(kind, store, rank, 2, patience, device)
        own.eager_connect_single_device(device)
        assert type(own) is type(groups.backend_of(world, device))
    else:
        own = groups.new_gloo(store, rank, 2, patience, "127.0.0.1")
    operations.start_recording()
    counter, since = operations.Counter(), time.time_ns()
    before = counter.count()
    own.allreduce([total := torch.ones(2, device=device)]).wait()
    dist.all_reduce(torch.ones(3, device=device), group=other)
    found = operations.recorded(since, threading.get_ident(), 1)
    return (
        bool(kind),
        total.tolist(),
        counter.count() - before,
        found,
        "TORCH_NCCL_BLOCKING_WAIT" in os.environ,
    )


@pytest.mark.parametrize("nccl", [False, pytest.param(True, marks=pytest.mark.gpu)])
def test_the_script_s_collectives_are_counted_and_named_and_ours_are_not(nccl):
    found = (gpus.run if nccl else run)(groups_and_their_collectives, 2)
    assert found == [(nccl, [2, 2], 1, [("all_reduce", [[3]])], False)] * 2


@pytest.mark.skipif(torch.__version__ < "2.8", reason="restarts need torch 2.8")
@pytest.mark.parametrize("nccl", [False, pytest.param(True, marks=pytest.mark.gpu)])
def test_a_restarted_process_makes_its_group_alone_and_its_collectives_can_be_trapped(nccl):
    def refuse(name, *_, **__):
        raise LookupError(name)

    def job(rank, signals):
        restarts.connect_no_new_group(lambda: True)
        restarts.meet_through(lambda *_, **__: iter([(dist.HashStore(), 0, 2)]))
        dist.init_process_group("nccl" if nccl else "gloo", timeout=timedelta(seconds=5))
        trap = restarts.trap_collectives(refuse)
        with pytest.raises(LookupError, match="allreduce"):
            dist.all_reduce(torch.ones(1, device="cuda" if nccl else "cpu"))
        (future := torch.futures.Future()).set_result([torch.ones(1)])
        assert restarts.work_from(future).wait() and trap
        return dist.get_world_size(), {"allreduce", "broadcast", "barrier"} <= {*restarts.COLLECTIVES}

    assert (gpus.run if nccl else run)(job, 1, group_timeout=None) == [(2, True)]


def test_the_compiler_at_work_is_seen_from_another_thread():
    seen = []

    def backend(graph, _):
        watcher = threading.Thread(target=lambda: seen.append(operations.is_compiling()))
        watcher.start()
        watcher.join()
        return graph

    assert torch.compile(lambda x: x + 1, backend=backend)(torch.zeros(1)) == 1
    assert seen == [True] and not operations.is_compiling()
