"""Real ranks for tests, forked from one process that has imported torch."""

import contextlib
import faulthandler
import importlib
import io
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import time
import traceback
from dataclasses import dataclass
from datetime import timedelta
from multiprocessing import forkserver
from multiprocessing.connection import wait
from pathlib import Path
from types import ModuleType
from unittest import mock

import cloudpickle
import patience
import psutil
import torch
import torch.distributed as dist

from torch_gradcode.protocol.allreduce import leader

LIMIT = float(os.environ.get("TEST_HANG_SECONDS", 180))  # Only a hang gets near it.
# Or each client of a TCPStore would wait for DNS to name its address.
os.environ["RES_OPTIONS"] = "attempts:0"


class ForkServer:
    """A process that imports `modules` once, on first use, and forks ranks."""

    def __init__(self, *modules):
        self._server = forkserver.ForkServer()
        self._server.set_forkserver_preload(list(modules))

    def start(self, target, arguments, variables=()):
        """`variables` are for the server's environment."""
        with mock.patch.dict(
            os.environ, variables, PYTHONPATH=os.pathsep.join(sys.path), OPENBLAS_NUM_THREADS="1"
        ):
            self._server.ensure_running()
        process = multiprocessing.get_context("forkserver").Process(target=target, args=arguments)
        # multiprocessing itself knows only one server.
        with mock.patch.object(forkserver, "connect_to_new_process", self._server.connect_to_new_process):
            process.start()
        return process


_server = ForkServer("warm")
start = _server.start
#: For `launch(start=)`, in tests that are marked `libraries`.
start_with_libraries = ForkServer("warm_libraries").start


class Signals:
    """Named flags that order events across ranks. They are files, so a killed rank breaks nothing."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def set(self, name):
        (self.folder / f"signal-{name}").touch()

    def is_set(self, name):
        return os.access(f"{self.folder}/signal-{name}", os.F_OK)

    def wait(self, *names):
        with patience.held([self.folder / f"signal-{name}" for name in names]):
            until(lambda: all(map(self.is_set, names)), names)

    def pid(self, rank):
        return int((self.folder / f"pid-{rank}").read_text())

    def freeze(self, rank):
        """SIGSTOP a rank of this test, which may be the caller."""
        if rank == dist.get_rank():
            # Sent to the process, it would let the calling thread run on until another had taken it.
            signal.raise_signal(signal.SIGSTOP)
        else:
            os.kill(self.pid(rank), signal.SIGSTOP)
            self.wait_frozen(rank)

    def wait_frozen(self, rank):
        until(lambda: psutil.Process(self.pid(rank)).status() == psutil.STATUS_STOPPED, f"rank {rank} frozen")

    def thaw(self, rank):
        self.wait_frozen(rank)
        os.kill(self.pid(rank), signal.SIGCONT)

    def meet(self, name, ranks=None):
        """A barrier that is no collective."""
        self.set(f"{name}-{dist.get_rank()}")
        self.wait(*(f"{name}-{rank}" for rank in ranks or range(dist.get_world_size())))

    def die(self):
        os.kill(os.getpid(), signal.SIGKILL)


def until(condition, what):
    began = time.monotonic()
    while not condition():
        if (waited := time.monotonic() - began) > LIMIT:
            raise TimeoutError(f"never happened: {what}")
        # Less and less often, as each look takes a core from the ranks that work.
        time.sleep(min(0.003 + waited / 20, 0.02))


@dataclass
class Ended:
    """How a rank ended. `error` is its exception as "Type: message"."""

    exit_code: int
    value: object = None
    error: str | None = None
    output: str = ""


class _JobPickler(cloudpickle.Pickler):
    """A job that names `torch` and `ops` drags in `torch.ops`, a kind of module that cloudpickle refuses."""

    def reducer_override(self, value):
        if isinstance(value, ModuleType) and type(value) is not ModuleType:
            return importlib.import_module, (value.__name__,)
        return super().reducer_override(value)


def pickle_job(job):
    # Test modules cannot be imported by name, so their functions travel by value.
    for name, module in list(sys.modules.items()):
        if name.startswith("tests.") and getattr(module, "__file__", None):
            cloudpickle.register_pickle_by_value(module)
    file = io.BytesIO()
    _JobPickler(file).dump(job)
    return file.getvalue()


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def write_output_to(path):
    log = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1)
    os.dup2(log, 2)


def overlook_a_slow_start():
    """Or a busy machine would decide in which step a rank returns to the all-reduce."""
    leader.QUICK_REGROUP = 5.0


def _rank_main(job, rank, world_size, folder, group_timeout, backend, prepare):
    signals = Signals(folder)
    write_output_to(f"{folder}/log-{rank}")
    faulthandler.register(signal.SIGUSR1)
    Path(f"{folder}/pid-{rank}").write_text(str(os.getpid()))
    os.environ.update(
        GLOO_SOCKET_IFNAME="lo", RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(world_size)
    )
    torch.set_num_threads(1)
    # Or a DataLoader would inherit this process's way of starting, and its workers import torch again.
    multiprocessing.set_start_method("fork", force=True)
    overlook_a_slow_start()
    patience.install(folder)
    value = error = None
    try:
        if prepare:
            prepare(rank, signals)
        if group_timeout is not None:
            store, timeout = f"file://{folder}/store", timedelta(seconds=group_timeout)
            dist.init_process_group(backend, store, timeout, world_size, rank)
            signals.meet("connected")  # Gloo fails if a rank ends while another still connects.
        value = pickle.loads(job)(rank, signals)
    except BaseException as raised:
        traceback.print_exc()
        error, sys.last_value = f"{type(raised).__name__}: {raised}", raised
    with open(f"{folder}/result-{rank}", "wb") as file:
        cloudpickle.dump((value, error), file)
    signals.set(f"ended-{rank}")
    sys.exit(error is not None)


def launch(
    job,
    world_size=7,
    group_timeout=LIMIT,
    fail_fast=False,
    limit=0,
    backend="gloo",
    start=start,
    prepare=None,
):
    """Run `job(rank, signals)` on each rank, in a default group unless `group_timeout` is None.

    `limit` is extra seconds for a long job. `start` makes a process, and `prepare(rank, signals)` runs
    in it before the group forms.
    """
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        pickled, processes = pickle_job(job), []
        for rank in range(world_size):
            arguments = (pickled, rank, world_size, folder, group_timeout, backend, prepare)
            processes.append(start(_rank_main, arguments))
            stack.callback(processes[-1].kill)
        deadline = time.monotonic() + 1.2 * LIMIT + limit
        while running := [process for process in processes if process.is_alive()]:
            failed = fail_fast and any(process.exitcode for process in processes)
            if failed or not wait([p.sentinel for p in running], max(0, deadline - time.monotonic())):
                for process in running:
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(process.pid, signal.SIGUSR1)
                wait([process.sentinel for process in running], 0.5)
                logs = "".join(f"\n--- rank {r}\n{_log(folder, r)}" for r in range(world_size))
                raise AssertionError(f"{'a rank failed' if failed else 'the ranks hung'}:{logs}")
        ended = []
        for rank, process in enumerate(processes):
            path = Path(folder, f"result-{rank}")
            value, error = pickle.loads(path.read_bytes()) if path.exists() else (None, None)
            ended.append(Ended(process.exitcode, value, error, _log(folder, rank)))
        return ended


def run(job, world_size=7, **options):
    """The values of ranks that must all succeed."""
    return values(launch(job, world_size, fail_fast=True, **options))


def values(ended):
    assert all(each.exit_code == 0 for each in ended), "\n".join(each.output for each in ended)
    return [each.value for each in ended]


def _log(folder, rank):
    path = Path(folder, f"log-{rank}")
    return path.read_text() if path.exists() else ""
