"""The state's options: checked on this rank, agreed with the others, and resolved."""

import contextlib
import dataclasses
import logging
import os
import resource
import socket
import sys
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from ..codes import GradientCode, make_code
from ..exchange.members import Grid
from ..exchange.network import host_identity
from ..net.addresses import routed_address
from ..net.agreement import gather, require_same
from ..protocol.policy import EXACT, Policy, is_count
from ..protocol.shares.placement import Placement
from ..torch_internals.groups import nccl_kind, timeout_of
from ..torch_internals.names import require

logger = logging.getLogger("torch_gradcode")

DEFAULT_TIMEOUT = 600.0
MAX_BACKLOG_STEPS = 1 << 16


def memory_limit(root: Path = Path("/")) -> int:
    """The machine's memory, or the tightest limit of this process's control groups."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    groups: list[str] = []
    with contextlib.suppress(OSError):
        groups = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        # In a container the mount begins at its own group, so the top is always looked at too.
        for group in (own := Path(path.lstrip("/")), *own.parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((root / "sys/fs/cgroup" / mount / group / name).read_text()))
    return min(limits)


def address_space_left() -> int:
    """Under `ulimit -v`, which batch schedulers set, even pages that are never touched count."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return sys.maxsize
    with contextlib.suppress(OSError):
        limit -= int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    return limit


@dataclass(frozen=True)
class Options:
    group: dist.ProcessGroup
    policy: Policy
    code: GradientCode
    #: Whether the user named the code, which then binds every dataset and not just pinned shards.
    chosen: bool
    #: Whether the user asked for the paper's scheme, by naming a code or "eager".
    coded: bool
    transport: str
    max_backlog: int | None
    payload_dtype: torch.dtype | None
    check_every: int | None
    rejoin: bool
    log_dir: str | None
    #: For each rank: a label that is equal for ranks that can share memory, and its host's name.
    hosts: list[str]
    host_names: list[str]
    #: The addresses of the hosts that know theirs. Empty if there is only one host.
    addresses: list[str]
    #: The least host memory that any rank has, if those of a host share equally.
    memory: int
    #: The least address space that any rank has left.
    address_space: int

    def backlog_slots(self, used_bytes: int, mapped_bytes: int) -> int:
        """How many steps the backlog holds. A step fills `used_bytes` of a slot that maps `mapped_bytes`."""
        if self.max_backlog is None:
            # A quarter of the memory, and of the address space. Rank 0 maps the backlog twice.
            slots = min(self.memory // 4 // used_bytes, self.address_space // 8 // mapped_bytes)
        else:
            slots = self.max_backlog // used_bytes
        return max(1, min(MAX_BACKLOG_STEPS, slots))

    def placement(self) -> Placement:
        return Placement(self.code, self.policy.on_demand, self.chosen)

    def choose_route(self, on_gpus: bool) -> tuple[str, str]:
        """The route, which is "star" or the all-reduce's backend, and the reason for it."""
        backend = "nccl" if on_gpus and nccl_kind(self.group) else "gloo"
        if self.transport != "auto":
            return ("star", "as asked") if self.transport == "star" else (backend, f"{backend}, as asked")
        if self.payload_dtype is not None:
            return "star", "an all-reduce cannot accumulate half-precision payloads in fp32"
        if backend == "nccl":
            return backend, "nccl, which keeps gradients on the GPUs"
        if len(set(self.hosts)) == 1:
            return "star", "all ranks are on one host"
        return backend, "gloo, as the ranks are on several hosts"


def is_coded(code: object, redundancy: object) -> bool:
    """Whether these options ask for the paper's scheme."""
    return code is not None or redundancy == "eager"


def agree(
    code: str | GradientCode | None,
    group: dist.ProcessGroup | None,
    timeout: float | None,
    rules: dict[str, Any],
    **given: Any,
) -> Options:
    """Check the options, compare them between the ranks, and fill in the defaults for those that are None.

    `rules` are the fields of a `Policy`, and `given` the other fields of `Options`.
    """
    require()
    if not dist.is_initialized():
        raise RuntimeError("Call torch.distributed.init_process_group() first, and launch with torchrun.")
    group = group or dist.group.WORLD
    assert group is not None
    ceiling = timeout_of(group)
    if timeout is None:
        timeout = ceiling or DEFAULT_TIMEOUT
    coded = is_coded(code, rules["redundancy"])
    unnamed = {"redundancy": "eager" if coded else "on_demand", "strict": not coded}
    rules = rules | {name: value for name, value in unnamed.items() if rules[name] is None}
    code = "auto" if code is None else code
    policy = Policy(dist.get_world_size(group), timeout=timeout, **rules)
    if ceiling is not None and timeout > ceiling:
        raise ValueError(
            f"timeout={timeout:g} s is longer than the process group's {ceiling:g} s, so the loop's own "
            "collectives would fail before a stuck rank is named. Lower timeout, or raise it in "
            "init_process_group."
        )
    _check(code, **given)
    if given["log_dir"] is not None:
        given["log_dir"] = os.fspath(given["log_dir"])
    settings = {"code": _label(code), **dataclasses.asdict(policy), **given, "log_dir": ""}
    settings["whether a code or eager is named"] = coded
    require_same(gather({name: str(value) for name, value in settings.items()}, group), "options")
    machines = _survey_hosts(group)
    chosen = not (isinstance(code, str) and code == "auto")
    if isinstance(code, str):
        params = {"replication": 3} if code == "auto" and policy.on_demand else {}
        code = make_code(code, policy.world_size, hosts=machines["hosts"], **params)
        require_same(gather({"the code's matrix": _label(code)}, group), "versions of the libraries")
    policy.check_code(code)
    # This call also readies the decoder, which would otherwise cost the first step.
    if (error := code.error(())) > EXACT and dist.get_rank(group) == 0:
        logger.warning(
            "The code %s is inexact even with nobody late (error %.3g of %d partitions).",
            *(code.name, error, code.num_partitions),
        )
    return Options(group, policy, code, chosen, coded, **machines, **given)


def _survey_hosts(group: dist.ProcessGroup) -> dict[str, Any]:
    """The fields of `Options` that describe the machines."""
    own = [host_identity(), socket.gethostname(), memory_limit(), address_space_left()]
    hosts, names, memories, address_spaces = map(list, zip(*gather(own, group), strict=True))
    neighbours = Counter(hosts)
    # A single host is spared the look-up, which may have to wait for DNS.
    addresses = gather(routed_address(), group) if len(neighbours) > 1 else []
    return {
        "hosts": hosts,
        "host_names": names,
        "addresses": list(dict.fromkeys(filter(None, addresses))),
        "memory": min(memory // neighbours[host] for host, memory in zip(hosts, memories, strict=True)),
        "address_space": min(address_spaces),
    }


def check_for_sharding(options: dict[str, Any]) -> None:
    """Refuse those of the state's options that a sharded model cannot have."""
    eager = "an eager code would run passes that no replica's loader has"
    star = "rank 0 would have to hold the whole gradient"
    obstacles = {
        "code": ((None,), eager),
        "redundancy": ((None, "on_demand"), eager),
        "strict": ((None, True), "its steps are always exact"),
        "transport": (("auto", "collective"), star),
        "payload_dtype": ((None,), star),
        "rejoin": ((False,), "its members could not agree on which steps to skip"),
        "process_group": ((None,), "device_mesh names the group"),
    }
    for name, (allowed, why) in obstacles.items():
        if options.get(name, allowed[0]) not in allowed:
            raise ValueError(f"A sharded model takes no {name}={options[name]!r}, as {why}. Leave it out.")


def for_all_members(options: Options, grid: Grid) -> Options:
    """Widen the options that like members have agreed on to the group and the hosts of all processes."""
    world = dist.group.WORLD
    assert world is not None
    settings = {**dataclasses.asdict(options.policy), "max_backlog": options.max_backlog}
    require_same(gather({**settings, "check_every": options.check_every}, world), "options")
    machines = _survey_hosts(world)
    machines["host_names"] = [machines["host_names"][members[0]] for members in grid.ranks]
    return dataclasses.replace(options, group=world, **machines)


def _label(code: str | GradientCode) -> str:
    return (
        code
        if isinstance(code, str)
        else f"{code.name} with checksum {zlib.crc32(np.ascontiguousarray(code.matrix).data):08x}"
    )


def _check(
    code: object,
    transport: str,
    max_backlog: object,
    payload_dtype: object,
    check_every: object,
    rejoin: object,
    log_dir: object,
) -> None:
    if not isinstance(code, str | GradientCode):
        raise TypeError(
            f'code is a {type(code).__name__}: pass a family name such as "pg", or GradientCode(matrix).'
        )
    if transport not in ("auto", "star", "collective"):
        raise ValueError(f'transport={transport!r} is unknown: use "auto", "star" or "collective".')
    if max_backlog is not None and not is_count(max_backlog):
        raise ValueError(f"max_backlog={max_backlog!r} is not valid: use a positive whole number of bytes.")
    if payload_dtype not in (None, torch.bfloat16, torch.float16):
        raise ValueError(
            f"payload_dtype={payload_dtype!r} is not valid: use torch.bfloat16, torch.float16 or None."
        )
    if payload_dtype is not None and transport == "collective":
        raise ValueError(
            'An all-reduce would accumulate payload_dtype in half precision. Use transport="star", or leave '
            "payload_dtype out."
        )
    if check_every is not None and not is_count(check_every):
        raise ValueError(f"check_every={check_every!r} is not valid: use 1 or more steps, or None.")
    if not isinstance(rejoin, bool):
        raise ValueError(f"rejoin={rejoin!r} is not valid: use True or False.")
    if log_dir is not None and not isinstance(log_dir, str | os.PathLike):
        raise TypeError(f"log_dir={log_dir!r} is not valid: use the path of a folder, or None.")
