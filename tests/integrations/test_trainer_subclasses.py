"""Every trainer that TRL exports, and other subclasses of Trainer, against their stock runs."""

import os
import random
from functools import partial
from importlib.util import find_spec

import patience
import pytest
import torch
import torch.nn.functional as F
import toy
from ranks import run, start_with_libraries
from scenes import _collecting
from torch import nn

pytestmark = [
    pytest.mark.libraries,
    pytest.mark.skipif(
        not all(map(find_spec, ("trl", "peft", "sentence_transformers"))), reason="needs TRL and its kin"
    ),
]

RANKS = 3
WORDS = ["<end>", "<unknown>", *"abcdefghijklmnop"]


def texts(count, seed):
    dice = random.Random(seed)
    return [" ".join(dice.choices(WORDS[2:], k=dice.randint(2, 9))) for _ in range(count)]


def table(count, *columns):
    import datasets

    return datasets.Dataset.from_dict({name: texts(count, name) for name in columns})


def words():
    import tokenizers

    tokenizer = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({w: at for at, w in enumerate(WORDS)}, WORDS[1])
    )
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    return tokenizer


def llama(head="ForCausalLM", **options):
    import transformers

    sizes = dict(hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=2)
    config = transformers.LlamaConfig(vocab_size=len(WORDS), initializer_range=0.2, **sizes, **options)
    return getattr(transformers, f"Llama{head}")(config)


def of_trl(name, data, given=dict, **settings):
    """With LoRA, unless `given` makes other arguments."""

    def make():
        import peft
        import transformers
        import trl

        tokenizer = transformers.PreTrainedTokenizerFast(
            tokenizer_object=words(), eos_token=WORDS[0], pad_token=WORDS[0]
        )
        adapter = peft.LoraConfig(r=2, target_modules=["q_proj", "v_proj"], task_type="CAUSAL_LM")
        arguments = dict(model=llama(), processing_class=tokenizer, peft_config=adapter, train_dataset=data())
        config = partial(getattr(trl, f"{name}Config"), gradient_checkpointing=name == "SFT", **settings)
        return getattr(trl, f"{name}Trainer"), config, arguments | given()

    return make


def prompts(count, *columns):
    return table(count, "prompt", *columns).map(lambda row: {"prompt": row["prompt"] + " "})


def generating(name, given, data=lambda: prompts(16), **settings):
    return of_trl(name, data, given, max_completion_length=3, max_steps=4, **settings)


def rewarded():
    return {"reward_funcs": lambda completions, **_: [float(sum(map(ord, text)) % 7) for text in completions]}


def experts():
    import transformers

    sizes = dict(hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=2)
    routing = dict(num_local_experts=3, output_router_logits=True, router_aux_loss_coef=0.1)
    config = transformers.MixtralConfig(vocab_size=len(WORDS), num_key_value_heads=2, **sizes, **routing)
    return {"model": transformers.MixtralForCausalLM(config), "peft_config": None}


def extended(extend, **arguments):
    """SFTTrainer with `extend(trainer, loss)` after TRL's own loss."""

    def make():
        base, config, given = of_trl("SFT", lambda: table(41, "text"))()

        class Extended(base):
            def __init__(self, **named):
                super().__init__(**named, **{key: partial(each, self) for key, each in arguments.items()})

            def compute_loss(self, *args, **named):
                return extend(self, super().compute_loss(*args, **named))

        return Extended, config, given

    return make


def scaled_by_all(trainer, loss):
    return loss * trainer.accelerator.gather(loss.detach()).mean()


def loss_function(trainer, outputs, labels, num_items_in_batch):
    loss = F.cross_entropy(outputs.logits.transpose(1, 2), labels, reduction="sum")
    return scaled_by_all(trainer, loss / num_items_in_batch)


def with_metric(gathers):
    def extend(trainer, loss):
        if gathers:
            own = trainer.accelerator.gather(torch.tensor(float(trainer.state.global_step))).mean()
        trainer._metrics["train"]["own"].append((own if gathers else loss).item())
        return loss

    return extend


def ranking():
    import sentence_transformers as st
    from sentence_transformers.sentence_transformer import losses, modules

    class InParts(losses.MultipleNegativesRankingLoss):
        def forward(self, *given):
            return {"half": (loss := super().forward(*given)) / 2, "rest": loss / 2}

    model = st.SentenceTransformer(modules=[modules.StaticEmbedding(words(), embedding_dim=8)], device="cpu")
    data = {"pairs": table(26, "anchor", "positive"), "triplets": table(25, "anchor", "positive", "negative")}
    arguments = {"model": model, "train_dataset": data, "loss": InParts(model)}
    return st.SentenceTransformerTrainer, st.SentenceTransformerTrainingArguments, arguments


class Tagger(nn.Linear):
    dropout = 0.0

    def forward(self, x, labels, **_):
        return super().forward(F.dropout(x, self.dropout))


def own_loss(compute, **settings):
    def make():
        import transformers

        class Own(transformers.Trainer):
            def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
                return compute(self, model(**inputs).transpose(1, 2), inputs["labels"], num_items_in_batch)

        labels = torch.randint(3, (41, 4)).masked_fill(
            torch.rand(41, 4) < torch.tensor([0, 0.5, 0.5, 0.5]), -100
        )
        rows = [{"x": x, "labels": y} for x, y in zip(torch.randn(41, 4, 5), labels, strict=True)]
        return (
            Own,
            partial(transformers.TrainingArguments, **settings),
            {"model": Tagger(5, 3), "train_dataset": rows},
        )

    return make


def gathering(trainer, logits, labels, _):
    return F.cross_entropy(logits, labels) * trainer.accelerator.gather(logits.detach()).std()


def logging_only(trainer, logits, labels, _):
    trainer.rows = int(trainer.accelerator.gather_for_metrics(torch.tensor(len(labels)))[0])
    return F.cross_entropy(logits, labels)


def gathering_without_filler(trainer, logits, labels, _):
    return F.cross_entropy(logits, labels) * trainer.accelerator.gather_for_metrics(logits.detach()).std()


def counting(trainer, logits, labels, _):
    trainer.calls = getattr(trainer, "calls", 0) + 1
    return F.cross_entropy(logits, labels) / trainer.calls


def ignoring(_, logits, labels, count):
    return F.cross_entropy(logits, labels)


def dividing(_, logits, labels, count):
    return F.cross_entropy(logits, labels, reduction="sum") / count


def penalised(_, logits, labels, count):
    return dividing(_, logits, labels, count) + 0.01 * logits.square().mean()


def by_accumulation(trainer, logits, labels, _):
    last = trainer.accelerator.sync_gradients
    return F.cross_entropy(logits, labels) * (1 + last) / trainer.current_gradient_accumulation_steps


def dropping_out(trainer, logits, labels, _):
    trainer.model.dropout = 0.5
    return F.cross_entropy(logits, labels)


COVERED, HEALTHY = "covered", "healthy"
LOCKSTEP, COUNTS = "A pass calls", "Each pass changes"
#: How to make the trainer, its accumulation, and what becomes of a rank that stalls: the others cover for it,
#: or wait and name this cause. Then any options of the coded trainer.
CASES = {
    "SFTTrainer": (of_trl("SFT", lambda: table(41, "text")), 2, COVERED),
    "SFTTrainer without accumulation": (of_trl("SFT", lambda: table(23, "text")), 1, COVERED),
    "SFTTrainer with experts": (of_trl("SFT", lambda: table(41, "text"), experts), 2, "num_items_in_batch"),
    "SFTTrainer whose subclass gathers": (extended(scaled_by_all), 1, LOCKSTEP),
    "SFTTrainer whose loss function gathers": (
        extended(lambda _, loss: loss, compute_loss_func=loss_function),
        1,
        LOCKSTEP,
    ),
    "SFTTrainer with a metric of its own": (extended(with_metric(gathers=False)), 2, COUNTS),
    "SFTTrainer with a gathered metric": (
        extended(with_metric(gathers=True)),
        2,
        COVERED,
        {"local_gathers": True},
    ),
    "DPOTrainer": (of_trl("DPO", lambda: prompts(41, "chosen", "rejected")), 2, COVERED),
    "KTOTrainer": (
        of_trl("KTO", lambda: prompts(41, "completion").add_column("label", [n % 3 > 0 for n in range(41)])),
        2,
        LOCKSTEP,
    ),
    "RewardTrainer": (
        of_trl(
            "Reward",
            lambda: table(41, "chosen", "rejected"),
            lambda: {"model": llama("ForSequenceClassification", num_labels=1), "peft_config": None},
        ),
        2,
        LOCKSTEP,
    ),
    "GRPOTrainer": (generating("GRPO", rewarded, num_generations=4), 2, LOCKSTEP),
    "GRPOTrainer on a stream, with reuse": (
        generating(
            "GRPO",
            rewarded,
            lambda: prompts(16).to_iterable_dataset(),
            num_generations=4,
            num_iterations=2,
            loss_type="grpo",
        ),
        4,
        LOCKSTEP,
    ),
    "RLOOTrainer": (generating("RLOO", rewarded, num_generations=4), 2, LOCKSTEP),
    "DistillationTrainer": (generating("Distillation", lambda: {"teacher_model": llama()}), 2, LOCKSTEP),
    "ranking": (ranking, 1, COVERED),
    "ignores the count": (own_loss(ignoring), 2, COVERED),
    "divides by the count": (own_loss(dividing), 2, COVERED),
    "divides a part by the count": (own_loss(penalised), 2, "num_items_in_batch"),
    "divides by its rank's count": (
        own_loss(dividing, average_tokens_across_devices=False),
        2,
        "average_tokens",
    ),
    "follows the accumulation": (own_loss(by_accumulation), 2, COVERED),
    "keeps a count": (own_loss(counting), 1, COUNTS),
    # A busy machine could make a rank seem slow, and its batch move and get other random numbers.
    "has dropout": (own_loss(dropping_out, num_train_epochs=2), 2, HEALTHY, {"grace": None}),
    "gathers for the log": (own_loss(logging_only), 1, COVERED, {"local_gathers": True}),
    "gathers for the loss": (own_loss(gathering), 2, LOCKSTEP),
    "gathers without the filler": (own_loss(gathering_without_filler), 2, LOCKSTEP),
}
#: With the cause.
REFUSED = {"AsyncGRPOTrainer": "queue of rollouts"}


def train(name, coded, signals):
    import transformers

    from torch_gradcode.integrations.transformers import GradCodeTrainer

    make, accumulation, fate, *options = CASES[name]
    torch.manual_seed(0)
    base, config, arguments = make()
    late, stall = [], [fate] if coded and fate != HEALTHY else []

    class Mixed(*((GradCodeTrainer, base) if coded else (base,))):
        def training_step(self, *given):
            if stall and (self.args.process_index, self.state.global_step) == (2, 1):
                signals.set(f"{name}-stalled")
                # Those that cover go on past a log.
                signals.wait(f"{name}-2") if stall.pop() == COVERED else patience.overstay()
            return super().training_step(*given)

    class Watch(transformers.TrainerCallback):
        def on_step_end(self, *_, **__):
            if coded:
                late.append(trainer.gradcode.last_step.late)
                signals.set(f"{name}-{len(late) - 1}")

    settings = dict(use_cpu=True, bf16=False, ddp_backend="gloo", per_device_train_batch_size=2)
    settings |= dict(
        gradient_accumulation_steps=accumulation, optim="sgd", learning_rate=0.5, logging_steps=2
    )
    settings |= dict(save_strategy="no", disable_tqdm=True, report_to=[], ddp_find_unused_parameters=False)
    settings |= {"num_train_epochs": 1} | getattr(config, "keywords", {})
    own = {"gradcode": {"grace": toy.GRACE, **dict(*options)}} if coded else {}
    trainer = Mixed(
        args=config(str(signals.folder / name), **settings), callbacks=[Watch()], **arguments, **own
    )
    before = toy.weights_of(trainer.model)
    with _collecting(warnings := []):
        trainer.train()
    assert not all(map(torch.equal, before, toy.weights_of(trainer.model)))
    logs = [
        {key: float(value) for key, value in log.items() if "time" not in key and value is not None}
        for log in trainer.state.log_history[:-1]
    ]
    return toy.weights_of(trainer.model), logs, late, " ".join(warnings), signals.is_set(f"{name}-stalled")


def prepare_rank():
    import datasets

    os.environ.update(LOCAL_WORLD_SIZE=str(RANKS), MASTER_ADDR="127.0.0.1")
    # Some versions of datasets and dill fail to hash a table. Nothing here is cached.
    datasets.arrow_dataset.generate_fingerprint = lambda _: datasets.fingerprint.generate_random_fingerprint()


@pytest.fixture(scope="module")
def results(request):
    # Only the selected cases are run.
    names = [each.callspec.params["name"] for each in request.session.items if each.originalname == TABLE]

    def job(rank, signals):
        prepare_rank()
        return {name: [train(name, coded, signals) for coded in (False, True)] for name in names}

    return run(job, RANKS, limit=180, start=start_with_libraries)


@pytest.mark.parametrize("name", CASES)
def test_parameters_and_logs_are_stocks(results, name):
    fate = CASES[name][2]
    for (weights, logs, *_), (own_weights, own_logs, late, _, stalled) in (each[name] for each in results):
        assert 2 in late[1] if fate == COVERED else not any(late)
        assert stalled == (fate != HEALTHY)
        toy.assert_close(own_weights, weights, 1e-5)
        assert len(logs) >= 2
        toy.assert_close(own_logs, logs, 2e-4)
    warnings = results[0][name][1][3]
    assert "wait for the slowest" not in warnings if fate in (COVERED, HEALTHY) else fate in warnings


TABLE = test_parameters_and_logs_are_stocks.__name__


def test_a_metric_of_trl_with_an_unknown_denominator_is_left_out_by_name():
    def job(rank, signals):
        from torch_gradcode.integrations.transformers import logs

        prepare_rank()
        logs._TRL["trl.trainer.sft_trainer"] = ("compute_loss", lambda *_: {"mean_token_accuracy": 1})
        return train("SFTTrainer without accumulation", True, signals)

    _, logs, _, warnings, _ = run(job, RANKS, start=start_with_libraries)[0]
    assert "mean_token_accuracy" in logs[0] and "entropy" not in logs[0]
    assert warnings.count("leaves out entropy") == 1


def test_each_other_trainer_of_trl_is_refused_with_the_cause():
    def job(rank, signals):
        import trl

        from torch_gradcode.integrations.transformers import GradCodeTrainer

        others = {name for name in dir(trl) if name.endswith("Trainer")} - CASES.keys()
        assert others == REFUSED.keys()
        for name in others:
            with pytest.raises(TypeError, match=REFUSED[name]):
                type("Mixed", (GradCodeTrainer, getattr(trl, name)), {})("no model is needed")

    run(job, 1, start=start_with_libraries)
