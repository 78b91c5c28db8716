"""A small Llama on 3 replicas of 2 shards. One member is slow, and one is killed and comes back.

torchrun --standalone --nproc-per-node=6 examples/sharded_llama.py --stock
torchrun --standalone --nproc-per-node=6 -m torch_gradcode.supervise examples/sharded_llama.py
tensorboard --logdir runs/llama

The first run trains with stock HSDP and no faults. The second compares its parameters with that run's.
docs/sharding.md has more.
"""

import argparse
import os
import signal
import time
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, DistributedSampler
from transformers import LlamaConfig, LlamaForCausalLM

import torch_gradcode as gradcode

REPLICAS, SHARDS, ACCUMULATE, BATCH, TOKENS = 3, 2, 4, 2, 32
SLOW_RANK, KILLED_RANK = 3, 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--stock", action="store_true", help="train with stock HSDP, for comparison")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--steps", type=int, default=6, help="in an epoch")
    parser.add_argument(
        "--delay", type=float, default=1.0, help="seconds that the slow member adds to a pass"
    )
    parser.add_argument("--folder", type=Path, default=Path("runs/llama"))
    given = parser.parse_args()

    device = "cuda" if torch.cuda.device_count() >= REPLICAS * SHARDS else "cpu"
    dist.init_process_group("nccl" if device == "cuda" else "gloo")
    mesh = init_device_mesh(device, (REPLICAS, SHARDS), mesh_dim_names=("replicate", "shard"))
    torch.manual_seed(0)  # As under HSDP, all replicas must start from the same parameters.
    sizes: Any = dict(hidden_size=32, intermediate_size=64, num_hidden_layers=2, num_attention_heads=2)
    net = LlamaForCausalLM(LlamaConfig(vocab_size=TOKENS, use_cache=False, **sizes))
    for module in (*net.model.layers, net):
        fully_shard(module, mesh=mesh if given.stock else mesh["shard"])

    starts = torch.randint(TOKENS, (given.steps * ACCUMULATE * BATCH * mesh.size(), 1))
    texts: Any = (starts + torch.arange(12)) % TOKENS  # Each counts upwards.
    sampler = DistributedSampler[Any](texts)
    loader = DataLoader(texts, BATCH, sampler=sampler)
    optimizer = torch.optim.AdamW(net.parameters(), lr=0.01)

    def update() -> None:
        torch.nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()

    if given.stock:
        for epoch in range(given.epochs):
            sampler.set_epoch(epoch)
            for number, ids in enumerate(loader, 1):
                (net(ids, labels=ids).loss / ACCUMULATE).backward()
                if number % ACCUMULATE == 0:
                    update()
    else:
        state = gradcode.attach(net, device_mesh=mesh["replicate"], log_dir=given.folder)
        state.track(optimizer)
        is_restarted = int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)) > 0
        for epoch in state.epochs(given.epochs):
            sampler.set_epoch(epoch)
            for step in state.steps(loader, accumulate=ACCUMULATE):
                if dist.get_rank() == KILLED_RANK and (epoch, step.index) == (1, 1) and not is_restarted:
                    os.kill(os.getpid(), signal.SIGKILL)
                for ids in step:
                    if dist.get_rank() == SLOW_RANK and epoch == 0 and step.index >= 2:
                        time.sleep(given.delay)
                    loss = net(ids, labels=ids).loss
                    state.record(loss=loss)
                    loss.backward()
                update()
                if state.is_main and (last := state.last_step):
                    print(
                        f"step {last.step}: loss {last.metrics['loss']:.4f}, late replicas {list(last.late)}"
                    )

    # The member that was killed saves the parameters, to show that its replica is whole again.
    weights = {name: each.full_tensor().cpu() for name, each in net.state_dict().items()}
    if dist.get_rank() == KILLED_RANK:
        given.folder.mkdir(parents=True, exist_ok=True)
        torch.save(weights, given.folder / ("stock.pt" if given.stock else "weights.pt"))
        if not given.stock and (path := given.folder / "stock.pt").exists():
            gap = max((weights[name] - each).abs().max() for name, each in torch.load(path).items())
            print(f"The parameters differ from stock HSDP's by at most {gap:.1e}.")


if __name__ == "__main__":
    main()
