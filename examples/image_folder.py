"""A torchvision model on a folder of JPEG files, with random crops and workers: stock DDP, then on demand.

    torchrun --standalone --nproc-per-node=2 examples/image_folder.py --data images --fashion-mnist
    tensorboard --logdir runs/image_folder

Each contender trains once on a healthy cluster, and once with a last rank that sleeps so as to be
`--slowdown` times slower. All else is real. Give each rank and each worker a core, or the two compete.
"""

import argparse
import os
import time
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
import vision
from torch.nn.parallel import DistributedDataParallel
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


def train(data: datasets.ImageFolder, coded: bool, slowdown: float, args: argparse.Namespace) -> float:
    """Gives the seconds of a step."""
    rank, ranks, device = dist.get_rank(), dist.get_world_size(), torch.device(args.device)
    log_dir = f"{args.log_dir}/{'healthy' if slowdown == 1 else 'slow'}/{'on_demand' if coded else 'ddp'}"
    torch.manual_seed(0)
    net = models.get_model(args.model, num_classes=len(data.classes)).to(device)
    optimizer = torch.optim.SGD(net.parameters(), lr=0.02, momentum=0.9)
    options = {"num_workers": args.workers, "pin_memory": device.type == "cuda", "drop_last": True}
    steps: Any
    if coded:
        model: Any = gradcode.GradCodeDDP(net, redundancy="on_demand", log_dir=log_dir)
        loader = gradcode.CodedLoader(data, model.gradcode, args.share * ranks, shuffle=True, **options)
        steps = loader.steps(micro_batch_size=args.share * 3 // 2)
    else:
        model = DistributedDataParallel(net)
        steps = (
            [batch] for batch in DataLoader(data, args.share, sampler=DistributedSampler(data), **options)
        )

    board, ends = SummaryWriter(log_dir) if rank == 0 else None, [time.monotonic()]
    for number, step in zip(range(WARM_UP + args.steps), steps, strict=False):
        optimizer.zero_grad()
        for images, labels in step:
            began = time.thread_time()
            loss = F.cross_entropy(model(images.to(device, non_blocking=True)), labels.to(device))
            if rank == ranks - 1:  # A backward takes about two forwards.
                time.sleep(3 * (slowdown - 1) * (time.thread_time() - began))
            if coded:
                model.gradcode.record(loss=loss)
            loss.backward()
        optimizer.step()
        ends.append(time.monotonic())
        if board is not None:
            board.add_scalar(
                "loss", model.gradcode.last_step.metrics["loss"] if coded else loss.item(), number
            )
            board.add_scalar("seconds_a_step", ends[-1] - ends[-2], number)
    steps.close()
    if coded:
        model.gradcode.close()
    if board is not None:
        board.close()
    dist.barrier()
    return (ends[-1] - ends[WARM_UP]) / (len(ends) - 1 - WARM_UP)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="a folder with one of images for each class")
    parser.add_argument(
        "--fashion-mnist", action="store_true", help="write its test set there, if that is missing"
    )
    parser.add_argument("--model", default="resnet18")
    parser.add_argument("--size", type=int, default=32, help="of the crops")
    parser.add_argument("--share", type=int, default=64, help="samples a rank")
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
    if len(data) < (needed := (WARM_UP + 1) * args.share * dist.get_world_size()):
        parser.error(f"{args.data} has {len(data)} images, and {needed} are needed: lower --share")
    for cluster, slowdown in (("healthy", 1.0), ("one slow rank", args.slowdown)):
        stock, coded = (train(data, coded, slowdown, args) for coded in (False, True))
        if dist.get_rank() == 0:
            print(
                f"{cluster}: DDP {stock:.3f} s a step, on demand {coded:.3f} s, speed-up {stock / coded:.2f}"
            )
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
