"""As `warm`, for ranks that use other libraries. The larger heap would slow every other test's forks."""

import os

import torch
from warm import load

# They are read at import. Without them, each of TRL's trainers reports its use to the Hub.
os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1")

load(
    *(
        "accelerate",
        "datasets",
        "lightning",
        "pytorch_lightning",
        "sklearn.datasets",
        "torchvision",
        "webdataset",
    ),
    *("transformers.trainer_seq2seq", "transformers.models.llama.modeling_llama"),
    "transformers.models.t5.modeling_t5",
    *("peft", "sentence_transformers", "transformers.models.mixtral.modeling_mixtral"),
    *(
        f"trl.trainer.{name}_trainer"
        for name in ("sft", "dpo", "kto", "reward", "grpo", "rloo", "distillation")
    ),
    *("networkx", "torch._dynamo.backends.distributed", "torch._inductor.compile_fx"),  # for torch.compile
)

# Early versions of Trainer resume on the device "cpu:0", to which torch cannot load.
torch.serialization.register_package(11, lambda _: None, lambda data, at: data if at == "cpu:0" else None)
