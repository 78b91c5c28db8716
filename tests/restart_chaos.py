"""Seeded deaths on seven supervised ranks: at any moment, in pairs, and within a snapshot or regroup."""

import os
import random
import signal
import threading
import time

import restartable
import supervised
import toy
from supervised import once

from torch_gradcode.exchange import group
from torch_gradcode.training.restart.resume import Resume

WORLD_SIZE = 7
KINDS = ("pass", "any moment", "pair", "giving a snapshot", "taking a snapshot", "regroup")
SPACING = 15  # Steps from one fault to the next.


def schedule(steps, seed, transport):
    """For each fault its step, its kind, and the ranks that die first. Rank 0 is as likely as two others."""
    dice, kinds = random.Random(seed), KINDS[: None if transport == "collective" else -1]
    due = range(3, steps - SPACING + 4, SPACING)
    faults = []
    for number, step in enumerate(due):
        kind = kinds[number % len(kinds)]
        first = dice.choice([0, *range(WORLD_SIZE)])
        faults.append(
            (step, kind, {first, *dice.sample(sorted(set(range(WORLD_SIZE)) - {first}), kind == "pair")})
        )
    return faults


def _one_rank(rank, signals, faults, epochs, transport):
    def or_die(call, kind):
        """A second death, of whichever rank comes here first after a fault of this kind."""

        def dying(*args, **kwargs):
            for number, (_, wanted, victims) in enumerate(faults):
                if (
                    wanted == kind
                    and signals.is_set(f"fault-{number}-{min(victims)}")
                    and once(signals, f"second-{number}")
                ):
                    signals.die()
            return call(*args, **kwargs)

        return dying

    Resume.give = or_die(Resume.give, "giving a snapshot")
    Resume.load = or_die(Resume.load, "taking a snapshot")
    group.Group.form = or_die(group.Group.form, "regroup")

    def fire(step, *_):
        for number, (due, kind, victims) in enumerate(faults):
            if step >= due and rank in victims and once(signals, f"fault-{number}-{rank}"):
                if kind != "any moment":
                    signals.die()
                threading.Timer(
                    random.Random(number).uniform(0, 0.05), os.kill, (os.getpid(), signal.SIGKILL)
                ).start()

    def after_step(step, _):
        fire(step)
        time.sleep(0.03)

    return restartable.script(
        rank, signals, in_pass=fire, after_step=after_step, epochs=epochs, transport=transport
    )


def restart_chaos(steps, seed, transport="star"):
    """Run and check. Returns a line that says what happened."""
    faults, epochs = schedule(steps, seed, transport), steps // toy.STEPS
    outcome = supervised.launch(
        lambda rank, signals: _one_rank(rank, signals, faults, epochs, transport),
        WORLD_SIZE,
        tries=steps,
        limit=steps,
    )
    restartable.assert_exact(outcome.succeeded(), tolerance=1e-6, epochs=epochs)
    expected = {f"fault-{number}-{rank}" for number, (_, _, victims) in enumerate(faults) for rank in victims}
    expected |= {f"second-{number}" for number, (_, kind, _) in enumerate(faults) if kind in KINDS[3:]}
    assert expected <= outcome.signals, expected - outcome.signals
    assert sum(outcome.lives) <= WORLD_SIZE + len(expected), (
        f"a rank was restarted without a fault:\n{outcome.output}"
    )
    return (
        f"restarts: {steps} steps, all {len(expected)} deaths fired. The replicas are bit-identical and "
        "equal one process."
    )
