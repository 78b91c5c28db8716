"""A healthy step of ResNet-50 and of a GPT-2-sized model beside stock DDP, on one rank with a GPU to itself.

GRADCODE_TEST_GPUS=real python benchmarks/gpu_steps.py

The rank still goes through the coordinator and NCCL, but no byte leaves the device. A cell is a contender's
speed over stock DDP's in the same round. "DDP that waits" is stock DDP whose host waits for the GPU after
each backward, as ours does: what it loses is the cost of that wait alone.

Without that variable the GPU is SIMULATED and the models are tiny, which only shows that this runs.
"""

import copy
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

import torch
import torch.nn.functional as F
from harness import spread, table
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import torch_gradcode as gradcode
from torch_gradcode.exchange.group import NcclGroup

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import gpus

WARM_UP, TIMED, ROUNDS = (3, 8, 3) if gpus.hardware else (1, 1, 1)
Workload = tuple[nn.Module, Tensor, Tensor]
Loop = tuple[nn.Module, Iterable[Iterable[object]]]


class Gpt(nn.Module):
    def __init__(self, words: int, context: int, width: int, layers: int) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(words, width), nn.Parameter(torch.zeros(context, width))
        nn.init.normal_(self.words.weight, std=0.02)
        layer = partial(nn.TransformerEncoderLayer, dropout=0.0, batch_first=True, norm_first=True)
        self.layers = nn.ModuleList(
            layer(width, width // 64, 4 * width, activation="gelu") for _ in range(layers)
        )
        self.norm = nn.LayerNorm(width)
        self.mask = nn.Transformer.generate_square_subsequent_mask(context).cuda()

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.words(tokens) + self.places
        for layer in self.layers:
            x = layer(x, self.mask, is_causal=True)
        return F.linear(self.norm(x), self.words.weight).flatten(0, 1)


def gpt(batch: int) -> Workload:
    words, context, *size = (50304, 1024, 768, 12) if gpus.hardware else (50, 4, 64, 1)
    tokens = torch.randint(words, (batch, context)).cuda()
    return Gpt(words, context, *size).cuda(), tokens, tokens.roll(-1, 1).flatten()


def resnet(batch: int) -> Workload:
    from torchvision.models import resnet

    if gpus.hardware:
        net, images = resnet.resnet50(), torch.randn(batch, 3, 224, 224)
    else:
        net, images = nn.Sequential(resnet.BasicBlock(3, 3), nn.Flatten()), torch.randn(2, 3, 4, 4)
    images = images.cuda().contiguous(memory_format=torch.channels_last)
    return net.cuda().to(memory_format=torch.channels_last), images, torch.randint(10, (len(images),)).cuda()


#: The batches are meant for steps of about 20 ms and of over 100 ms on an H100.
WORKLOADS = {
    "ResNet-50, 64 images": partial(resnet, 64),
    "GPT-2 (124M), 4 x 1024 tokens": partial(gpt, 4),
    "ResNet-50, 384 images": partial(resnet, 384),
    "GPT-2 (124M), 32 x 1024 tokens": partial(gpt, 32),
}


def stock(net: nn.Module) -> Loop:
    return DistributedDataParallel(net), ([batch] for batch in DataLoader(range(WARM_UP + TIMED)))


def waiting(net: nn.Module) -> Loop:
    def passes(step: Iterable[object]) -> Iterable[object]:
        yield from step
        torch.cuda.current_stream().synchronize()

    model, steps = stock(net)
    return model, map(passes, steps)


def own_loader(net: nn.Module) -> Loop:
    model = gradcode.GradCodeDDP(net)
    return model, model.gradcode.steps(DataLoader(range(WARM_UP + TIMED)))


def wrapper_only(net: nn.Module) -> Loop:
    return gradcode.GradCodeDDP(net), ([batch] for batch in DataLoader(range(WARM_UP + TIMED)))


CONTENDERS = {"DDP that waits": waiting, "Only the wrapper": wrapper_only, "`state.steps`": own_loader}


def step_seconds(
    contender: Callable[[nn.Module], Loop], net: nn.Module, inputs: Tensor, labels: Tensor
) -> float:
    """The device is synchronised only around all timed steps, so stock DDP's host may run ahead."""
    model, steps = contender(copy.deepcopy(net))
    optimizer = torch.optim.AdamW(model.parameters(), 1e-4, fused=gpus.hardware)
    times = []
    for number, step in enumerate(steps):
        for _ in step:
            with torch.autocast("cuda", torch.bfloat16):
                loss = F.cross_entropy(model(inputs), labels)
            loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        if number in (WARM_UP - 1, WARM_UP + TIMED - 1):
            torch.cuda.synchronize()
            times.append(time.perf_counter())
    if isinstance(model, gradcode.GradCodeDDP):
        model.gradcode.close()
    return (times[1] - times[0]) / TIMED


def row(name: str, rank: int, signals: Any) -> list[object]:
    sums, start = [], NcclGroup.start
    NcclGroup.start = lambda *arguments: (sums.append(None), start(*arguments))[1]
    speeds: dict[str, list[float]] = {each: [] for each in CONTENDERS}
    try:
        workload, usual = WORKLOADS[name](), []
        for _ in range(ROUNDS):
            usual.append(step_seconds(stock, *workload))
            for each, contender in CONTENDERS.items():
                sums.clear()
                speeds[each].append(usual[-1] / step_seconds(contender, *workload))
                assert contender is waiting or len(sums) > WARM_UP + TIMED, f"{each} bypassed the all-reduce"
    except torch.OutOfMemoryError:
        return [name, "too large for this GPU", *[""] * len(CONTENDERS)]
    return [name, f"{1000 * median(usual):.1f}", *(spread(each, 3) for each in speeds.values())]


if __name__ == "__main__":
    print("A real GPU." if gpus.hardware else "A SIMULATED GPU and tiny models, whose figures mean nothing.")
    names = [name for name in WORKLOADS if "ResNet" not in name or find_spec("torchvision")]
    if len(names) < len(WORKLOADS):
        print("ResNet-50 is left out, as it needs torchvision.")
    rows = (gpus.run(partial(row, name), 1)[0] for name in names)
    table(["Speed over DDP's, in bfloat16", "DDP's step, ms", *CONTENDERS], rows)
