"""Training with DataLoader workers, and telling a slow loader from a slow device."""

import copy
import csv
import logging
import re

import pytest
import torch
import torch.distributed as dist
import toy
from ranks import launch, run, values
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import IterableDataset

import torch_gradcode as gradcode
from torch_gradcode.data import packing, worker
from torch_gradcode.data.feed import Feed
from torch_gradcode.monitor.board import RANK_STEPS

WORKERS = {"num_workers": 2, "multiprocessing_context": "fork"}


class Slow:
    def __init__(self, data, seconds, spend):
        self.data, self.seconds, self.spend = data, seconds, spend

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        self.spend(self.seconds)
        return self.data[index]


class SlowStream(IterableDataset):
    def __init__(self, data):
        self.data = data

    def __iter__(self):
        return iter(self.data)


def time_the_workers(clock, wait):
    """A worker's clock moves only by what its samples spend. The rank spends `wait` on each delivery."""
    worker.time = packing.time = own = copy.copy(clock)

    def after_the_wait(receive):
        return lambda *arguments: clock.spend(wait) or receive(*arguments)

    Feed.load, packing.unpack = map(after_the_wait, (Feed.load, packing.unpack))
    return own.spend


def traced_waits(log_dir, steps=1):
    """Each rank's mean over the first steps."""
    waits = [0.0] * 3
    with open(log_dir / "trace.csv") as file:
        for row in csv.DictReader(file):
            if int(row["step"]) < steps:
                waits[int(row["rank"])] += float(row["data_wait"]) / steps
    return waits


def first_points(log_dir, curve):
    events = EventAccumulator(str(log_dir)).Reload()
    return [events.Scalars(f"gradcode_{curve}/rank_{rank}")[0].value for rank in range(3)]


@pytest.mark.parametrize(("loop", "micro"), [("steps", None), ("steps", 5), ("plain", None)])
def test_prefetched_passes_give_the_exact_gradient_while_shares_change_and_a_rank_stalls(loop, micro):
    def job(rank, signals):
        clock = toy.Clock()
        return toy.train(
            signals,
            loop,
            micro=micro,
            epochs=4,
            redundancy="on_demand",
            grace=toy.GRACE,
            loss=toy.taking(0.03 if rank == 1 else 0.01, clock.spend),
            in_pass=toy.hold(signals, rank, {12: [2]} if loop == "steps" else {}),
            loader_options=WORKERS,
        )

    runs = run(job, 3)
    assert sum(runs[1].passes[10]) < 9 and (loop == "plain" or 2 in runs[0].late[12])
    toy.assert_exact(runs)


@pytest.mark.parametrize("stream", [False, True], ids=["indexed", "stream"])
def test_a_slow_loader_gets_a_smaller_share_and_is_named_as_such(tmp_path, stream):
    def job(rank, signals):
        logging.basicConfig()
        spend = time_the_workers(clock := toy.Clock(), wait=0.5 if rank == 2 else 0.0)
        data = Slow(toy.dataset(48 * 30), 0.1 if rank == 2 else 0.001, spend)
        model = gradcode.GradCodeDDP(toy.network(), redundancy="on_demand", grace=20, log_dir=tmp_path)
        loader = gradcode.CodedLoader(
            SlowStream(data) if stream else data, model.gradcode, 48, whole_passes=False, **WORKERS
        )
        shares = []
        for _, step in zip(range(30), loader.steps(), strict=False):
            shares.append(0)
            for batch in step:
                toy.taking(0.003, clock.spend)(model, batch).backward()
                shares[-1] += len(batch[0])
        model.gradcode.close()
        return shares

    ended = launch(job, 3, fail_fast=True)
    assert max(values(ended)[2][-5:]) <= 8
    loaders = first_points(tmp_path, "loader_speed")
    assert loaders[2] < 0.6 < min(loaders[:2])
    first = traced_waits(tmp_path)
    assert first[2] >= 0.5 and first[:2] == [0, 0]
    assert first_points(tmp_path, "data_wait") == pytest.approx(traced_waits(tmp_path, RANK_STEPS), abs=1e-5)
    uneven, _, starved = ended[0].output.splitlines()[-1].partition("Waited for data")
    assert "loader speed 0." in uneven and "rank 2 on" in starved


def test_the_trace_the_curves_and_the_summary_have_the_seconds_that_a_rank_waited_for_its_samples(tmp_path):
    def job(rank, signals):
        logging.basicConfig(level=logging.INFO)
        clock = toy.Clock()
        data = Slow(toy.dataset(48), (0.001, 0.25, 0.5)[rank], clock.spend)
        model = gradcode.GradCodeDDP(toy.network(), redundancy="on_demand", grace=5, log_dir=tmp_path)
        for step in gradcode.CodedLoader(data, model.gradcode, 48, whole_passes=False).steps():
            for batch in step:
                toy.taking(0.003, clock.spend)(model, batch).backward()
        model.gradcode.close()

    ended = launch(job, 3, fail_fast=True)
    values(ended)
    waits = pytest.approx([16 * 0.001, 16 * 0.25, 16 * 0.5])
    assert traced_waits(tmp_path) == waits and first_points(tmp_path, "data_wait") == waits
    longest_first = r"s of steps: rank 2 on \S+ for 8\.0 s, rank 1 on \S+ for 4\.0 s\.$"
    assert re.search(longest_first, ended[0].output, re.MULTILINE)


@pytest.mark.parametrize(("loop", "where"), [("steps", "after"), ("plain", "after"), ("plain", "before")])
def test_a_wait_in_the_scripts_own_collective_is_no_part_of_a_ranks_time(loop, where):
    def job(rank, signals):
        clock, pace = toy.Clock(), [0.01, 0.01, 0.06]
        model = gradcode.GradCodeDDP(toy.network(), redundancy="on_demand", grace=5)
        loader, shares = (
            gradcode.CodedLoader(toy.dataset(48 * 12), model.gradcode, 48, whole_passes=False),
            [],
        )

        def meet(here):
            if here == where:
                dist.barrier() if where == "before" else dist.all_reduce(torch.ones(1))
                clock.spend(0 if rank == 2 else 2.0)

        for step in toy.steps_of(loader, loop):
            shares.append(0)
            for batch in step:
                meet("before")
                loss = toy.loss_of(model, batch)
                clock.spend(pace[rank] * len(batch[0]))
                loss.backward()
                shares[-1] += len(batch[0])
            meet("after")
        model.gradcode.close()
        return shares[-1]

    assert run(job, 3)[2] == pytest.approx(48 / 13, abs=1)
