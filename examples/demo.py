"""Race stock DDP against gradient coding on an image classifier, while some ranks are slow.

torchrun --standalone --nproc-per-node=7 examples/demo.py --redundancy ddp eager on_demand
"""

import argparse
import math
import os
import random
import shlex
import shutil
import sys
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

import torch
import torch.distributed as dist
import torch.nn.functional as F
import vision
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import TensorDataset
from torch.utils.tensorboard import SummaryWriter

import torch_gradcode as gradcode
from torch_gradcode.codes import choose_late_ranks

ROAMING_STEPS = 20
LABELS = {"ddp": "stock DDP", "eager": "eager", "on_demand": "on demand"}

Forward = Callable[[torch.nn.Module, Tensor, Tensor], tuple[Tensor, Tensor]]  # to each sample's loss and hit
Outcome = tuple[dict[str, float], Collection[int], float]  # a step's metrics, late ranks and error


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--data", choices=["digits", "fashion-mnist", "cifar-10"], default="digits")
    add("--data-dir", type=Path, default=Path("data"), help="where data sets are kept, or downloaded to")
    add("--model", choices=["cnn", "resnet18"], default="cnn")
    add("--device", choices=["cpu", "cuda"], default="cpu")
    add("--code", default="pg", help="a family from `gradcode list`; pg on 7 ranks is the Fano plane")
    add(
        "--redundancy",
        nargs="+",
        choices=list(LABELS),
        default=["eager"],
        help="a run for each; ddp is stock DDP",
    )
    add(
        "--stragglers",
        choices=["none", "fixed", "random", "adversary"],
        default="fixed",
        help=f"fixed: the last ranks; random: others every {ROAMING_STEPS} steps; adversary: the worst set",
    )
    add("--slow", type=int, default=1, help="how many ranks are slow")
    add("--delay", type=float, default=0.5, help="seconds that a slow rank loses in each pass")
    add("--epochs", type=int, help="default: 15 for digits, else 1")
    add("--batch-size", type=int, default=210, help="of the global batch")
    add("--lr", type=float, default=0.01)
    add("--log-dir", type=Path, default=Path("runs"))
    options = parser.parse_args()
    if "WORLD_SIZE" not in os.environ:
        parser.error("start it with `make demo`, or `torchrun --standalone --nproc-per-node=7`")
    if options.epochs is None:
        options.epochs = 15 if options.data == "digits" else 1
    if not 0 <= options.slow <= int(os.environ["WORLD_SIZE"]):
        parser.error(f"--slow must be from 0 to {os.environ['WORLD_SIZE']}, the number of ranks")
    if options.epochs < 1 or options.delay < 0:
        parser.error("--epochs must be 1 or more, and --delay 0 or more")
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error("torch sees no GPU: use --device cpu")
    return options


def join_ranks(device_type: str) -> torch.device:
    if device_type == "cpu":
        dist.init_process_group("gloo")
        return torch.device("cpu")
    device = gradcode.take_gpu()
    dist.init_process_group("nccl")
    if int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > torch.cuda.device_count() and dist.get_rank() == 0:
        print(f"The ranks SHARE {torch.cuda.device_count()} GPU(s), in turns. NCCL runs over sockets.")
    return device


def plan_stragglers(
    options: argparse.Namespace, code: gradcode.GradientCode, redundancy: str
) -> Callable[[int], Collection[int]]:
    """The slow ranks of each step."""
    ranks, count = range(code.world_size), 0 if options.stragglers == "none" else options.slow
    if options.stragglers == "random":
        return lambda step: random.Random(step // ROAMING_STEPS).sample(ranks, count)
    chosen: Collection[int] = ranks[len(ranks) - count :]
    if options.stragglers == "adversary":
        # On demand, only a partition that loses all its holders is lost, and that is what greedy seeks.
        chosen = choose_late_ranks(code, count, "greedy" if redundancy == "on_demand" else "worst")
    return lambda step: chosen


class Report:
    """Rank 0's account of a run, on the terminal and in TensorBoard."""

    def __init__(self, mode: str, log_dir: Path, steps: int) -> None:
        self.mode, self.steps = mode, steps
        self.board = SummaryWriter(str(log_dir))
        self.late: Counter[int] = Counter()
        self.errors: list[float] = []
        self.seconds = self.accuracy = 0.0

    def add(self, metrics: dict[str, float], late: Collection[int], error: float, seconds: float) -> None:
        for name, value in metrics.items():
            self.board.add_scalar(f"train/{name}", value, len(self.errors))
        self.late.update(late)
        self.errors.append(error)
        if len(self.errors) % max(1, self.steps // 7) == 0:
            print(
                f"  step {len(self.errors):4}/{self.steps}  {seconds:5.1f} s  loss {metrics['loss']:.3f}  "
                f"error {error:.3f}  late {list(late)}",
                flush=True,
            )

    def finish(self, seconds: float, accuracy: float) -> None:
        self.seconds, self.accuracy = seconds, accuracy
        self.board.add_scalar("test/accuracy", accuracy, self.steps - 1)
        self.board.close()
        late = ", ".join(f"rank {rank} in {count}" for rank, count in self.late.most_common())
        print(f"  test accuracy  {accuracy:.1%}")
        print(f"  step time      {1000 * seconds / self.steps:.0f} ms")
        if self.mode != "ddp":
            print(f"  mean error     {sum(self.errors) / self.steps:.4f} (0 is the exact gradient)")
            print(f"  late           {late or 'nobody in any'} of {self.steps} steps", flush=True)


def print_table(reports: list[Report]) -> None:
    ddp = next((report for report in reports if report.mode == "ddp"), None)
    print(f"\n{'':10}{'time':>9}{'speed-up':>10}{'accuracy':>10}{'exact steps':>13}")
    for each in reports:
        speed_up = f"{ddp.seconds / each.seconds:.2f}x" if ddp else "-"
        exact = f"{sum(error < 1e-9 for error in each.errors)}/{each.steps}"
        print(f"{LABELS[each.mode]:10}{each.seconds:7.1f} s{speed_up:>10}{each.accuracy:10.1%}{exact:>13}")


def ddp_steps(
    model: DistributedDataParallel, dataset: TensorDataset, options: argparse.Namespace, forward: Forward
) -> Iterator[Outcome]:
    """Leaves each step's gradient in the model. The batches are those that CodedLoader draws."""
    ranks = dist.get_world_size()
    for epoch in range(options.epochs):
        order = torch.randperm(len(dataset), generator=torch.Generator().manual_seed(epoch))
        for batch in order.split(options.batch_size):
            share = batch.tensor_split(ranks)[dist.get_rank()]
            losses, hits = forward(model, *dataset[share])
            # DDP averages over ranks, whose shares may differ by a sample.
            (losses.sum() * ranks / len(batch)).backward()
            means = torch.stack([losses.detach().sum(), hits.sum()]) / len(batch)
            dist.all_reduce(means)
            yield dict(zip(("loss", "accuracy"), means.tolist(), strict=True)), (), 0.0


def coded_steps(
    model: gradcode.GradCodeDDP, loader: gradcode.CodedLoader, options: argparse.Namespace, forward: Forward
) -> Iterator[Outcome]:
    """Leaves each step's gradient in the model."""
    state = model.gradcode
    for _ in range(options.epochs):
        for step in loader.steps():
            for images, labels in step:
                losses, hits = forward(model, images, labels)
                loss = losses.mean()
                state.record(loss=loss, accuracy=hits.mean())
                loss.backward()
            info = state.last_step
            yield info.metrics, info.late, info.error / state.code.num_partitions
    state.close()


def train(
    options: argparse.Namespace,
    mode: str,
    data: tuple[TensorDataset, TensorDataset],
    device: torch.device,
    log_dir: Path,
) -> Report | None:
    """One run. Every mode has the same model, batches and optimizer."""
    torch.manual_seed(0)
    net = vision.make_model(options.model, channels=data[0].tensors[0].shape[1]).to(device)
    rank, steps = dist.get_rank(), options.epochs * math.ceil(len(data[0]) / options.batch_size)
    optimizer = torch.optim.AdamW(net.parameters(), options.lr)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def forward(model: torch.nn.Module, images: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        if rank in slow_ranks(scheduler.last_epoch):  # the scheduler counts steps
            time.sleep(options.delay)
        scores, labels = model(vision.pixels(images.to(device))), labels.to(device)
        return F.cross_entropy(scores, labels, reduction="none"), (scores.argmax(1) == labels).float()

    if mode == "ddp":
        code = gradcode.make_code("uncoded", dist.get_world_size())
        outcomes = ddp_steps(DistributedDataParallel(net), data[0], options, forward)
    else:
        model = gradcode.GradCodeDDP(net, code=options.code, redundancy=mode, log_dir=log_dir)
        loader = gradcode.CodedLoader(
            data[0], model.gradcode, batch_size=options.batch_size, shuffle=True, whole_passes=False
        )
        model.gradcode.track(optimizer, scheduler)
        code, outcomes = model.gradcode.code, coded_steps(model, loader, options, forward)
    slow_ranks = plan_stragglers(options, code, mode)
    report = None
    if rank == 0:
        how = "" if mode == "ddp" else f"{code.name}, "
        print(
            f"\n{LABELS[mode]}: {options.model} on {options.data}, {how}{code.world_size} ranks", flush=True
        )
        if slow := sorted(slow_ranks(0)):
            print(f"  Ranks {slow} sleep for {options.delay:g} s in each pass.", flush=True)
        report = Report(mode, log_dir, steps)

    dist.barrier()
    began = time.perf_counter()
    for outcome in outcomes:
        optimizer.step()
        scheduler.step()
        optimizer.zero_grad()
        if report:
            report.add(*outcome, time.perf_counter() - began)
    dist.barrier()  # The time runs until the slow ranks have finished too.
    if report:
        report.finish(time.perf_counter() - began, vision.accuracy(net, data[1]))
    return report


def tensorboard_command(log_dir: Path) -> str:
    """It works even if this environment is not activated."""
    beside = Path(sys.executable).with_name("tensorboard")
    program = str(beside) if beside.exists() and not shutil.which("tensorboard") else "tensorboard"
    return shlex.join([program, "--logdir", str(log_dir)])


def main() -> None:
    options = parse()
    device = join_ranks(options.device)
    # One rank a host downloads, and then the others read.
    data = vision.load(options.data, options.data_dir) if os.environ["LOCAL_RANK"] == "0" else None
    started = [time.strftime("%Y%m%d-%H%M%S")]
    dist.barrier()
    dist.broadcast_object_list(started)
    data = data or vision.load(options.data, options.data_dir)
    reports = [
        train(options, mode, data, device, options.log_dir / f"{started[0]}-{mode}")
        for mode in options.redundancy
    ]
    if dist.get_rank() == 0:
        print_table([report for report in reports if report])
        print(
            "\nThe slowness is a sleep, so the speed-up follows --delay. For your own job, see `gradcode "
            "plan`."
        )
        print(f"For the curves: {tensorboard_command(options.log_dir)}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
