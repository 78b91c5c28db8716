"""The supervisor itself is never why a job ends, and it leaves nothing behind."""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import restartable
import supervised
import torch
import torch.distributed as dist
from ranks import LIMIT
from restartable import kill_at, script
from supervised import life, once

from torch_gradcode.net.journal import SET_UP, STAMP, Journal
from torch_gradcode.net.slots import Slot
from torch_gradcode.protocol.participant import Participant
from torch_gradcode.training import hooked


def test_a_job_with_a_restart_writes_no_file_and_counts_its_restarts():
    def job(rank, signals):
        written = []

        def note(event, arguments):
            if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
                written.append(str(arguments[0]))

        torch.optim.SGD([torch.zeros(1)])  # The first optimizer has torch make its compiler's cache.
        sys.addaudithook(note)
        dist.broadcast_object_list(key := ["a key" if rank == 0 else None])
        kill = kill_at(signals, rank, {7: {1}})
        script(rank, signals, in_pass=kill, after_epoch=lambda *_: dist.all_reduce(torch.ones(1)), epochs=3)
        ours = [path for path in written if Path(path).parent != signals.folder]
        return key, ours, os.environ["TORCHELASTIC_RESTART_COUNT"]

    outcome = supervised.launch(job, variables={"TORCHELASTIC_RESTART_COUNT": "2"})
    assert outcome.succeeded() == [(["a key"], [], count) for count in "232"]


def test_a_slot_keeps_its_value_through_a_write_that_is_cut_short(monkeypatch):
    slot, write = Slot.create("test"), Slot._write_at

    def dying(self, at, data):
        if at == 0:
            raise KeyboardInterrupt
        write(self, at, data)

    for value in (b"first", b"a longer second", b"3", b"", b"the fifth is the longest"):
        slot.write(value)
        with monkeypatch.context() as patch:
            patch.setattr(Slot, "_write_at", dying)
            for change in (slot.write, slot.append):
                for other in (b"x", b"y" * 100):
                    with pytest.raises(KeyboardInterrupt):
                        change(other)
        assert Slot(slot.descriptor).read() == value


def test_a_journal_outlives_its_process_and_frees_what_it_forgets():
    slots = [Slot.create(name) for name in "abc"]
    journal = Journal(*slots)
    journal.write(f"{SET_UP}/seed", memoryview(b"seed"), is_common=True)
    for section in range(50):
        journal.keep_only({str(section)})
        journal.write(f"{section}/own", memoryview(bytes([section]) * 1000), is_common=False)
        journal.keep_for(2, f"{section}/own", memoryview(b"rank 2's"))
    assert os.fstat(slots[1].descriptor).st_size < 2000
    later, new_host = Journal(*slots), Journal(*map(Slot.create, "abc"))
    new_host.adopt(later.archive_for(2, 0))
    keys = (f"{SET_UP}/seed", "48/own", "49/own")
    assert list(map(later.read, keys)) == [b"seed", None, bytes([49]) * 1000]
    assert list(map(new_host.read, keys)) == [b"seed", None, b"rank 2's"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_new_host_keeps_the_latest_copy_that_any_standby_has(order):
    new_host, *standbys = (Journal(*map(Slot.create, "abc")) for _ in range(3))
    for standby, stamp, value in zip(standbys, [(0, 0, 300), (0, 1, 2)], [b"old", b"new"], strict=True):
        standby.keep_for(0, "copy/note", memoryview(STAMP.pack(*stamp) + value))
    for standby in standbys[::order]:
        new_host.adopt(standby.archive_for(0, 1))
    assert new_host.read_copy("note") == b"new"


def test_a_model_that_is_slow_to_wrap_is_no_hang():
    def job(rank, signals):
        loops = hooked.Loops
        hooked.Loops = lambda *arguments: supervised.dawdle(1) or loops(*arguments)
        return script(rank, signals, after_step=lambda *_: supervised.dawdle(0.6), epochs=1)

    outcome = supervised.launch(job, hung_after=2)
    restartable.assert_exact(outcome.succeeded(), epochs=1)
    assert outcome.lives == [1, 1, 1] and "Traceback" not in outcome.output


def test_a_watchdog_that_fails_says_so_and_gets_nobody_killed():
    def job(rank, signals):
        Participant.hang = lambda *_: 1 / 0
        return script(rank, signals, after_step=lambda *_: supervised.dawdle(0.6), epochs=1)

    outcome = supervised.launch(job, hung_after=1)
    assert outcome.lives == [1, 1, 1] and "Rank 1's watchdog has failed" in outcome.output


@pytest.mark.parametrize("victim", [0, 1])
def test_a_stopped_worker_shows_its_stacks_without_running_on(victim):
    def job(rank, signals):
        def after_epoch(epoch, _):
            if rank == victim and once(signals, "stopped"):
                os.kill(os.getpid(), signal.SIGSTOP)
                signals.set("ran-on")
            dist.all_reduce(total := torch.ones(1))
            return total.item()

        return script(rank, signals, after_epoch=after_epoch, epochs=2)

    outcome = supervised.launch(job, hung_after=2)
    restartable.assert_exact(runs := outcome.succeeded(), epochs=2)
    assert "ran-on" not in outcome.signals and "in after_epoch" in outcome.output
    assert outcome.lives == [1 + (rank == victim) for rank in range(3)] and runs[victim].extra == [3, 3]


def test_a_supervisor_that_gave_up_fails_if_the_job_does():
    def job(rank, signals):
        assert not (life() and rank == 2)

        def after_epoch(*_):
            dist.barrier()
            raise KeyError("a bug")

        script(rank, signals, in_pass=kill_at(signals, rank, {2: {2}}), after_epoch=after_epoch)

    def direct(supervisors, new_host, signals):
        supervisors[2].join(LIMIT)  # Without a launcher that would end it, as on a host of its own.

    outcome = supervised.launch(job, tries=1, direct=direct)
    assert "rank 2 exited with code 1, and is given up" in outcome.output and outcome.codes[2] == 1


@pytest.mark.parametrize(("failing", "first"), [("a0", "c"), ("b1", "a")])
def test_the_slurm_recipe_replaces_any_failed_host_and_ends_with_the_first(failing, first):
    """Stand-ins play Slurm's commands. One step fails, node c replaces it, and the first gives 7."""
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "scontrol": '[ "$2" = hostnames ] && echo a b c || echo NodeAddr=at-$3',
            "srun": 'echo "$3 $4 $7 $9" >> calls\n'
            f"case $3 in *={failing[0]}) exit 1;; *=c) touch spare;; esac\n"
            f"until [ -e spare ]; do sleep 0.1; done; [ $3 != --nodelist={first} ] || exit 7",
        }
        for name, text in commands.items():
            Path(folder, name).write_text(f"#!/bin/sh\n{text}\n")
            Path(folder, name).chmod(0o700)
        variables = {"PATH": f"{folder}:{os.environ['PATH']}", "SPARE_NODES": "1", "SLURM_CPUS_ON_NODE": "64"}
        recipe = Path(__file__).parents[2] / "examples" / "slurm.sh"
        done = subprocess.run(
            ["bash", recipe, "train.py"], cwd=folder, env={**variables, **supervised.SECRET}, timeout=LIMIT
        )
        assert done.returncode == 7
        assert sorted(Path(folder, "calls").read_text().splitlines()) == [
            f"--nodelist={node} --cpus-per-task=64 --rdzv-conf=rank={at},timeout=300 "
            "--rdzv-endpoint=at-a,at-b,at-c"
            for node, at in ("a0", "b1", f"c{failing[1]}")
        ]
