"""The first host is lost. The others wait for a new one, or with --without-rank-0 they train on."""

import csv
import logging
import os
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import hosts
import pytest
import random_lines
import restartable
import supervised
import torch
import torchrun
import toy
from framework_scripts import assert_alike
from ranks import LIMIT, until
from restartable import kill_at, script
from supervised import life, once
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, DistributedSampler

import torch_gradcode as gradcode
from torch_gradcode.protocol.seat import Tenure

TRAIN = Path(__file__).with_name("train_split.py")
SPLIT = """table inet split {
    chain arriving { type filter hook input priority 0; iifname "eth0" drop; }
    chain leaving { type filter hook output priority 0; oifname "eth0" drop; }
}
"""


@pytest.fixture(scope="module")
def stock_files():
    return random_lines.undisturbed()


def cut_short(name, signals):
    """Whichever rank first saves that file leaves half of it, and stands still until its host is taken."""
    save = random_lines.save

    def failing(folder, saved, value):
        if saved == name and once(signals, "fired"):
            (folder / name).write_bytes(b"half a file")
            signals.set("cut")
            signals.wait("never")
        save(folder, saved, value)

    random_lines.save = failing


def replace_first(supervisors, new_host, signals):
    signals.wait("cut")
    supervised.lose_host(supervisors, signals, 0)
    supervisors[0] = new_host(0)


@pytest.mark.parametrize("without_rank_0", [False, True])
@pytest.mark.parametrize(
    ("name", "transport"), [("step-9.pt", "collective"), ("before-2.pt", "star"), ("epoch-2.pt", "star")]
)
def test_the_first_host_is_lost_in_a_save_and_every_file_is_right(
    name, transport, without_rank_0, stock_files, tmp_path
):
    def job(rank, signals):
        cut_short(name, signals)
        random_lines.train(tmp_path, rank, everywhere=without_rank_0, transport=transport)

    outcome = supervised.launch(job, agents=True, without_rank_0=without_rank_0, direct=replace_first)
    outcome.succeeded()
    assert outcome.lives == [2, 1, 1]
    assert_alike(random_lines.read(tmp_path), stock_files)


@pytest.mark.parametrize("without_rank_0", [False, True])
def test_curves_trace_and_summary_go_on_under_the_next_seat(without_rank_0, tmp_path):
    def job(rank, signals):
        logging.basicConfig(level=logging.INFO, force=True)
        mains = []

        def after_step(step, everything):
            mains.append((step, everything["state"].is_main))
            if (rank, step) == (0, 7) and not life():
                signals.set("cut")
                signals.wait("never")

        return script(rank, signals, after_step=after_step, log_dir=tmp_path, epochs=3), mains

    outcome = supervised.launch(job, agents=True, without_rank_0=without_rank_0, direct=replace_first)
    runs, mains = zip(*outcome.succeeded(), strict=True)
    restartable.assert_exact(runs, epochs=3)
    steps = list(range(3 * toy.STEPS))
    by_rank = [[step for step, is_main in each if is_main] for each in mains]
    assert by_rank == ([[], steps[7:], []] if without_rank_0 else [steps[7:], [], []])
    assert f"gradcode: {len(steps)} steps, 0 of them inexact" in outcome.output
    assert "Died: rank 0 once" in outcome.output
    curve = EventAccumulator(str(tmp_path), size_guidance={"scalars": 0}).Reload().Scalars("gradcode/error")
    traced = {int(row["step"]) for path in tmp_path.glob("trace*.csv") for row in csv.DictReader(path.open())}
    assert {point.step for point in curve} >= set(steps[8:]) and traced >= set(steps[9:])


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["death", "freeze"])
def test_the_job_trains_on_while_rank_0_is_away_and_again_without_the_next_seat(fault):
    def job(rank, signals):
        if life() and rank == 0:
            signals.wait("decided-4")

        def after_step(step, everything):
            if (rank, step) == (0, 1) and once(signals, "struck"):
                os.kill(os.getpid(), fault)
            if step == 4 and everything["state"].is_main and fault == signal.SIGSTOP:
                os.kill(signals.pid(0), signal.SIGCONT)
            if step >= 12 and everything["state"].is_main and once(signals, "struck-again"):
                signals.die()

        return script(rank, signals, after_step=after_step, epochs=4)

    outcome = supervised.launch(job, agents=True, without_rank_0=True)
    restartable.assert_exact(outcome.succeeded(), epochs=4)
    assert {"struck", "struck-again"} <= outcome.signals and outcome.lives == [2, 2, 1]


def test_a_first_host_that_cannot_restart_its_worker_ends_the_job_for_all():
    def job(rank, signals):
        def after_step(step, everything):
            everything["state"]._hooked._supervision.obstruct("it is so")
            kill_at(signals, rank, {2: {0}})(step)

        script(rank, signals, after_step=after_step)

    def await_the_others(supervisors, new_host, signals):
        for each in supervisors:
            each.join(LIMIT)

    outcome = supervised.launch(job, agents=True, direct=await_the_others)
    assert all(outcome.codes) and "rank 0 could not be restarted, as it is so" in outcome.output


@pytest.mark.parametrize("without_rank_0", [False, True])
def test_a_first_host_that_is_replaced_while_it_lives_yields_to_the_new_one(without_rank_0):
    def job(rank, signals):
        def after_step(step, everything):
            if (rank, step) == (0, 8) and not life():
                participant = everything["state"]._hooked.participant
                until(lambda: participant._gave_up_because, "word of the new host")

        return script(rank, signals, after_step=after_step, await_ranks=[0])

    def direct(supervisors, new_host, signals):
        signals.wait("decided-8")
        signals.set("dead-0")
        old, supervisors[0] = supervisors[0], new_host(0)
        old.join(LIMIT)
        assert old.exitcode == 1

    outcome = supervised.launch(job, agents=True, direct=direct, without_rank_0=without_rank_0)
    restartable.assert_exact(outcome.succeeded())
    assert outcome.lives == [2, 1, 1] and "Another host has taken the place of rank 0" in outcome.output


@pytest.mark.parametrize("notice", [False, True])
def test_all_other_hosts_can_be_replaced_at_once_only_if_they_gave_notice(notice):
    def job(rank, signals):
        def after_step(step, _):
            if rank and step == 8 and not life():
                signals.set(f"held-{rank}")
                signals.wait("never")

        return script(rank, signals, after_step=after_step)

    def direct(supervisors, new_host, signals):
        signals.wait("held-1", "held-2")
        for rank in (1, 2):
            supervisors[rank].terminate() if notice else supervised.lose_host(supervisors, signals, rank)
        for rank in (1, 2):
            supervisors[rank].join(LIMIT)
        supervisors[1:] = new_host(1), new_host(2)

    outcome = supervised.launch(job, agents=True, direct=direct)
    if notice:
        restartable.assert_exact(outcome.succeeded())
        assert outcome.lives == [1, 2, 2]
    else:
        assert outcome.codes[0] and "too few are left to admit the new hosts of ranks 1, 2" in outcome.output


def test_a_second_first_host_of_two_is_told_why_and_disturbs_nobody():
    def job(rank, signals):
        return script(rank, signals, after_step=lambda step, _: step == 2 and signals.wait("go"), epochs=2)

    def direct(supervisors, new_host, signals):
        signals.wait("decided-2")
        (second := new_host(0, {**supervised.SECRET, "GROUP_RANK": "0", "LOCAL_WORLD_SIZE": "1"})).join(LIMIT)
        assert second.exitcode == 1
        signals.set("go")

    outcome = supervised.launch(job, world_size=2, agents=True, direct=direct)
    restartable.assert_exact(outcome.succeeded(), epochs=2)
    assert outcome.lives == [1, 1] and "the other hosts have no majority" in outcome.output


def test_three_agents_lose_the_first_host_get_another_and_are_split_and_healed(tmp_path):
    if reason := hosts.unavailable() or (not shutil.which("nft") and "needs nftables"):
        pytest.skip(reason)

    def agent(net, host, rank, endpoint):
        flags = ["--nnodes=3", "--rdzv-backend=gradcode", f"--rdzv-conf=rank={rank}"]
        supervise = ["-m", "torch_gradcode.supervise", "--without-rank-0", "--no-spare"]
        command = [
            *flags,
            f"--rdzv-endpoint={net.address(endpoint)}",
            *supervise,
            TRAIN,
            tmp_path,
        ]
        variables = {**supervised.SECRET, "PYTHONPATH": os.pathsep.join(sys.path)}
        return torchrun.agent(command, tmp_path / "log", partial(net.enter, host), **variables)

    def steps():
        """Each step's number, its main rank, and how many ranks counted in it."""
        return [tuple(map(int, line.split())) for line in (tmp_path / "steps").read_text().split("\n")[:-1]]

    def await_step(wanted, what):
        known = len(steps())
        try:
            until(lambda: any(wanted(*each[1:]) for each in steps()[known:]), what)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{(tmp_path / 'log').read_text()}") from None
        return steps()[-1][1]

    def nft(net, host, rules):
        subprocess.run(
            ["ip", "netns", "exec", net.name(host), "nft", "-f", "-"], input=rules, text=True, check=True
        )

    (tmp_path / "steps").touch()
    with hosts.network(4) as net, agent(net, 1, 1, 0) as second, agent(net, 2, 2, 0) as third:
        with agent(net, 0, 0, 0):
            await_step(lambda main, counted: counted == 3, "all three train")
            net.cut(0)
        await_step(lambda main, counted: main != 0, "the two others train on")
        with agent(net, 3, 0, 2) as first:
            seat = await_step(lambda main, counted: counted == 3, "the new first host trains")
            nft(net, seat, SPLIT)
            await_step(lambda main, counted: main != seat, "the majority trains on")
            nft(net, seat, "flush ruleset")
            (tmp_path / "end").touch()
            for each in (first, second, third):
                each.join(LIMIT)
            assert [each.exitcode for each in (first, second, third)] == [0] * 3, (
                tmp_path / "log"
            ).read_text()
    results = [torch.load(tmp_path / f"result-{rank}.pt") for rank in range(3)]
    net = toy.network()
    optimizer, data = toy.optimizer_for(net), toy.dataset(2000 * toy.BATCH)
    for step in range(results[0][0]):
        optimizer.zero_grad()
        toy.loss_of(net, data[step * toy.BATCH : (step + 1) * toy.BATCH]).backward()
        optimizer.step()
        toy.assert_close(torch.load(tmp_path / f"step-{step}.pt"), toy.weights_of(net))
    assert len(list(tmp_path.glob("step-*.pt"))) == results[0][0]
    for _, weights in results:
        toy.assert_close(weights, toy.weights_of(net))


def test_ctrl_c_on_the_first_host_ends_the_job_for_all():
    def job(rank, signals):
        signal.signal(signal.SIGINT, signal.default_int_handler)
        script(rank, signals, after_step=lambda step, _: (rank, step) == (0, 2) and signals.wait("never"))

    def interrupt(supervisors, new_host, signals):
        signals.wait("decided-2")
        os.kill(supervisors[0].pid, signal.SIGINT)
        for each in supervisors:
            each.join(LIMIT)

    outcome = supervised.launch(job, agents=True, direct=interrupt)
    assert all(outcome.codes) and "it was interrupted on the first host" in outcome.output


@pytest.mark.parametrize("sampler", ["distributed", "custom"])
def test_the_next_seat_gets_at_the_batches_of_rank_0s_own_loader(sampler):
    """The others derive a DistributedSampler's. For any other sampler they need the new process's word."""

    def job(rank, signals):
        if life():  # Otherwise it might take the seat back before another rank has.
            signals.wait("decided-4" if sampler == "distributed" else "moved")
        elif rank:
            Tenure.begin = lambda *arguments, begin=Tenure.begin: begin(*arguments) or signals.set("moved")
        model, data = gradcode.GradCodeDDP(toy.network()), toy.dataset(60)
        state, optimizer = model.gradcode, toy.optimizer_for(model)
        order = DistributedSampler(data, shuffle=False) if sampler == "distributed" else range(rank, 60, 3)
        loader = DataLoader(data, 4, sampler=order)
        state.track(optimizer)
        for _ in state.epochs(1):
            for step in state.steps(loader):
                optimizer.zero_grad()
                for batch in step:
                    toy.loss_of(model, batch).backward()
                optimizer.step()
                signals.set(f"decided-{step.number}")
                kill_at(signals, rank, {1: {0}})(step.number)
        return toy.weights_of(model)

    outcome = supervised.launch(job, without_rank_0=True)
    net, data = toy.network(), toy.dataset(60)
    optimizer = toy.optimizer_for(net)
    for first in range(0, 60, 12):
        optimizer.zero_grad()
        toy.loss_of(net, data[first : first + 12]).backward()
        optimizer.step()
    for weights in outcome.succeeded():
        toy.assert_close(weights, toy.weights_of(net))
    assert outcome.lives == [2, 1, 1] and "Rank 1 is now the coordinator" in outcome.output
