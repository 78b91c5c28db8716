"""Under Trainer and Lightning, a run with deaths ends as an undisturbed one: state, logs and files."""

import os
import shutil
from importlib.util import find_spec

import pytest
import supervised
import torch
import torch.distributed as dist
from framework_scripts import Faults, assert_alike, launch, with_lightning, with_trainer
from ranks import start_with_libraries

from torch_gradcode.protocol.messages import Moment
from torch_gradcode.protocol.participant import Participant

pytestmark = pytest.mark.libraries
needs_trainer = pytest.mark.skipif(not find_spec("transformers"), reason="needs transformers")
needs_lightning = pytest.mark.skipif(not find_spec("lightning"), reason="needs lightning")

STEPS, PLAIN = {"loop": "steps"}, {"loop": "plain", "strict": True, "grace": None}


def compare(script, folder, *plans, earlier=None, **options):
    """Gives rank 0's undisturbed run. Each starts from the files of a run with the `earlier` options."""
    runs = []
    for deaths in ((), *plans):
        shutil.rmtree(folder)
        folder.mkdir()
        if earlier:
            launch(script, folder, **{**options, **earlier})
        runs.append(launch(script, folder, deaths, **options))
        assert_alike(runs[-1], runs[0], f"with {deaths}, run")
    return runs[0][0]


@needs_trainer
def test_trainer_outlives_deaths_in_passes_evaluations_and_saves(tmp_path):
    run = compare(
        with_trainer,
        tmp_path,
        [(0, "pass", 0), (2, "evaluation", 4), (0, "saving", 8), (1, "pass", 10), (0, "end", 15)],
        [(0, "step", 2), (1, "step", 2), (0, "pass", 7, 8), (0, "saved", 12), (2, "step", 15)],
    )
    assert run["saves"] == [4, 8, 12, 15]


@needs_trainer
def test_trainer_stops_early_with_the_others(tmp_path):
    def prepare(trainer, _):
        import transformers

        class Talker(transformers.TrainerCallback):
            def on_step_begin(self, *_, **__):
                dist.all_reduce(ranks := torch.ones(1))
                assert ranks == dist.get_world_size()

        trainer.add_callback(Talker())
        trainer.evaluate()

    by_epoch = dict(eval_strategy="epoch", save_strategy="epoch", eval_on_start=True, num_train_epochs=9)
    deaths = [(0, "pass", 2), (1, "evaluation", 10), (0, "evaluation", 15)]
    run = compare(with_trainer, tmp_path, deaths, change=prepare, patience=2, learning_rate=0.3, **by_epoch)
    assert run["result"][0] < 45


@needs_trainer
def test_a_resumed_trainer_loses_no_checkpoint_that_nobody_else_waits_for(tmp_path):
    unevaluated = dict(eval_strategy="no", load_best_model_at_end=False, save_steps=3, max_steps=13)
    deaths = [(0, "pass", 5, 6), (0, "saving", 9), (1, "pass", 9)]
    earlier = dict(max_steps=4, resume=None)
    run = compare(with_trainer, tmp_path, deaths, earlier=earlier, resume=True, **unevaluated)
    assert run["saves"] == [3, 4, 6, 9, 12, 13]


@needs_trainer
@pytest.mark.parametrize("save_steps", [4, 1])
def test_a_new_rank_0_whose_donor_dies_logs_and_saves_every_step(tmp_path, save_steps):
    def die_as_donor(_, faults):
        def give(participant, moment, *rest, original=Participant._give, **options):
            if moment is Moment.BEFORE_STEP:
                faults.at("giving", participant.step)
            return original(participant, moment, *rest, **options)

        Participant._give = give

    often = dict(logging_steps=1, save_steps=save_steps, load_best_model_at_end=False, max_steps=8)
    compare(with_trainer, tmp_path, [(0, "saving", 4), (1, "giving", 4)], change=die_as_donor, **often)


@needs_trainer
def test_ranks_that_were_seeded_apart_stay_apart_after_trainer_resumes(tmp_path):
    def seed_apart(trainer, _):
        import transformers

        class Noise(transformers.TrainerCallback):
            def on_train_begin(self, args, state, control, **_):
                torch.manual_seed(args.process_index)

            def on_step_end(self, args, state, control, **_):
                with (tmp_path / "draws").open("a") as file:
                    file.write(f"{torch.rand((), dtype=torch.float64).item()}\n")

        trainer.add_callback(Noise())

    unevaluated = dict(eval_strategy="no", load_best_model_at_end=False, change=seed_apart)
    launch(with_trainer, tmp_path, max_steps=4, **unevaluated)
    launch(with_trainer, tmp_path, max_steps=7, resume=True, **unevaluated)
    draws = (tmp_path / "draws").read_text().split()
    assert len(set(draws)) == len(draws) == 3 * 7


@needs_lightning
def test_lightning_outlives_deaths_around_validations_in_mid_epoch(tmp_path):
    def average(trainer, module, _):
        from lightning.pytorch import callbacks

        # It swaps the weights to validate. Lightning 2.5 lacks it.
        if kind := getattr(callbacks, "EMAWeightAveraging", None):
            trainer.callbacks.insert(0, kind(decay=0.8))

    run = compare(
        with_lightning,
        tmp_path,
        [(1, "pass", 0), (0, "evaluation", 4), (2, "evaluation", 7), (0, "saving", 9), (0, "end", 13)],
        strategy=STEPS,
        change=average,
        val_check_interval=2,
        max_steps=13,
    )
    assert run["counts"][0] == 13 and len(run["best"]) == 2 and len(run["logs"]) == 1


@needs_lightning
def test_lightnings_plain_loop_accumulates_and_stops_early_with_the_others(tmp_path):
    deaths = [(1, "pass", 1), (0, "epoch", 3), (0, "pass", 4), (2, "evaluation", 9)]
    options = dict(strategy=PLAIN, accumulate_grad_batches=2, patience=2, max_epochs=9)
    run = compare(with_lightning, tmp_path, deaths, **options)
    assert run["callbacks"][2]["stopped_epoch"] == 2


@needs_lightning
def test_a_resumed_fit_goes_on_whichever_checkpoint_a_new_process_finds(tmp_path):
    deaths = [(0, "pass", 9, 10), (1, "pass", 11), (0, "end", 15)]
    run = compare(with_lightning, tmp_path, deaths, earlier={"max_epochs": 1}, strategy=STEPS, resume="last")
    assert run["counts"][0] == 15


@needs_lightning
def test_a_second_fit_follows_one_with_a_death(tmp_path):
    def fit_before(trainer, module, _):
        trainer.fit(module)
        trainer.fit_loop.max_epochs, trainer.fit_loop._combined_loader = 2, None

    run = compare(with_lightning, tmp_path, [(1, "pass", 2)], strategy=STEPS, change=fit_before, max_epochs=1)
    assert run["counts"][0] == 10


@pytest.mark.parametrize(
    ("script", "options"),
    [
        pytest.param(with_trainer, {}, marks=needs_trainer, id="trainer"),
        pytest.param(with_lightning, {"strategy": STEPS}, marks=needs_lightning, id="lightning"),
    ],
)
@pytest.mark.parametrize(("kind", "rank"), [("hang", 0), ("host", 2), ("host", 0)])
def test_a_hung_worker_and_a_lost_host_are_replaced(tmp_path, script, options, kind, rank):
    where = ("saving", 4 if script is with_trainer else 5) if (kind, rank) == ("host", 0) else ("pass", 6)
    compare(script, tmp_path, [(rank, *where)], kind=kind, **options)


@needs_trainer
def test_trainer_refuses_to_train_on_without_rank_0(tmp_path):
    def job(rank, signals):
        os.environ.update(TORCHELASTIC_RUN_ID="none", LOCAL_WORLD_SIZE="2", GROUP_RANK="0")
        with_trainer(tmp_path, Faults(rank, signals, (), "death"))

    outcome = supervised.launch(job, 2, backend=None, start=start_with_libraries, without_rank_0=True)
    assert all(outcome.codes) and "Launch them without --without-rank-0" in outcome.output
