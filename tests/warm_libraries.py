"""As `warm`, for ranks that use other libraries. The larger heap would slow every other test's forks."""

from warm import load

load(
    *("accelerate", "datasets", "lightning", "sklearn.datasets", "torchvision", "webdataset"),
    *("transformers.trainer_seq2seq", "transformers.models.llama.modeling_llama"),
    "transformers.models.t5.modeling_t5",
    *("peft", "trl.trainer.sft_trainer", "trl.trainer.dpo_trainer", "sentence_transformers"),
    *("networkx", "torch._dynamo.backends.distributed", "torch._inductor.compile_fx"),  # for torch.compile
)
