"""Whole jobs with random faults, and transcripts of the protocol's main exchanges."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from torch_gradcode.codes import make_code
from torch_gradcode.protocol import messages
from torch_gradcode.protocol.ranks import TRANSITIONS, Event, ImpossibleTransition, Roster

from .bugs import BUGS, first_to_find
from .invariants import run
from .seeds import CI_SEEDS, check, job
from .world import World

FOLDER = Path(__file__).with_name("transcripts")


def test_a_fixed_set_of_seeds_passes_and_takes_every_transition():
    taken, fired = set(), Counter()
    for seed in CI_SEEDS:
        print("seed", seed)
        world = check(job(seed))
        taken, fired = taken | world.transitions, fired + world.fired
    # Chance seldom lets a rank end its script after it has given notice.
    (world := trio(steps=2, restarts=True)).preempt(2, 0.15, replaced=False)
    assert taken | run(world).transitions == TRANSITIONS.keys()
    faults = {"death", "freeze", "hang", "preemption", "replacement", "duplicate", "partition"}
    moments = {f"fault at {name}" for name in ("Snapshot", "Regroup", "Decision", "Chunk", "Hello")}
    assert faults | moments | {"files", "rejoin", "relayed", "audit", "round 2", "calm"} <= fired.keys()
    assert {"move", "election", "resignation", "fault at Claim"} <= (+fired).keys()


@pytest.mark.parametrize("name", BUGS)
def test_these_seeds_find_a_planted_bug(name):
    assert first_to_find(BUGS[name])


def test_a_seed_replays_exactly_in_another_process_and_from_any_folder(tmp_path):
    command = [
        sys.executable,
        Path(__file__).parents[1] / "simulate.py",
        "--seeds",
        "1",
        "--first",
        "85",
        "--transcript",
    ]
    printed = subprocess.check_output(
        command, cwd=tmp_path, env={**os.environ, "PYTHONHASHSEED": "7"}, text=True
    )
    assert "\n".join(check(job(85, transcribe=True)).transcript) in printed


def test_an_impossible_transition_names_the_rank_the_state_and_the_event():
    with pytest.raises(ImpossibleTransition, match="rank 2 cannot take the event SERVED while it is CURRENT"):
        Roster(3).move(2, Event.SERVED)


def test_a_timeout_comes_with_every_ranks_state_and_last_events():
    world = trio(steps=4, grace=None, timeout=2)
    world.freeze(2, 0.15, 10)
    error = run(world).ranks[2].error
    assert "rank 0: connected, current, working, near; applied step 0; last: " in error
    assert "Result(1)" in error and "rank 2: connected" in error


def trio(**options):
    exact = {"jitter": 0, "latency": 0, "chosen": False, "batch": 24, "redundancy": "on_demand"}
    return World(make_code("auto", 3, replication=3), transcribe=True, **exact, **options)


def a_stalled_rank_is_covered():
    return trio(
        steps=2, grace=0.05, collective=True, slowness=lambda rank, step: 1 + 4 * ((rank, step) == (2, 1))
    )


def a_rank_falls_behind_the_backlog_and_rejoins():
    world = trio(steps=7, grace=0.05, capacity=2, tracked=True)
    world.freeze(2, 0.15, 0.5)
    return world


def a_frozen_member_is_left_out_of_the_group():
    world = trio(steps=3, grace=0.05, collective=True)
    world.freeze(2, 0.15, 2)
    return world


def rank_0_dies_while_it_sends_a_decision(**options):
    world = trio(**{"steps": 3, "restarts": True, **options})

    def cut(_):
        world.ranks[1].line.cut_at = world.now - 1
        world.kill(0, world.now)

    world.when(messages.Decision, 4, cut)
    return world


def test_ranks_agree_on_the_weight_of_a_thing_after_rank_0s_death_and_a_step_without_any():
    options = {"steps": 5, "collective": True, "things": lambda step: 0 if step == 2 else 2}
    world = run(rank_0_dies_while_it_sends_a_decision(**options))
    assert world.fired["death"] == 1 and all(process.finished_at for process in world.ranks)


@pytest.mark.parametrize(
    "scene",
    [
        a_stalled_rank_is_covered,
        a_rank_falls_behind_the_backlog_and_rejoins,
        a_frozen_member_is_left_out_of_the_group,
        rank_0_dies_while_it_sends_a_decision,
    ],
)
def test_a_transcript_is_as_recorded(scene):
    """RECORD_TRANSCRIPTS=1 writes them anew."""
    world, path = run(scene()), FOLDER / f"{scene.__name__}.txt"
    assert all(process.finished_at is not None for process in world.ranks)
    text = "\n".join([world.describe(), "", *world.transcript, ""])
    if os.environ.get("RECORD_TRANSCRIPTS"):
        path.write_text(text)
    assert text == path.read_text()
