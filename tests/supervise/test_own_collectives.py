"""The script's own collectives after a restart work, or fail with the remedy. They never hang."""

import os

import pytest
import restartable
import supervised
import torch
import torch.distributed as dist
import torch.distributed._functional_collectives as functional
import toy
from ranks import until
from restartable import kill_at, script
from supervised import life, once

import torch_gradcode as gradcode
from torch_gradcode.exchange import group
from torch_gradcode.supervise import collectives


@pytest.mark.parametrize("victim", [0, 2])
def test_collectives_before_between_and_after_the_loops_give_the_right_results(victim):
    def job(rank, signals):
        name = [f"run-{os.getpid()}"]
        dist.broadcast_object_list(name)
        seed = torch.tensor([os.getpid()])
        dist.broadcast(seed, 1)
        if life():
            dist.barrier()  # As after loading a checkpoint, which the first start did not find.
        pair = dist.new_group([0, 2])

        def after_epoch(epoch, _):
            total, gathered, of_pair = torch.tensor([10.0 * epoch + rank]), [None] * 3, torch.ones(1)
            dist.all_reduce(total, async_op=True).wait()
            dist.all_gather_object(gathered, (epoch, rank))
            if rank != 1:
                dist.all_reduce(of_pair, group=pair)
            dist.barrier()
            return total.item(), gathered, of_pair.item()

        def after_step(step, _):
            kill_at(signals, rank, {12: {victim}})(step)
            if step % 2:
                dist.barrier()

        seen = script(rank, signals, after_step=after_step, after_epoch=after_epoch)
        last = torch.tensor([rank])
        dist.all_reduce(last)
        dist.barrier()
        dist.destroy_process_group()
        return seen, seed.item(), last.item()

    outcome = supervised.launch(job)
    runs, seeds, lasts = zip(*outcome.succeeded(), strict=True)
    assert outcome.lives == [1 + (rank == victim) for rank in range(3)]
    restartable.assert_exact(runs)
    assert len(set(seeds)) == 1 and lasts == (3, 3, 3)
    for rank, run in enumerate(runs):
        assert run.extra == [
            (30.0 * epoch + 3, [(epoch, other) for other in range(3)], 1.0 if rank == 1 else 2.0)
            for epoch in range(12 // toy.STEPS * (rank == victim), restartable.EPOCHS)
        ]


def test_each_kind_of_collective_gives_the_same_before_and_after_a_restart():
    def job(rank, signals):
        def own():
            return torch.arange(3.0) + 10 * rank

        def after_epoch(*_):
            reduced, sent, stacked, part, swapped, scattered = (
                own(),
                own(),
                torch.zeros(9),
                torch.zeros(1),
                own(),
                own(),
            )
            gathered = [torch.zeros(3) for _ in range(3)] if rank == 2 else None
            dist.reduce(reduced, 1, dist.ReduceOp.MAX)
            dist.broadcast(sent, 2)
            dist.all_gather_into_tensor(stacked, own())
            dist.reduce_scatter_tensor(part, own())
            dist.all_to_all_single(swapped, own())
            dist.gather(own(), gathered, 2)
            dist.scatter(scattered, [own() + other for other in range(3)] if rank == 0 else None, 0)
            dist.monitored_barrier()
            results = [sent, stacked, part, swapped, scattered, *(gathered or ()), *[reduced] * (rank == 1)]
            return [result.tolist() for result in results]

        return script(
            rank, signals, in_pass=kill_at(signals, rank, {7: {1}}), after_epoch=after_epoch, epochs=3
        )

    outcome = supervised.launch(job)
    assert outcome.lives == [1, 2, 1]
    rows = [[10.0 * rank + at for at in range(3)] for rank in range(3)]
    for rank, run in enumerate(outcome.succeeded()):
        column = [row[rank] for row in rows]
        expected = [
            rows[2],
            [*rows[0], *rows[1], *rows[2]],
            [sum(column)],
            column,
            [at + rank for at in rows[0]],
        ]
        assert run.extra == [expected + {0: [], 1: [rows[2]], 2: rows}[rank]] * (3 - (rank == 1))


def test_a_death_within_a_collective_in_the_loop_raises_with_the_remedy():
    def job(rank, signals):
        def after_step(*_):
            if rank == 1:
                collectives.Invocation.run_on = lambda *_: signals.die()
            with pytest.raises(
                gradcode.GradCodeError, match=r"the all_reduce that it died in.*state\.record"
            ):
                dist.all_reduce(torch.ones(1))
            signals.meet("raised", [0, 2])
            raise SystemExit(5)

        if life():
            signals.wait("never")
        script(rank, signals, after_step=after_step)

    outcome = supervised.launch(job)
    assert any(outcome.codes) and {"raised-0", "raised-2"} <= outcome.signals


def test_a_sum_that_a_death_lets_only_some_ranks_complete():
    """Rank 0 has the result and goes on to the next loop. Rank 1 can get it only by a restart."""

    def job(rank, signals):
        run = collectives.Collectives._run

        def run_partly(self, call, supervision, answer):
            work = run(self, call, supervision, answer)
            if rank and not life() and once(signals, f"struck-{rank}"):
                if rank == 2:
                    signals.wait("struck-1")
                    signals.die()
                until(lambda: supervision.attendance.down, "the death")
                raise collectives._Interrupted
            return work

        def after_epoch(epoch, everything):
            collectives.Collectives._run = run_partly
            dist.all_reduce(total := torch.tensor([rank + epoch]))
            return total.item()

        return script(rank, signals, after_epoch=after_epoch, epochs=2)

    outcome = supervised.launch(job)
    restartable.assert_exact(runs := outcome.succeeded(), epochs=2)
    assert outcome.lives == [1, 2, 2] and [each.extra for each in runs] == [[3, 6]] * 3


def test_a_rank_that_dies_while_it_waits_in_a_collective_takes_part_again():
    def job(rank, signals):
        def after_epoch(epoch, everything):
            if (rank, epoch) == (0, 1) and once(signals, "killed"):
                calls = everything["state"]._hooked.network.hub._coordinator._calls
                until(lambda: any(1 in ranks for ranks in list(calls._waiting.values())), "rank 1 waits")
                os.kill(signals.pid(1), 9)
                signals.wait("life-1-1")
            total = torch.tensor([rank + 1.0])
            dist.all_reduce(total)
            return total.item()

        return script(rank, signals, after_epoch=after_epoch, epochs=3)

    outcome = supervised.launch(job)
    restartable.assert_exact(runs := outcome.succeeded(), epochs=3)
    assert outcome.lives == [1, 2, 1] and [run.extra for run in runs] == [[6.0] * n for n in (3, 2, 3)]


@pytest.mark.parametrize("moment", ["before", "after"])
def test_a_death_while_the_new_group_forms_costs_only_another_wait(moment):
    def job(rank, signals):
        connect = group.Group.connect

        def dying(self):
            if moment == "after":
                connect(self)
            if once(signals, f"forming-{rank}"):
                signals.meet("forming")
                if rank == 1:
                    signals.die()
                if moment == "after":
                    self.abandoned.wait()
            if moment == "before":
                connect(self)

        def after_epoch(*_):
            total = torch.tensor([rank + 1.0])
            dist.all_reduce(total)
            return total.item()

        group.Group.connect = dying
        return script(
            rank, signals, in_pass=kill_at(signals, rank, {2: {2}}), after_epoch=after_epoch, epochs=2
        )

    outcome = supervised.launch(job)
    restartable.assert_exact(runs := outcome.succeeded(), epochs=2)
    assert outcome.lives == [1, 2, 2] and all(run.extra == [6.0] * 2 for run in runs)


@pytest.mark.parametrize("last_epoch", [1, 2])
def test_a_checkpoint_does_not_take_the_new_process_past_the_code_that_saved_it(last_epoch):
    def job(rank, signals):
        path = signals.folder / "checkpoint.pt"

        def load(everything):
            for name, saved in torch.load(path).items() if path.exists() else ():
                everything[name].load_state_dict(saved)

        def after_epoch(epoch, everything):
            if rank == 0:
                torch.save({name: each.state_dict() for name, each in everything.items()}, path)
                if epoch == last_epoch and once(signals, "killed"):
                    signals.die()
            dist.barrier()
            return epoch

        return script(rank, signals, before=load, after_epoch=after_epoch, epochs=3)

    outcome = supervised.launch(job)
    restartable.assert_exact(runs := outcome.succeeded(), epochs=3)
    assert outcome.lives == [2, 1, 1] and runs[0].extra == list(range(last_epoch, 3))


def test_a_sum_within_the_loop_fails_at_once_and_names_the_remedy():
    def job(rank, signals):
        def after_step(step, _):
            kill_at(signals, rank, {3: {1}})(step)
            dist.all_reduce(torch.ones(1))

        if life():
            signals.wait("never")
        script(rank, signals, after_step=after_step)

    outcome = supervised.launch(job)
    assert any(outcome.codes) and "A death may otherwise end the job" in outcome.output
    assert "GradCodeError: Rank 1 died. The script calls all_reduce" in outcome.output
    assert "Log through state.record() instead" in outcome.output


def test_other_uses_of_the_old_group_raise_on_every_rank():
    def job(rank, signals):
        script(rank, signals, in_pass=kill_at(signals, rank, {3: {1}}), epochs=1)
        errors, stock = [], torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(1, 1))
        for use in (
            lambda: functional.all_reduce(torch.ones(1), "sum", dist.group.WORLD) + 1,
            lambda: dist.recv(torch.ones(1), (rank + 1) % 3),
            lambda: stock(torch.ones(1)).backward(),
        ):
            with pytest.raises(RuntimeError) as raised:
                use()
            errors.append(str(raised.value))
        return errors

    outcome = supervised.launch(job)
    assert outcome.lives == [1, 2, 1]
    assert all("have lost a member" in error for errors in outcome.succeeded() for error in errors)


@pytest.mark.parametrize("shape", [(1,), (2,)], ids=["alike", "unlike"])
def test_a_set_up_that_leaves_out_a_collective_never_gets_that_ones_result(shape):
    def job(rank, signals):
        if not life():
            dist.all_reduce(torch.full(shape, 5.0))
        dist.all_reduce(total := torch.ones(1))
        script(rank, signals, in_pass=kill_at(signals, rank, {3: {1}}), epochs=2)
        return total.item()

    outcome = supervised.launch(job)
    assert outcome.lives == [1, 2, 1]
    if shape == (2,):
        assert outcome.succeeded() == [3.0] * 3
    else:
        assert outcome.codes[1] and "made 1 of the 2 calls of the script's all_reduce" in outcome.output
