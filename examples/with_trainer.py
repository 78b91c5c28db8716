"""A tiny language model under Hugging Face's Trainer. docs/integrations.md has the rules.

torchrun --standalone --nproc-per-node=3 examples/with_trainer.py [OUTPUT_DIR]
"""

import sys

import torch
from transformers import LlamaConfig, LlamaForCausalLM, TrainingArguments, set_seed

from torch_gradcode.integrations.transformers import GradCodeTrainer

TOKENS, PADDING = 32, 0


def counting(number: int) -> dict[str, torch.Tensor]:
    """4 to 15 consecutive tokens."""
    return {"input_ids": 1 + (number + torch.arange(4 + number % 12)) % (TOKENS - 1)}


def collate(samples: list[dict[str, torch.Tensor]]) -> dict[str, torch.Tensor]:
    ids = torch.nn.utils.rnn.pad_sequence([sample["input_ids"] for sample in samples], batch_first=True)
    return {
        "input_ids": ids,
        "attention_mask": ids != PADDING,
        "labels": ids.masked_fill(ids == PADDING, -100),
    }


def main() -> None:
    set_seed(0)
    sizes = dict(hidden_size=32, intermediate_size=64, num_hidden_layers=1, num_attention_heads=2)
    arguments = TrainingArguments(
        sys.argv[1] if len(sys.argv) > 1 else "runs/trainer",
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        learning_rate=0.02,
        num_train_epochs=3,
        logging_steps=5,
        use_cpu=not torch.cuda.is_available(),
    )
    trainer = GradCodeTrainer(  # In place of Trainer. Nothing else changes.
        LlamaForCausalLM(LlamaConfig(vocab_size=TOKENS, **sizes)),
        arguments,
        data_collator=collate,
        train_dataset=[counting(number) for number in range(240)],
    )
    trainer.train()


if __name__ == "__main__":
    main()
