"""A torchvision model on a folder of JPEG files, with random crops and workers: stock DDP, then ours.

    torchrun --standalone --nproc-per-node=2 examples/image_folder.py --data images --fashion-mnist
    tensorboard --logdir runs/image_folder

Each contender trains once on a healthy cluster, and once with a last rank that sleeps so as to be
`--slowdown` times slower. All else is real. Give each rank and each worker a core, or the two compete.

Both use the same DataLoader. A healthy run has the stock run's crops, and so its parameters. A batch that
moves to another rank is cropped anew there.
"""

import argparse
import contextlib
import os
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
import vision
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, DistributedSampler
from torch.utils.tensorboard import SummaryWriter
from torchvision import datasets, models
from torchvision.transforms import v2

import torch_gradcode as gradcode

WARM_UP = 8  # Steps that are not timed.


def write_fashion_mnist(folder: Path) -> None:
    """With a folder for each class."""
    for number, (image, label) in enumerate(vision.load("fashion-mnist", folder.parent)[1]):
        (folder / str(int(label))).mkdir(parents=True, exist_ok=True)
        v2.functional.to_pil_image(image).save(folder / str(int(label)) / f"{number}.jpg")


def train(
    data: datasets.ImageFolder, coded: bool, slowdown: float, args: argparse.Namespace
) -> tuple[float, torch.Tensor]:
    """Gives the seconds of a step, and the parameters."""
    rank, ranks, device = dist.get_rank(), dist.get_world_size(), torch.device(args.device)
    log_dir = f"{args.log_dir}/{'healthy' if slowdown == 1 else 'slow'}/{'gradcode' if coded else 'ddp'}"
    torch.manual_seed(0)
    net = models.get_model(args.model, num_classes=len(data.classes)).to(device)
    model: Any = gradcode.GradCodeDDP(net, log_dir=log_dir) if coded else DistributedDataParallel(net)
    optimizer = torch.optim.SGD(net.parameters(), lr=0.02, momentum=0.9)
    torch.manual_seed(rank)
    options = {"num_workers": args.workers, "pin_memory": device.type == "cuda", "drop_last": True}
    loader = DataLoader(data, args.batch, sampler=DistributedSampler(data), **options)

    def loss_of(images: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        began = time.thread_time()
        loss = F.cross_entropy(model(images.to(device, non_blocking=True)), labels.to(device))
        if rank == ranks - 1:  # A backward takes about two forwards.
            time.sleep(3 * (slowdown - 1) * (time.thread_time() - began))
        return loss

    def stock_updates() -> Iterator[float]:
        for number, batch in enumerate(loader, 1):
            with model.no_sync() if number % args.accumulate else contextlib.nullcontext():
                ((loss := loss_of(*batch)) / args.accumulate).backward()
            if number % args.accumulate == 0:
                yield loss.item()

    def coded_updates() -> Iterator[float]:
        for step in model.gradcode.steps(loader, args.accumulate):
            for batch in step:
                model.gradcode.record(loss=(loss := loss_of(*batch)))
                loss.backward()
            yield model.gradcode.last_step.metrics["loss"]

    board, ends = SummaryWriter(log_dir) if rank == 0 else None, [time.monotonic()]
    for number, loss in enumerate(
        islice(coded_updates() if coded else stock_updates(), WARM_UP + args.steps)
    ):
        optimizer.step()
        optimizer.zero_grad()
        ends.append(time.monotonic())
        if board is not None:
            board.add_scalar("loss", loss, number)
            board.add_scalar("seconds_a_step", ends[-1] - ends[-2], number)
            board.add_scalar("parameter_norm", parameters_to_vector(net.parameters()).norm(), number)
    if coded:
        model.gradcode.close()
    if board is not None:
        board.close()
    dist.barrier()
    return (ends[-1] - ends[WARM_UP]) / args.steps, parameters_to_vector(net.parameters()).detach()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="a folder with one of images for each class")
    parser.add_argument(
        "--fashion-mnist", action="store_true", help="write its test set there, if that is missing"
    )
    parser.add_argument("--model", default="resnet18")
    parser.add_argument("--size", type=int, default=32, help="of the crops")
    parser.add_argument("--batch", type=int, default=32, help="of each rank's DataLoader")
    parser.add_argument("--accumulate", type=int, default=4, help="batches a rank in each step")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--slowdown", type=float, default=3.0)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--log-dir", default="runs/image_folder")
    args = parser.parse_args()
    if args.device == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if args.device == "cuda" else "gloo")
    if args.fashion_mnist and os.environ["LOCAL_RANK"] == "0" and not args.data.exists():
        write_fashion_mnist(args.data)
    dist.barrier()
    crops = [v2.RandomResizedCrop(args.size, scale=(0.6, 1)), v2.RandomHorizontalFlip()]
    data = datasets.ImageFolder(
        args.data, v2.Compose([*crops, v2.ToImage(), v2.ToDtype(torch.float32, True)])
    )
    if len(data) < (needed := (WARM_UP + args.steps) * args.accumulate * args.batch * dist.get_world_size()):
        parser.error(f"{args.data} has {len(data)} images, and {needed} are needed: lower --batch or --steps")
    for cluster, slowdown in (("healthy", 1.0), ("one slow rank", args.slowdown)):
        (stock, right), (coded, own) = (train(data, coded, slowdown, args) for coded in (False, True))
        if dist.get_rank() == 0:
            print(
                f"{cluster}: DDP {stock:.3f} s a step, ours {coded:.3f} s, speed-up {stock / coded:.2f}; "
                f"the parameters differ by at most {(own - right).abs().max():.1e}"
            )
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
