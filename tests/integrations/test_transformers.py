"""GradCodeTrainer on a tiny model, against Trainer on the same ranks."""

import json
import os
import runpy
import signal
import sys
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
import toy
from packaging.version import Version
from ranks import launch, run, start_with_libraries, values
from torch.utils.data import DataLoader, DistributedSampler

pytestmark = [
    pytest.mark.libraries,
    pytest.mark.skipif(
        not (find_spec("transformers") and find_spec("datasets")), reason="needs transformers and datasets"
    ),
]

EXAMPLE = Path(__file__).parents[2] / "examples" / "with_trainer.py"
RANKS, SAMPLES, STEPS = 3, 41, 8  # Global batches of 12, and a last one of 5 that is filled up.
VERSION = Version(version("transformers")).release if find_spec("transformers") else ()
#: An earlier Trainer takes no step where a stream ends within an accumulation.
STREAMED = SAMPLES if VERSION >= (5, 27) else 36
#: Such a version may lack two of the arguments that the cases use.
IS_EARLY = VERSION < (5, 17)


def rows():
    generator = torch.Generator().manual_seed(0)
    lengths = torch.randint(3, 12, (SAMPLES,), generator=generator).tolist()
    return [
        {"input_ids": torch.randint(1, 20, (length,), generator=generator).tolist(), "length": length}
        for length in lengths
    ]


def collate(samples, width=0):
    ids = [torch.as_tensor(sample["input_ids"]) for sample in samples]
    ids = torch.nn.utils.rnn.pad_sequence([*ids, ids[0].new_zeros(width)], batch_first=True)[:-1]
    return {"input_ids": ids, "attention_mask": (ids > 0).long(), "labels": ids.masked_fill(ids == 0, -100)}


def masking(samples):
    batch = collate(samples)
    return batch | {"input_ids": batch["input_ids"] * (torch.rand(batch["input_ids"].shape) > 0.3)}


def dealt(trainer, uneven):
    """With `uneven`, rank 0 has one batch more than the others, within the last accumulation."""
    data, rank = trainer.train_dataset, trainer.args.process_index
    sampler = range(rank * 12, rank * 12 + 10 + 2 * (rank == 0)) if uneven else DistributedSampler(data)
    return DataLoader(data, 2, sampler=sampler, collate_fn=collate)


class Buckets:
    """It states a `batch_size`, but each bucket ends with a short batch. Accelerate drops some of those."""

    batch_size, drop_last = 2, False

    def __len__(self):
        return 16

    def __iter__(self):
        for first in range(0, 28, 7):
            yield from (list(range(at, min(at + 2, first + 7))) for at in range(first, first + 7, 2))


def bucketed(trainer):
    loader = DataLoader(trainer.train_dataset, batch_sampler=Buckets(), collate_fn=collate)
    return trainer.accelerator.prepare(loader)


def make_model(kind, dropout=0.0):
    import transformers

    torch.manual_seed(0)
    if kind == "seq2seq":
        sizes = dict(d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2, dropout_rate=0.0)
        config = transformers.T5Config(vocab_size=20, decoder_start_token_id=0, **sizes)
        return transformers.T5ForConditionalGeneration(config)
    sizes = dict(hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=2)
    return transformers.LlamaForCausalLM(
        transformers.LlamaConfig(vocab_size=20, attention_dropout=dropout, **sizes)
    )


def train(
    folder,
    *,
    coded=True,
    ranks=RANKS,
    kind="causal",
    stream=False,
    reseeds=False,
    lengths=False,
    own_loader=None,
    noisy=False,
    signals=None,
    **run,
):
    """`late=(rank, step, until)` holds a rank until the others have applied step `until`, or kills it."""
    import datasets
    import transformers

    from torch_gradcode.integrations.transformers import GradCodeTrainer

    late, resume, options, again = (run.pop(name, None) for name in ("late", "resume", "gradcode", "again"))
    # Or a busy machine could make a rank seem slow, and its batch move and get other random numbers.
    options = {"grace": None} if noisy else options
    seen = {"late": [], "stale": []}
    base = transformers.Seq2SeqTrainer if kind == "seq2seq" else transformers.Trainer

    class Mixed(*((GradCodeTrainer, base) if coded else (base,))):
        def training_step(self, *args):
            if late and (self.args.process_index, self.state.global_step) == late[:2]:
                if late[2] is None:
                    signals.die()
                signals.wait(f"{folder.name}-{late[2]}")
            return super().training_step(*args)

        def get_train_dataloader(self):
            return own_loader(self) if own_loader else super().get_train_dataloader()

    class Watch(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            if coded and ranks > 1:
                seen["late"].append(trainer.gradcode.last_step.late)
                seen["stale"].append(trainer.gradcode.stale)
                seen["costs"] = lengths and trainer._run.batches.loader._schedule.costs(0)
                seen["through"] = type(trainer._run.batches).__name__
                signals.set(f"{folder.name}-{state.global_step - 1}")

    settings = dict(
        use_cpu=True,
        per_device_train_batch_size=2 if ranks > 1 else 12,
        gradient_accumulation_steps=2 if ranks > 1 else 1,
        per_device_eval_batch_size=RANKS // ranks,
        ddp_backend="gloo" if ranks > 1 else None,
        num_train_epochs=2,
        optim="sgd",
        learning_rate=0.5,
        max_grad_norm=0.4,
        logging_steps=1,
        save_strategy="no",
        include_num_input_tokens_seen="non_padding",
        disable_tqdm=True,
        report_to=[],
    )
    arguments = transformers.Seq2SeqTrainingArguments if kind == "seq2seq" else transformers.TrainingArguments
    data = datasets.Dataset.from_list(rows()[: STREAMED if stream else SAMPLES])
    data = data if lengths else data.remove_columns("length")
    trainer = Mixed(
        make_model(kind, dropout=0.3 * noisy),
        arguments(str(folder), **{**settings, **run}),
        # Accelerate dispatches only equal shapes.
        data_collator=masking if noisy else partial(collate, width=12 * bool(stream)),
        train_dataset=data.to_iterable_dataset(num_shards=int(stream)) if stream else data,
        eval_dataset=data.select(range(6)),
        callbacks=[Watch()],
        **({"gradcode": {"grace": toy.GRACE, "quorum": 2, **(options or {})}} if coded and ranks > 1 else {}),
    )
    if reseeds:
        torch.manual_seed(trainer.args.process_index)
    trainer.train(resume and str(folder.parent / resume))
    if again:
        trainer.train()
    logs = trainer.state.log_history
    return {
        **seen,
        "weights": toy.weights_of(trainer.model),
        **{
            key: [log[key] for log in logs if key in log]
            for key in ("loss", "grad_norm", "eval_loss", "epoch")
        },
        "tokens": trainer.state.num_input_tokens_seen,
        "saved": sorted(path.name for path in Path(folder).glob("checkpoint-*")),
    }


WORKERS = dict(dataloader_num_workers=1) | (
    {} if IS_EARLY else {"dataloader_multiprocessing_context": "fork"}
)
#: The arguments of both runs, and the fault.
CASES = {
    "stalled": (dict(save_strategy="steps", save_steps=1, save_total_limit=3), dict(late=(2, 1, STEPS - 1))),
    "lengths": (dict(lengths=True), dict(late=(2, 1, STEPS - 1))),
    "a random collator and dropout": (dict(noisy=True, save_strategy="steps", save_steps=3), {}),
    "a DistributedSampler": (dict(own_loader=partial(dealt, uneven=False)), dict(late=(1, 1, 2))),
    "loaders of different lengths": (
        dict(
            own_loader=partial(dealt, uneven=True),
            include_num_input_tokens_seen="no",
            num_train_epochs=1,
            lr_scheduler_type="constant",
        ),
        {},
    ),
    "short batches within an epoch": (
        dict(own_loader=bucketed, gradient_accumulation_steps=1, num_train_epochs=1),
        dict(late=(1, 1, 2)),
    ),
    "behind": (
        dict(eval_strategy="epoch"),
        dict(late=(1, 1, 3), gradcode={"max_backlog": 1, "rejoin": True}),
    ),
    "seq2seq": (dict(kind="seq2seq", num_train_epochs=1), dict(late=(1, 1, 2))),
    "rebalanced": (
        dict(train_sampling_strategy="batch_rebalance", lengths=True, num_train_epochs=1),
        dict(late=(1, 1, 2)),
    ),
    "stream": (
        dict(stream=True, max_steps=6, accelerator_config={"dispatch_batches": False}),
        dict(late=(1, 1, 4)),
    ),
    "dispatched stream": (
        dict(stream=True, max_steps=6, save_strategy="steps", save_steps=5),
        dict(late=(1, 1, 4)),
    ),
    "stream split by shards": (
        dict(stream=4, max_steps=2, accelerator_config={"dispatch_batches": False}),
        {},
    ),
    "stream in workers": (
        dict(stream=True, max_steps=3, accelerator_config={"dispatch_batches": False}, **WORKERS),
        dict(late=(1, 1, 2)),
    ),
    "workers": (dict(num_train_epochs=1, **WORKERS), dict(late=(1, 1, 2))),
    "cut anew": (dict(num_train_epochs=1), dict(late=(1, 1, 2), gradcode={"whole_passes": False})),
    "split": (
        dict(num_train_epochs=1, per_device_train_batch_size=6, accelerator_config={"split_batches": True}),
        {},
    ),
    "an order for each rank": (dict(num_train_epochs=1, reseeds=True), {}),
    "dropped": (dict(num_train_epochs=1, dataloader_drop_last=True), {}),
    "bf16": (dict(bf16=True, num_train_epochs=1), dict(late=(1, 1, 2))),
    "twice": (dict(again=True, max_steps=2, lr_scheduler_type="constant"), {}),
}
if IS_EARLY:
    del CASES["rebalanced"]
GROUPED = dict(train_sampling_strategy="group_by_length", lengths=True, save_strategy="steps", save_steps=5)


def on_three_ranks(rank, signals):
    os.environ.update(LOCAL_WORLD_SIZE=str(RANKS), MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1")
    cases = {name: {**both, **fault} for name, (both, fault) in CASES.items()}
    cases["resumed"] = dict(resume="stalled/checkpoint-6")
    cases["resumed stream"] = dict(stream=True, max_steps=6, resume="dispatched stream/checkpoint-5")
    # In the first epoch, since early versions of Trainer resume any later one in the first one's order.
    cases["resumed with dropout"] = dict(noisy=True, resume="a random collator and dropout/checkpoint-3")
    cases["grouped"] = GROUPED
    cases["regrouped"] = dict(GROUPED, resume="grouped/checkpoint-5")
    found = {}
    for name, case in cases.items():
        found[name] = train(signals.folder / name, signals=signals, **case)
        signals.meet(name)
    found["stock"] = {
        name: train(signals.folder / f"stock {name}", coded=False, **both)
        for name, (both, _) in CASES.items()
    }
    found["stock"]["resumed with dropout"] = train(
        signals.folder / "stock resumed", coded=False, **cases["resumed with dropout"]
    )
    sys.argv = ["with_trainer.py", str(signals.folder / "example")]
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    if rank == 0:
        found["example"] = json.loads(
            (signals.folder / "example/checkpoint-30/trainer_state.json").read_text()
        )
    return found


@pytest.fixture(scope="module")
def results():
    return run(on_three_ranks, RANKS, limit=120, start=start_with_libraries)


def alone(function):
    """`function(folder)` in a process of no job, which has imported Transformers already."""

    def job(rank, signals):
        for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE"):
            del os.environ[name]
        return function(signals.folder)

    return run(job, 1, group_timeout=None, start=start_with_libraries)[0]


@pytest.mark.parametrize("name", CASES)
def test_parameters_and_logs_equal_trainers(results, name):
    right, tolerance = results[0]["stock"][name], 2e-2 if name == "bf16" else 1e-5
    if late := CASES[name][1].get("late"):
        assert late[0] in results[0][name]["late"][late[1]]
    for found in (each[name] for each in results):
        toy.assert_close(found["weights"], results[0][name]["weights"], 0)
        assert found["tokens"] == right["tokens"]
        for key in ("weights", "loss", "eval_loss"):
            toy.assert_close(found[key], right[key], tolerance)
    for each in results:
        toy.assert_close(each[name]["epoch"], each["stock"][name]["epoch"], tolerance)
    toy.assert_close(results[2][name]["grad_norm"], right["grad_norm"], tolerance)


def test_a_late_rank_leaves_the_newest_checkpoints_alone(results):
    assert results[2]["stalled"]["saved"] == [f"checkpoint-{step}" for step in (6, 7, 8)]


def test_a_rank_past_the_backlog_rejoins_before_it_evaluates(results):
    assert any(results[1]["behind"]["stale"]) and len(results[1]["behind"]["eval_loss"]) == 2


def test_a_stale_rank_logs_no_norm_of_a_gradient_that_it_skipped(results):
    norms, stale = (results[1]["behind"][key] for key in ("grad_norm", "stale"))
    assert all(norms) and len(norms) == stale.count(False) < len(stale)


@pytest.mark.parametrize(
    ("resumed", "whole", "steps"),
    [("resumed", "stalled", 2), ("resumed stream", "dispatched stream", 1), ("regrouped", "grouped", 3)],
)
def test_resuming_within_an_epoch(results, resumed, whole, steps):
    assert len(results[0][resumed]["late"]) == steps
    toy.assert_close(results[0][resumed]["weights"], results[0][whole]["weights"], 1e-5)


def test_a_resumed_run_has_trainers_random_numbers(results):
    name = "resumed with dropout"
    toy.assert_close(results[0][name]["weights"], results[0]["stock"][name]["weights"], 1e-5)


def test_a_coded_loader_serves_only_where_the_own_one_cannot(results):
    # Early versions of Accelerate split no stream by its shards.
    coded = {name for name in CASES if results[0][name]["through"] == "CodedBatches"} - (
        {"stream split by shards"} if IS_EARLY else set()
    )
    streams = {"stream", "dispatched stream", "stream in workers"}
    samplers = {"rebalanced", "short batches within an epoch"}
    assert coded == {"lengths", "cut anew", *samplers, *streams} & CASES.keys()


def test_the_length_column_becomes_costs(results):
    costs = results[0]["lengths"]["costs"]
    assert len(costs) == 12 and set(costs) <= {row["length"] for row in rows()}


def test_the_example_learns(results):
    losses = [log["loss"] for log in results[0]["example"]["log_history"]]
    assert len(losses) == 6 and losses[-1] < losses[0] / 4


def test_the_others_take_over_a_dead_ranks_batches(results):
    def job(rank, signals):
        os.environ.update(LOCAL_WORLD_SIZE=str(RANKS), MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1")
        return train(signals.folder / "dead", signals=signals, late=(2, 2, None))

    *living, dead = launch(job, RANKS, start=start_with_libraries)
    assert dead.exit_code == -signal.SIGKILL
    for found in values(living):
        for key in ("weights", "loss", "tokens"):
            toy.assert_close(found[key], results[0]["stock"]["stalled"][key], 1e-5)


def test_with_one_process_it_is_trainer():
    found = alone(lambda folder: [train(folder, coded=coded, ranks=1)["weights"] for coded in (False, True)])
    toy.assert_close(*found, 0)


def refusals(folder):
    from transformers import TrainingArguments

    from torch_gradcode.integrations.transformers import GradCodeTrainer

    for name, value in (("fsdp", True), ("deepspeed", "config.json")):
        arguments = TrainingArguments(str(folder), use_cpu=True)
        setattr(arguments, name, value)
        with pytest.raises(ValueError, match="FSDP, DeepSpeed"):
            GradCodeTrainer(make_model("causal"), arguments)
    with pytest.raises(TypeError, match="no option 'graze'"):
        GradCodeTrainer(make_model("causal"), gradcode={"graze": 1})
    with pytest.raises(ValueError, match="True or False"):
        GradCodeTrainer(make_model("causal"), gradcode={"whole_passes": "no"})
    return True


def test_sharding_and_unknown_options_are_refused():
    assert alone(refusals)
