"""A usual script under the supervisor, whose ranks are killed, stopped and stalled at random lines.

In half of the runs a host is lost too, and half of those have --without-rank-0.
Every file that it saves must equal that of one undisturbed process.

python tests/random_lines.py --loops 200 --seed 0
"""

import io
import os
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import random_loops
import supervised
import torch
import torch.distributed as dist
import toy
from framework_scripts import assert_alike
from ranks import LIMIT
from supervised import once
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils.data import DataLoader, DistributedSampler

import torch_gradcode as gradcode
from torch_gradcode.training.restart import supervision

RANKS, EPOCHS, STEPS, SAVE_EVERY = 3, 4, 4, 3
HUNG_AFTER = 2.0


def save(folder, name, value):
    """In two writes, so that a fault can leave half a file."""
    torch.save(value, whole := io.BytesIO())
    with open(folder / name, "wb", buffering=0) as file:
        file.write(whole.getvalue()[:100])
        file.write(whole.getvalue()[100:])


def train(folder, rank, everywhere=False, **options):
    """Its history and best score live on the main rank alone, unless they are kept `everywhere`."""
    net = toy.network()
    model = gradcode.GradCodeDDP(net, **options)
    state, optimizer = model.gradcode, toy.optimizer_for(net)
    sampler = DistributedSampler(data := toy.dataset(2 * RANKS * STEPS))
    loader = DataLoader(data, 2, sampler=sampler)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.7)
    average = AveragedModel(net, multi_avg_fn=get_ema_multi_avg_fn(0.6))
    progress = {"best": float("inf"), "history": []}
    state.track(optimizer, scheduler, average, progress)
    for epoch in state.epochs(EPOCHS):
        sampler.set_epoch(epoch)
        if state.is_main:
            save(folder, f"before-{epoch}.pt", net.state_dict())
        for step in state.steps(loader):
            optimizer.zero_grad()
            for batch in step:
                loss = toy.loss_of(model, batch)
                state.record(loss=loss)
                loss.backward()
            optimizer.step()
            average.update_parameters(net)
            if state.is_main and step.number % SAVE_EVERY == 0:
                save(folder, f"step-{step.number}.pt", [net.state_dict(), average.state_dict()])
        scheduler.step()
        score = validate(average, rank)
        dist.all_reduce(score)
        save(folder, f"rank-{rank}-{epoch}.pt", score)
        if state.is_main or everywhere:
            progress["history"].append([state.epoch_metrics["loss"], score.item()])
        if state.is_main:
            parts = [each.state_dict() for each in (net, optimizer, scheduler, average)]
            save(folder, f"epoch-{epoch}.pt", [parts, progress["history"]])
        if (state.is_main or everywhere) and score < progress["best"]:
            progress["best"] = score.item()
            if state.is_main:
                save(folder, "best.pt", [epoch, average.state_dict()])
    if state.is_main:
        save(folder, "final.pt", net.state_dict())


def validate(average, rank):
    """Its score is best after the second epoch."""
    with torch.no_grad():
        score = toy.loss_of(average, toy.dataset(12)[rank::RANKS])
    return score + abs(average.n_averaged - 2 * STEPS)


def train_with_stock_ddp(folder, rank):
    net = toy.network()
    model, optimizer = DistributedDataParallel(net), toy.optimizer_for(net)
    sampler = DistributedSampler(data := toy.dataset(2 * RANKS * STEPS))
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.7)
    average, history = AveragedModel(net, multi_avg_fn=get_ema_multi_avg_fn(0.6)), []

    def keep(name, value):
        if rank == 0 or name.startswith("rank"):
            torch.save(value, folder / name)

    for epoch in range(EPOCHS):
        sampler.set_epoch(epoch)
        keep(f"before-{epoch}.pt", net.state_dict())
        total = torch.zeros((), dtype=torch.float64)
        for number, batch in enumerate(DataLoader(data, 2, sampler=sampler), epoch * STEPS):
            optimizer.zero_grad()
            (loss := toy.loss_of(model, batch)).backward()
            total += loss.detach() / (RANKS * STEPS)
            optimizer.step()
            average.update_parameters(net)
            if number % SAVE_EVERY == 0:
                keep(f"step-{number}.pt", [net.state_dict(), average.state_dict()])
        scheduler.step()
        dist.all_reduce(score := validate(average, rank))
        dist.all_reduce(total)
        keep(f"rank-{rank}-{epoch}.pt", score)
        history.append([total.item(), score.item()])
        keep(
            f"epoch-{epoch}.pt",
            [[each.state_dict() for each in (net, optimizer, scheduler, average)], history],
        )
        if score.item() == min(each for _, each in history):
            keep("best.pt", [epoch, average.state_dict()])
    keep("final.pt", net.state_dict())


def read(folder):
    return {path.name: torch.load(path) for path in Path(folder).iterdir()}


def undisturbed():
    with tempfile.TemporaryDirectory() as folder:
        supervised.launch(lambda rank, _: train_with_stock_ddp(Path(folder), rank), RANKS).succeeded()
        return read(folder)


def draw(seed):
    """Faults, each a rank, a kind, a line, the step from which it is due, and seconds after that line."""
    dice, faults = random.Random(seed), []
    lines = [line for code in _TRACED for _, _, line in code.co_lines() if line and line > _first_line(code)]
    for _ in range(dice.choice([1, 2, 2, 3])):
        line = dice.choice(sorted(set(lines)))
        rank = dice.choice([0, 0, 0, 1, 2])
        kind = dice.choice(["kill", "kill", "kill", "raise", "stop", "stall"])
        delay = dice.uniform(0, 0.01) if kind in ("kill", "stop") and dice.random() < 0.3 else 0
        faults.append((rank, kind, line, dice.randint(1, (EPOCHS - 1) * STEPS), delay))
    options = {"transport": dice.choice(["star", "star", "collective"])}
    if seed % 4 >= 2:  # One fault takes a whole host. A second could leave no majority.
        faults[0] = (faults[0][0], "host", *faults[0][2:4], 0)
    return faults, options | {"everywhere": seed % 4 == 3}


_TRACED = (train.__code__, save.__code__, validate.__code__)


def _first_line(code):
    """After which faults strike. A death before the first step ends the job, as it would without us."""
    source = Path(__file__).read_text().splitlines()
    return (
        source.index("    for epoch in state.epochs(EPOCHS):")
        if code is train.__code__
        else code.co_firstlineno + 1
    )


def _strike(kind, delay):
    if kind == "raise":
        raise OSError("on purpose")
    if kind == "host":
        os.kill(os.getppid(), signal.SIGKILL)
        time.sleep(LIMIT)
    elif kind == "stall":
        time.sleep(0.7)
    elif delay:
        threading.Timer(delay, _strike, (kind, 0)).start()
    else:
        os.kill(os.getpid(), signal.SIGKILL if kind == "kill" else signal.SIGSTOP)


def _inject(faults, rank, signals):
    """A rank that never comes to a fault's line, as only rank 0 saves, is struck an epoch later."""
    own = [(number, *fault[1:]) for number, fault in enumerate(faults) if fault[0] == rank]

    def at_line(frame, event, _):
        step = 0 if supervision.active is None else supervision.active.connection.participant.step
        for number, kind, line, due, delay in own if event == "line" else ():
            is_due = step >= due and (frame.f_lineno == line or step >= min(due + STEPS + 1, EPOCHS * STEPS))
            if is_due and once(signals, f"fired-{number}"):
                _strike(kind, delay)
        return at_line

    # Not `__file__`: when this is the main script, its functions reach the ranks under another file name.
    places = {(code.co_filename, code.co_name) for code in _TRACED}
    sys.settrace(
        lambda frame, *_: at_line if (frame.f_code.co_filename, frame.f_code.co_name) in places else None
    )


def try_run(seed, expected):
    faults, options = draw(seed)
    with tempfile.TemporaryDirectory() as folder:

        def job(rank, signals):
            _inject(faults, rank, signals)
            train(Path(folder), rank, **options)
            sys.settrace(None)
            for timer in threading.enumerate():
                if isinstance(timer, threading.Timer):
                    timer.join()

        def replace_host(supervisors, new_host, signals):
            supervisors[rank := faults[0][0]].join(LIMIT)
            assert signals.is_set("fired-0"), f"seed {seed}: {faults} {options}"
            supervisors[rank] = new_host(rank)

        stops = any(kind == "stop" for _, kind, *_ in faults)
        means = {"hung_after": HUNG_AFTER if stops else None, "without_rank_0": options["everywhere"]}
        if faults[0][1] == "host":
            means |= {"agents": True, "direct": replace_host}
        outcome = supervised.launch(job, RANKS, **means)
        try:
            outcome.succeeded()
            assert {f"fired-{number}" for number in range(len(faults))} <= outcome.signals
            assert_alike(read(folder), expected)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}: {faults} {options}\n{error}\n{outcome.output}") from error
    return Counter(kind for _, kind, *_ in faults) + Counter(restarts=sum(outcome.lives) - RANKS)


if __name__ == "__main__":
    wanted, files = random_loops.seeds_from_command(__doc__, 200), undisturbed()
    seen = sum((try_run(seed, files) for seed in wanted), Counter())
    print(f"In {len(wanted)} runs, all {len(files)} files equalled stock DDP's: {dict(seen)}")
