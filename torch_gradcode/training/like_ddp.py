"""What belongs to no step is done as under DDP: by a collective that waits for every rank."""

import torch
import torch.distributed as dist

from .layout import Layout


def take_from_rank_0(buffers: list[torch.Tensor], group: dist.ProcessGroup, device: torch.device) -> None:
    for buffer in buffers:
        values = buffer.detach().to(device, copy=True).contiguous()
        dist.broadcast(values.view(-1).view(torch.uint8), dist.get_global_rank(group, 0), group)
        buffer.data.copy_(values)


@torch.no_grad()
def average_gradients(layout: Layout, group: dist.ProcessGroup) -> None:
    """For a backward on data of the script's own, such as a warm-up."""
    gradients = layout.gradients()
    used = torch.tensor([gradient is not None for gradient in gradients], dtype=torch.int32).to(layout.device)
    dist.all_reduce(used, group=group)
    for parameter, gradient, ranks in zip(layout.parameters, gradients, used.tolist(), strict=True):
        if ranks:
            mean = (torch.zeros_like(parameter) if gradient is None else gradient / group.size()).contiguous()
            dist.all_reduce(mean, group=group)
            parameter.grad = (torch.empty_like(parameter) if gradient is None else gradient).copy_(mean)
    if layout.syncs_buffers and (packed := layout.buffers.pack()).data is not None:
        take_from_rank_0([packed.data], group, layout.device)
        layout.buffers.unpack(packed)
