"""The trials of `gradcode check`. Every rank runs them, and rank 0 reports."""

import contextlib
import logging
import os
import platform
import time
import zlib
from collections.abc import Iterable, Iterator
from datetime import timedelta
from statistics import median
from typing import Any, cast

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import TensorDataset

from .. import __version__, ops
from ..exchange.network import host_identity
from ..exchange.sharing import gpus_are_shared, take_gpu
from ..net.agreement import gather
from ..torch_internals.groups import store_of
from ..torch_internals.names import TRAINING, explain, lacking
from ..training.ddp import GradCodeDDP
from ..training.loader import CodedLoader

TIMEOUT = 20.0  # Seconds for anything that waits, so that a broken network ends the check too.
HOLD_SECONDS = 10.0  # The longest that the last rank is held back, until another has applied `HELD_STEP`.
STEPS, HELD_STEP = 6, 2
SHARE = 8  # Samples for each rank and step.
WARM_UP, TIMED_STEPS, TIMED_WIDTH = 3, 10, 1024
SHARED = (
    "SHARED, as there are fewer GPUs than ranks. NCCL runs over sockets, no link between GPUs is tested, and "
    "the times mean little."
)


class Failed(Exception):
    """A trial found a fault, which its message describes."""


class Skipped(Exception):
    """What a trial should test is missing. Every rank raises it, so the later trials can go on."""


def run_trials(device_type: str | None, transport: str) -> dict[str, Any]:
    if "RANK" not in os.environ:
        raise ValueError("launch it as you would a job: torchrun --nproc-per-node=N -m torch_gradcode check")
    device = _own_device(device_type)
    logging.getLogger("torch_gradcode").setLevel(logging.ERROR)
    facts, trials = {"versions": _versions(device)}, []
    checker = Checker(device, transport, facts)
    for trial in (checker.internals, checker.ranks, checker.kernel, checker.training, checker.speed):
        try:
            status, detail = "ok", trial()
        except Skipped as reason:
            status, detail = "SKIPPED", str(reason)
        except Exception as error:
            cause = str(error) if isinstance(error, Failed) else f"{type(error).__name__}: {error}"
            status, detail = "FAILED", f"on rank {os.environ['RANK']}, {cause}"
        trials.append({"name": trial.__name__, "status": status, "detail": detail})
        if status == "FAILED":
            break  # The ranks may no longer be in the same collective.
    ok = trials[-1]["status"] != "FAILED"
    if ok:
        dist.destroy_process_group()
    return {"ok": ok, "quiet": ok and os.environ["RANK"] != "0", "facts": facts, "trials": trials}


class Checker:
    """Each public method is a trial, and returns what to print. `ranks` must run before those below it."""

    def __init__(self, device: torch.device, transport: str, facts: dict[str, str]) -> None:
        self._device = device
        self._transport = transport
        self._facts = facts

    def internals(self) -> str:
        if names := (lacks := lacking()).get(TRAINING):
            raise Failed(explain(TRAINING, names))
        notes = [f"Without {feature}: {explain('it', names)}" for feature, names in lacks.items()]
        return " ".join(notes) or "has all the private parts that the package uses"

    def ranks(self) -> str:
        on_gpu = self._device.type == "cuda"
        dist.init_process_group("nccl" if on_gpu else "gloo", timeout=timedelta(seconds=2 * TIMEOUT))
        self._group = cast(dist.ProcessGroup, dist.group.WORLD)
        self._rank, self._size = dist.get_rank(), dist.get_world_size()
        name = torch.cuda.get_device_name(self._device) if on_gpu else f"{platform.machine()} CPU"
        shares = on_gpu and gpus_are_shared()
        found = gather([host_identity(), name, self._facts["versions"], shares], self._group)
        if any(each[3] for each in found):
            self._facts["devices"] = SHARED
        hosts, names, versions = ({each[at] for each in found} for at in range(3))
        self._facts["versions"] = " | ".join(sorted(versions))
        return f"{self._size} on {len(hosts)} host(s), with {', '.join(sorted(names))}"

    def kernel(self) -> str:
        generator = torch.Generator().manual_seed(0)
        spans, weights = ((0, 1), (16, 1001), (1024, 70_001)), [0.5, -1.25, 3.0]
        problem = None
        for dtype in (torch.float32, torch.float64, torch.float16, torch.bfloat16):
            terms = [[torch.randn(n, generator=generator).to(dtype) for _, n in spans] for _ in weights]
            expected = torch.zeros(72_000, dtype=torch.float64)
            for term, weight in zip(terms, weights, strict=True):
                for (start, count), tensor in zip(spans, term, strict=True):
                    expected[start : start + count] += weight * tensor.double()
            out = torch.ones(len(expected), dtype=dtype).to(self._device)
            ops.gather_into(out, spans, [[each.to(self._device) for each in term] for term in terms], weights)
            tolerance = 8 * torch.finfo(dtype).eps
            if not torch.allclose(out.cpu().double(), expected, rtol=tolerance, atol=tolerance):
                problem = f"its {dtype} sums differ from torch's on rank {self._rank}"
        found = gather([problem, ops.backend(self._device)], self._group)
        if problems := [each[0] for each in found if each[0]]:
            raise Failed("; ".join(problems))
        if without := [str(rank) for rank, each in enumerate(found) if each[1] == "torch"]:
            where = "any rank" if len(without) == self._size else f"rank {', '.join(without)}"
            compiler = "nvcc" if self._device.type == "cuda" else "a C++17 compiler"
            raise Skipped(
                f"no compiled kernel runs on {where}, so torch's slower operators stand in. "
                f"Reinstall with {compiler} on PATH; the warning above has the cause"
            )
        return f"{', '.join(sorted({each[1] for each in found}))} equals torch in 4 dtypes"

    def training(self) -> str:
        data, batch = self._data(16, STEPS, torch.float64), SHARE * self._size
        net, alone = (_network(16, torch.float64) for _ in range(2))
        for x in data.tensors[0].split(batch):
            _descend(alone, [(x,)], torch.device("cpu"))
        store = store_of(self._group)
        held, late = self._size - 1, []
        options = {"strict": True, "grace": 0.25, "quorum": max(1, self._size - 1), "bucket_cap_mb": 0.001}
        with self._coded(net.to(self._device), **options) as model:
            route = model.gradcode._open_model().route
            self._facts["route"] = "star" if route == "star" else f"collective, on {route}"
            for number, step in enumerate(CodedLoader(data, model.gradcode, batch).steps()):
                until = time.monotonic() + HOLD_SECONDS * (number == HELD_STEP and 0 < held == self._rank)
                while time.monotonic() < until and not store.check([f"gradcode-check/{number}"]):
                    time.sleep(0.02)
                _descend(model, step, self._device)
                store.set(f"gradcode-check/{number}", "applied")
                late.append(model.gradcode.last_step.late if model.gradcode.last_step else ())
        own = zlib.crc32(nn.utils.parameters_to_vector(net.parameters()).detach().cpu().numpy().tobytes())
        pairs = zip(net.parameters(), alone.parameters(), strict=True)
        distance = max(float((a.detach().cpu() - b.detach()).abs().max()) for a, b in pairs)
        found = gather([own, distance], self._group)
        if len({each[0] for each in found}) > 1:
            raise Failed("the replicas differ")
        if not all(each[1] < 1e-9 for each in found):
            raise Failed(f"the parameters are {distance:.1e} away from one process's")
        if held and held not in late[HELD_STEP]:
            raise Failed(f"the others waited for rank {held}, which was held back")
        how = f"rank {held} was held back and covered for" if held else "one rank, so none could be held back"
        return f"{how}; the replicas are identical, and within {distance:.0e} of one process"

    def speed(self) -> str:
        data = self._data(TIMED_WIDTH, WARM_UP + TIMED_STEPS, torch.float32)
        net = _network(TIMED_WIDTH, torch.float32).to(self._device)
        stock = DistributedDataParallel(net)
        shares = [[(x.chunk(self._size)[self._rank],)] for x in data.tensors[0].split(SHARE * self._size)]
        base = self._time(stock, iter(shares))
        with self._coded(_network(TIMED_WIDTH, torch.float32).to(self._device)) as model:
            own = self._time(model, CodedLoader(data, model.gradcode, SHARE * self._size).steps())
        megabytes = sum(parameter.nbytes for parameter in net.parameters()) / 1e6
        return (
            f"a healthy step with {megabytes:.0f} MB of gradient and almost no compute takes "
            f"{1000 * own:.1f} ms, and DDP's {1000 * base:.1f} ms"
        )

    @contextlib.contextmanager
    def _coded(self, net: nn.Module, **options: Any) -> Iterator[GradCodeDDP]:
        model = GradCodeDDP(
            net, redundancy="on_demand", transport=self._transport, timeout=TIMEOUT, **options
        )
        with contextlib.closing(model.gradcode):
            yield model

    def _time(self, model: nn.Module, steps: Iterator[Any]) -> float:
        seconds, since = [], time.perf_counter()
        for step in steps:
            _descend(model, step, self._device)
            if self._device.type == "cuda":
                torch.cuda.current_stream().synchronize()
            seconds.append(time.perf_counter() - since)
            since += seconds[-1]
        return median(seconds[WARM_UP:])

    def _data(self, width: int, steps: int, dtype: torch.dtype) -> TensorDataset:
        generator = torch.Generator().manual_seed(1)
        return TensorDataset(torch.randn(steps * SHARE * self._size, width, generator=generator, dtype=dtype))


def _network(width: int, dtype: torch.dtype) -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(*(part for _ in range(4) for part in (nn.Linear(width, width), nn.Tanh()))).to(dtype)


def _descend(model: nn.Module, passes: Iterable[Any], device: torch.device) -> None:
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    optimizer.zero_grad()
    for (x,) in passes:
        F.mse_loss(model(x := x.to(device)), x).backward()
    optimizer.step()


def _own_device(device_type: str | None) -> torch.device:
    if (device_type or ("cuda" if torch.cuda.is_available() else "cpu")) == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise ValueError("torch sees no GPU: check the driver, or pass --device cpu")
    return take_gpu()


def _versions(device: torch.device) -> str:
    parts = [
        f"torch_gradcode {__version__}",
        f"torch {torch.__version__}",
        f"Python {platform.python_version()}",
    ]
    if device.type == "cuda":
        parts += [f"CUDA {torch.version.cuda}", f"NCCL {'.'.join(map(str, torch.cuda.nccl.version()))}"]
    return ", ".join([*parts, platform.platform()])
