"""Subclasses of Trainer with a stalled rank, against their stock runs."""

import os
import random
from importlib.util import find_spec

import pytest
import torch
import torch.nn.functional as F
import toy
from ranks import run, start_with_libraries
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


def language_model():
    """With its tokenizer, as TRL's arguments."""
    import peft
    import transformers

    sizes = dict(hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=2)
    config = transformers.LlamaConfig(vocab_size=len(WORDS), initializer_range=0.2, **sizes)
    return {
        "model": transformers.LlamaForCausalLM(config),
        "processing_class": transformers.PreTrainedTokenizerFast(
            tokenizer_object=words(), eos_token=WORDS[0], pad_token=WORDS[0]
        ),
        "peft_config": peft.LoraConfig(r=2, target_modules=["q_proj", "v_proj"], task_type="CAUSAL_LM"),
    }


def sft():
    import trl

    return trl.SFTTrainer, trl.SFTConfig, {**language_model(), "train_dataset": table(41, "text")}


def dpo():
    import trl

    data = table(41, "prompt", "chosen", "rejected").map(lambda row: {"prompt": row["prompt"] + " "})
    return trl.DPOTrainer, trl.DPOConfig, {**language_model(), "train_dataset": data}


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
    def forward(self, x, labels, **_):
        return super().forward(x)


def own_loss(compute):
    def make():
        import transformers

        class Own(transformers.Trainer):
            def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
                return compute(self, model(**inputs).transpose(1, 2), inputs["labels"], num_items_in_batch)

        labels = torch.randint(3, (41, 4)).masked_fill(
            torch.rand(41, 4) < torch.tensor([0, 0.5, 0.5, 0.5]), -100
        )
        rows = [{"x": x, "labels": y} for x, y in zip(torch.randn(41, 4, 5), labels, strict=True)]
        return Own, transformers.TrainingArguments, {"model": Tagger(5, 3), "train_dataset": rows}

    return make


def gathering(trainer, logits, labels, _):
    return F.cross_entropy(logits, labels) * trainer.accelerator.gather(logits.detach()).std()


def logging_only(trainer, logits, labels, _):
    trainer.rows = int(trainer.accelerator.gather_for_metrics(torch.tensor(len(labels)))[0])
    return F.cross_entropy(logits, labels)


#: How to make the trainer, its accumulation, and the options of the coded one.
CASES = {
    "sft": (sft, 1, {}),
    "sft accumulated": (sft, 2, {}),
    "dpo": (dpo, 2, {}),
    "ranking": (ranking, 1, {}),
    "ignores the count": (own_loss(lambda _, logits, labels, count: F.cross_entropy(logits, labels)), 2, {}),
    "divides by the count": (
        own_loss(lambda _, logits, labels, count: F.cross_entropy(logits, labels, reduction="sum") / count),
        2,
        {},
    ),
    "gathers for the log": (own_loss(logging_only), 1, {"local_gathers": True}),
    "gathers for the loss": (own_loss(gathering), 2, {}),
}


def train(name, coded, signals):
    import transformers

    from torch_gradcode.integrations.transformers import GradCodeTrainer

    make, accumulation, options = CASES[name]
    torch.manual_seed(0)
    base, config, arguments = make()
    late, stalls = [], coded and name != "gathers for the loss"

    class Mixed(*((GradCodeTrainer, base) if coded else (base,))):
        def training_step(self, *given):
            if stalls and (self.args.process_index, self.state.global_step) == (2, 1):
                signals.wait(f"{name}-2")  # Past a log.
            return super().training_step(*given)

    class Watch(transformers.TrainerCallback):
        def on_step_end(self, *_, **__):
            if coded:
                late.append(trainer.gradcode.last_step.late)
                signals.set(f"{name}-{len(late) - 1}")

    settings = config(
        str(signals.folder / name),
        **dict(
            use_cpu=True, bf16=False, ddp_backend="gloo", per_device_train_batch_size=2, num_train_epochs=1
        ),
        **dict(gradient_accumulation_steps=accumulation, optim="sgd", learning_rate=0.5, logging_steps=2),
        **dict(save_strategy="no", disable_tqdm=True, report_to=[], ddp_find_unused_parameters=False),
    )
    own = {"gradcode": {"grace": 2 * toy.GRACE, **options}} if coded else {}
    trainer = Mixed(args=settings, callbacks=[Watch()], **arguments, **own)
    trainer.train()
    logs = [{key: float(value) for key, value in log.items()} for log in trainer.state.log_history[:-1]]
    return toy.weights_of(trainer.model), logs, late


@pytest.fixture(scope="module")
def results():
    def job(rank, signals):
        import datasets

        os.environ.update(LOCAL_WORLD_SIZE=str(RANKS), MASTER_ADDR="127.0.0.1", HF_HUB_OFFLINE="1")
        # Some versions of datasets and dill fail to hash a table. Nothing here is cached.
        datasets.arrow_dataset.generate_fingerprint = lambda _: (
            datasets.fingerprint.generate_random_fingerprint()
        )
        return {name: [train(name, coded, signals) for coded in (False, True)] for name in CASES}

    return run(job, RANKS, limit=180, start=start_with_libraries)


@pytest.mark.parametrize("name", CASES)
def test_parameters_and_logs_are_stocks(results, name):
    for (weights, logs, _), (own_weights, own_logs, late) in (each[name] for each in results):
        assert not any(late) if name == "gathers for the loss" else 2 in late[1]
        toy.assert_close(own_weights, weights, 1e-5)
        assert len(logs) >= 2
        toy.assert_close(own_logs, logs, 2e-4)
