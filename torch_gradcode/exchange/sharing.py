"""Several ranks on one GPU, over NCCL. That is for trying things out: the ranks take turns on the device."""

import os
import socket

import torch

#: Ranks that claim different hosts must not look for each other over anything but sockets.
_ONLY_SOCKETS = {
    "NCCL_NET": "Socket",
    "NCCL_IB_DISABLE": "1",
    "NCCL_NVLS_ENABLE": "0",
    "NCCL_MNNVL_ENABLE": "0",
    "NCCL_RAS_ENABLE": "0",
}


def take_gpu() -> torch.device:
    """Set and return this rank's GPU. Call it under torchrun, before `init_process_group("nccl")`.

    With fewer GPUs than ranks on this host, they share. NCCL refuses two ranks of one host on one GPU, so
    each then claims a host of its own. NVIDIA does not support that, and it is slow.
    """
    if not torch.cuda.device_count():
        raise RuntimeError("torch sees no GPU. Check the driver, and that torch is a CUDA build.")
    local_rank = int(os.environ.get("LOCAL_RANK", 0))
    if gpus_are_shared():
        os.environ.update(_ONLY_SOCKETS, NCCL_HOSTID=f"{socket.gethostname()}-rank-{os.environ['RANK']}")
        if os.environ["LOCAL_WORLD_SIZE"] == os.environ["WORLD_SIZE"]:
            os.environ.setdefault("NCCL_SOCKET_IFNAME", "lo")
    torch.cuda.set_device(device := torch.device("cuda", local_rank % torch.cuda.device_count()))
    return device


def gpus_are_shared() -> bool:
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > torch.cuda.device_count()
