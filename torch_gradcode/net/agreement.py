"""The set-up's exchanges over the script's process group. Only these collectives wait for every rank."""

import json
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist

from ..protocol.messages import ProtocolError
from ..protocol.ranks import named

MAX_BYTES = 1 << 26
#: Who calls the current collective. The supervisor journals the package's results apart from the script's. It
#: keeps no result of a collective that only the job's first start makes, since no new process repeats that.
SCRIPT, PACKAGE, FIRST_START = "the script", "the package", "the first start"
caller = ContextVar("caller", default=SCRIPT)


def gather(value: Any, group: dist.ProcessGroup, made_by: str = PACKAGE) -> list[Any]:
    """Every rank's `value`, as JSON. `all_gather_object` would unpickle what peers send."""
    before = caller.set(made_by)
    try:
        return _gather(value, group)
    finally:
        caller.reset(before)


def _gather(value: Any, group: dist.ProcessGroup) -> list[Any]:
    device = torch.device("cpu") if "gloo" in dist.get_backend_config(group) else own_gpu()
    ranks = range(dist.get_world_size(group))
    own = json.dumps(value).encode()
    lengths = [torch.zeros(1, dtype=torch.int64, device=device) for _ in ranks]
    dist.all_gather(lengths, torch.tensor([len(own)], device=device), group)
    longest = int(torch.cat(lengths).max())
    if longest > MAX_BYTES:
        raise ProtocolError(
            "The ranks are in different collectives. Create the model and the loader in the same order on "
            "every rank."
        )
    # A new host reads `lengths` from the journal, and its own value may be longer than all of them.
    padded = torch.frombuffer(bytearray(own.ljust(longest)[:longest]), dtype=torch.uint8).to(device)
    received = [torch.empty_like(padded) for _ in ranks]
    dist.all_gather(received, padded, group)
    return [json.loads(each.cpu().numpy().tobytes()) for each in received]


def own_gpu() -> torch.device:
    """Guess the model's GPU from where this process has allocated memory.

    Many scripts never call `set_device`, and NCCL refuses two ranks on one GPU.
    """
    used = [index for index in range(torch.cuda.device_count()) if torch.cuda.memory_allocated(index)]
    return torch.device("cuda", used[0] if len(used) == 1 else torch.cuda.current_device())


def require_same(settings: list[dict[str, Any]], what: str) -> None:
    """Raise the same error on every rank, naming the first setting that differs."""
    for key in dict.fromkeys(key for each in settings for key in each):
        ranks_by_value: dict[str, list[int]] = {}
        for rank, each in enumerate(settings):
            ranks_by_value.setdefault(str(each.get(key, "missing")), []).append(rank)
        if len(ranks_by_value) > 1:
            found = "; ".join(f"{value} on {named(ranks)}" for value, ranks in ranks_by_value.items())
            raise ValueError(f"The ranks disagree on {key}: {found}. Use the same {what} on every rank.")
