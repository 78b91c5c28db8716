"""With only the wrapper changed, the job is stock DDP, and says who is slow and what would help."""

import contextlib

import pytest
import torch.distributed as dist
import toy
from own_loaders import Numbered, coupled, dealt, overrun, seed_all
from scenes import TRANSPORTS, assert_all_equal, play
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_gradcode as gradcode
from torch_gradcode.monitor.advice import WARM_UP, WINDOW, Advisor
from torch_gradcode.protocol.actions import Constraint, StepReport


def network():
    return nn.Sequential(nn.Dropout(0.1), nn.BatchNorm1d(6).double(), toy.network())


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_stall_loses_no_sample_with_accumulation_and_a_collective_in_the_pass(transport):
    def train(scene, model, accumulate, talks):
        seed_all(scene.rank)
        optimizer, stall = toy.optimizer_for(model), overrun(scene, 2, 3)
        for number, batch in enumerate(dealt(Numbered(noise=0.1)), 1):
            with model.no_sync() if number % accumulate else contextlib.nullcontext():
                loss = coupled(model, batch)
                stall(number)
                if talks:
                    dist.all_reduce(total := batch[0].sum(0))
                    loss = loss * total.sum().tanh()
                loss.backward()
            if not number % accumulate:
                optimizer.step()
                optimizer.zero_grad()
        return model.module

    def script(scene, hooking, *job):
        options = {"grace": 0.01, "transport": transport}
        model = (
            gradcode.GradCodeDDP(network(), **options)
            if hooking == "wrapper"
            else DistributedDataParallel(network())
        )
        if hooking == "hook":
            model.register_comm_hook(state := gradcode.GradCodeState(**options), gradcode.gradcode_hook)
        else:
            state = model.gradcode if hooking == "wrapper" else gradcode.attach(model, **options)
        net = train(scene, model, *job)
        state.close()
        assert state.last_step.step == 8 // job[0] - 1 and scene.signals.is_set("overran")
        assert not any("lockstep" in each for each in scene.warnings)
        return [
            list(each.state_dict().values())
            for each in (net, train(scene, DistributedDataParallel(network()), *job))
        ]

    for results in play(
        script, [("wrapper", 1, False), ("attach", 2, False), ("hook", 1, False), ("wrapper", 2, True)]
    ):
        assert_all_equal([own for own, _ in results], results[0][1])


def test_a_slow_rank_is_named_in_the_log_and_in_tensorboard(tmp_path):
    def script(scene):
        clock, model = toy.Clock(), gradcode.GradCodeDDP(toy.network(), log_dir=tmp_path)
        for batch in dealt(Numbered(12 * 40)):
            clock.spend(0.4 if scene.rank == 1 else 0.1)
            toy.taking(0.01 * (scene.rank == 1))(model, batch).backward()
        model.gradcode.close()
        return scene.warnings

    ((said, *others),) = play(script, [()])
    (advice,) = [each for each in said if "state.steps(loader)" in each]
    assert "Rank 1" in advice and "0.25 of the typical speed" in advice and others == [[], []]
    assert "Uneven" in said[-1] and "rank 1" in said[-1]
    curves = EventAccumulator(str(tmp_path)).Reload()
    speeds = [curves.Scalars(f"gradcode_speed/rank_{rank}")[-1].value for rank in range(3)]
    assert speeds == pytest.approx([1, 0.25, 1], abs=0.01)


def test_a_warm_up_before_the_first_loader_is_no_step():
    def script(scene, saved_step):
        model = gradcode.GradCodeDDP(toy.network())
        for _ in range(2):
            toy.loss_of(model, toy.dataset(4).tensors).backward()
        if saved_step:
            model.gradcode.load_state_dict({"version": 2, "step": saved_step, "last_step": None})
        numbers = []
        for step in model.gradcode.steps(dealt(), 4):
            for batch in step:
                coupled(model, batch).backward()
            numbers.append((step.number, model.gradcode.last_step.step, model.gradcode.state_dict()["step"]))
        model.gradcode.close()
        return numbers

    assert [each[0] for each in play(script, [(0,), (7,)])] == [
        [(0, 0, 1), (1, 1, 2)],
        [(7, 7, 8), (8, 8, 9)],
    ]


def advice(constraint, speeds, batches, stall=0.0):
    advisor, said = Advisor(["host"] * len(speeds)), []
    for step in range(WARM_UP + 3 * WINDOW):
        arrivals = {rank: 1 / speed + stall * ((rank, step) == (1, 20)) for rank, speed in enumerate(speeds)}
        report = StepReport(step, (), 0.0, max(arrivals.values()), 0.0, arrivals, [], 0, 1.0)
        said.append(advisor.add(report._replace(speeds=speeds, constraint=constraint, batches=batches)))
    return [each for each in said if each]


@pytest.mark.parametrize(
    ("constraint", "speeds", "batches", "stall", "words"),
    [
        # Three ranks take 4/3 of their batches each, in whole ones: 2 of 1, and 6 of 4.
        (Constraint.PLAIN_LOOP, (1, 1, 1, 0.125), 4, 0, ["Rank 3", "state.steps(loader)", "4.00", "5.33"]),
        (Constraint.IN_ORDER, (1, 0.25, 1), 12, 0, ["Rank 1", "any_order=True", "2.67"]),
        (
            Constraint.WHOLE_BATCHES,
            (1, 1, 1, 0.5),
            4,
            0,
            ["Accumulating", "1.60", "whole_passes=False", "1.75"],
        ),
        (Constraint.PLAIN_LOOP, (1, 1, 1), 3, 16, ["Rank 1 on host has stalled", "1.75"]),
        (Constraint.AT_HOME, (1, 0.25, 1), 12, 0, ["Rank 1", "cost about 30.0 s of the last 48.0 s"]),
        (Constraint.WHOLE_BATCHES, (1, 1, 1, 0.5), 32, 0, None),
        (Constraint.PLAIN_LOOP, (1, 1, 0.95), 3, 0, None),
        (None, (1, 1, 0.1), 3, 0, None),
    ],
)
def test_a_gain_of_a_tenth_is_said_once_with_its_figure(constraint, speeds, batches, stall, words):
    said = advice(constraint, speeds, batches, stall)
    assert len(said) == bool(words) and all(word in said[0] for word in words or ()), said
