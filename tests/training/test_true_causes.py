"""Scripts that lose the gain or leave a rank out are told the true cause, and their own line."""

import inspect
import re
import time

import pytest
import torch
import torch.distributed as dist
import toy
from own_loaders import Numbered, coupled, dealt
from scenes import play

import torch_gradcode as gradcode
from torch_gradcode.protocol.messages import Paused
from torch_gradcode.protocol.step.pauses import Pauses
from torch_gradcode.torch_internals import operations
from torch_gradcode.training import lockstep


class Clock(toy.Clock):
    """It also times the way to a pass's collective. The flight recorder keeps the real time."""

    time_ns, sleep = staticmethod(time.time_ns), staticmethod(time.sleep)

    def __init__(self):
        super().__init__()
        lockstep.time = operations.time = self


def next_line():
    caller = inspect.currentframe().f_back
    return f"{caller.f_code.co_filename}:{caller.f_lineno + 1}"


def updates(model, loader, loss=coupled):
    optimizer = toy.optimizer_for(model)
    for step in model.gradcode.steps(loader):
        optimizer.zero_grad()
        for batch in step:
            loss(model, batch).backward()
        optimizer.step()
        yield step


def test_a_rank_that_stops_alone_says_so_and_rank_0_fails():
    def script(scene, leaver):
        lockstep.STRANDED_SECONDS = 0.0
        model, loader = gradcode.GradCodeDDP(toy.network(), grace=toy.GRACE), dealt()
        for step in updates(model, loader):
            if (scene.rank, step.number) == (leaver, 3):
                break
        if scene.rank != leaver:
            scene.signals.wait("told")
        else:
            lockstep.logger.addFilter(
                lambda record: ("has left" in record.msg and scene.signals.set("told")) or True
            )
        line = next_line()
        dist.barrier()
        lockstep.logger.filters.clear()
        try:
            model.gradcode.close()
        except gradcode.GradCodeError as error:
            return line, scene.warnings, str(error)
        return line, scene.warnings, None

    for leaver, results in zip((0, 2), play(script, [(0,), (2,)]), strict=True):
        line, said, error = results[leaver]
        (stranded,) = [each for each in said if "has left" in each]
        assert f"Rank {leaver} has left the steps, and waits in its barrier at {line}." in stranded
        assert f"Rank {leaver} ended early, before step 4" in (said[-1] if leaver else error)
        assert [each[2] is None for each in results] == [bool(leaver), True, True]


def test_an_export_after_the_last_step_is_no_divergence():
    changes = {
        "half": lambda net: net.half(),
        "load": lambda net: net.load_state_dict(toy.network().state_dict()),
        "data": lambda net: [parameter.data.mul_(0.5) for parameter in net.parameters()],
    }

    def script(scene, change, drops):
        model = gradcode.GradCodeDDP(toy.network())
        steps = updates(model, dealt())
        for _ in range(4):
            next(steps)
        if scene.rank == 0:
            changes[change](model.module)
        if drops:
            del steps
        model.gradcode.close()
        return [each for each in scene.warnings if "replicas" in each]

    cases = [(change, drops) for change in changes for drops in (False, True)][:-1]
    for (change, _), (said, *_) in zip(cases, play(script, cases), strict=True):
        # Nothing tells a write through `.data` from an update.
        assert ["after the last step, 3" in each for each in said] == [True] * (change == "data")


def test_a_collective_that_cancels_the_gain_is_named_with_its_line_and_cost():
    def script(scene, where):
        clock, model, lines = Clock(), gradcode.GradCodeDDP(toy.network(), grace=toy.GRACE), []

        def talk(call):
            lines.append(next_line())
            dist.barrier() if call == "barrier" else dist.all_reduce(torch.ones(()))
            clock.spend(0.001 if scene.rank == 2 else 100)

        def loss(model, batch):
            if where == "pass":
                clock.spend(100 if scene.rank == 2 else 0.001)
                talk("all_reduce")
            else:
                scene.stall(rank=2, update=1)
            return coupled(model, batch)

        for step in updates(model, dealt(Numbered(48)), loss):
            scene.signals.set(f"updated-{step.number}")
            scene.history.append(model.gradcode.last_step)
            if where != "pass":
                talk(where)
        model.gradcode.close()
        assert where == "pass" or scene.history[1].late == (2,)
        return lines[0], scene.warnings

    cases = [("barrier",), ("all_reduce",), ("pass",)]
    for (where,), ((line, said), *_) in zip(cases, play(script, cases), strict=True):
        (cost,) = [each for each in said if "has cost" in each]
        call = "barrier" if where == "barrier" else "all_reduce"
        assert re.match(rf"The script's {call} at {re.escape(line)} makes all ranks wait for rank 2\.", cost)
        assert any(f"A pass calls all_reduce at {line}" in each for each in said) == (where == "pass")


@pytest.mark.parametrize(
    ("pauses", "every", "expected"),
    [
        ((0.3, 0.3, 0.1), 0.5, "rank 2. That has cost 0.6 s of the last 1.2 s"),
        ((30.0, 30.0, 30.0), 60.0, None),  # All ranks validate.
        ((30.3, 30.3, 30.0), 60.0, None),
    ],
)
def test_only_the_wait_in_a_pause_is_a_cost(pauses, every, expected):
    ledger = Pauses(said := [])
    for step in range(100):
        for rank, seconds in enumerate(pauses):
            ledger.add(rank, Paused(step, False, -seconds, "barrier"), step * every)
    assert [expected in each.text for each in said] == [True] * bool(expected)


def test_a_prefetcher_around_a_step_is_told_where_it_belongs():
    def script(scene):
        model = gradcode.GradCodeDDP(toy.network())
        with pytest.raises(RuntimeError, match=r"cannot be read ahead.*state.steps\(Prefetcher\(loader\)\)"):
            try:
                for step in model.gradcode.steps(dealt(), 2):
                    list(step)
            finally:
                model.gradcode.close()

    play(script, [()])
