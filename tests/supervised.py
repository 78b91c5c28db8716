"""Supervised ranks for tests. The real supervisors, but they fork their workers to save the imports."""

import contextlib
import ctypes
import faulthandler
import itertools
import json
import os
import pickle
import signal
import socket
import sys
import tempfile
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import timedelta
from multiprocessing.connection import wait
from pathlib import Path
from unittest import mock

import cloudpickle
import patience
import ranks
import torch
import torch.distributed as dist
from torch.distributed.elastic.rendezvous import RendezvousParameters

from torch_gradcode.net import life as lives
from torch_gradcode.protocol.watchdog import Watchdog
from torch_gradcode.supervise import rendezvous, supervisor, worker

SECRET = {"GRADCODE_SECRET": "correct horse battery staple"}


@dataclass
class Outcome:
    #: For each rank: its supervisor's exit code, its last process's value, and how many processes it had.
    codes: list
    values: list
    lives: list
    output: str
    signals: set

    def succeeded(self):
        assert not any(self.codes), self.output
        return self.values


def life():
    """How many processes this rank has had before, counting one for each earlier host."""
    return lives.current.number + lives.current.host_number(int(os.environ["RANK"]))


def once(signals, name):
    """True the first time in the job. The signal then shows that the fault fired."""
    try:
        (signals.folder / f"signal-{name}").touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def lose_host(supervisors, signals, rank):
    """With its processes, and all that its supervisor held."""
    supervisors[rank].kill()
    supervisors[rank].join()


def _is_at_work(pid):
    """Whether a thread of that process or of its children runs, or waits for a core or a disk."""
    with contextlib.suppress(OSError):  # A thread has just ended, which is work too.
        for task in Path(f"/proc/{pid}/task").iterdir():
            state = (task / "stat").read_text().rpartition(") ")[2][0]
            if state in "RD" and int(task.name) != threading.get_native_id():
                return True
            if any(map(_is_at_work, (task / "children").read_text().split())):
                return True
        return False
    return True


class _IdleClock:
    """A worker's watchdog goes by this under `hung_after`, so that a busy machine makes no worker hang."""

    seconds = 0.0

    @classmethod
    def install(cls):
        def by_this_clock(method):
            return lambda *arguments: method(*arguments[:-1], cls.seconds)

        Watchdog.has_lasted, Watchdog.holds_up = map(by_this_clock, (Watchdog.has_lasted, Watchdog.holds_up))
        threading.Thread(target=cls._run, daemon=True).start()

    @classmethod
    def _run(cls, tick=0.1):
        while True:
            time.sleep(tick)
            cls.seconds += tick * (not _is_at_work(os.getpid()))


def dawdle(seconds):
    """Do nothing until so much time has passed for this worker's watchdog. It needs `hung_after`."""
    end = _IdleClock.seconds + seconds
    while _IdleClock.seconds < end:
        time.sleep(0.1)


def _close_other_end(pipe):
    """A spawned worker never has it."""
    name = os.readlink(f"/proc/self/fd/{pipe}")
    for descriptor in set(map(int, os.listdir("/proc/self/fd"))) - {pipe}:
        with contextlib.suppress(FileNotFoundError):
            if os.readlink(f"/proc/self/fd/{descriptor}") == name:
                os.close(descriptor)


class _Forking(supervisor.Supervisor):
    def __init__(self, tries, flags, script):
        super().__init__([], lives.Life(lives.Memory.create(), 0, **flags), tries, keeps_spare=False)
        self._script = script

    def _await_signal(self, seconds):
        """Under `hung_after`, a look at a worker that waits for a core does not count as its silence."""
        return super()._await_signal(seconds) or bool(self._life.hung_after and _is_at_work(self._worker))

    def _start(self, life, tether, gate):
        if pid := os.fork():
            with contextlib.suppress(OSError):
                os.setpgid(pid, pid)
            return pid
        code = 1
        try:
            os.setpgid(0, 0)
            signal.set_wakeup_fd(-1)
            for number in (signal.SIGTERM, signal.SIGCHLD):
                signal.signal(number, signal.SIG_DFL)
            _close_other_end(tether)
            worker.tie(tether)
            faulthandler.enable()
            faulthandler.register(signal.SIGUSR1)
            worker.run(life, self._script)
            code = 0
        except SystemExit as leaving:
            code = leaving.code
        except BaseException:
            traceback.print_exc()
        finally:
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(code)


def _start_agent(rank, world_size, port, host, folder):
    """torchrun's part under --rdzv-backend=gradcode, in a process that ends with this one."""
    reader, writer = os.pipe()
    if not (pid := os.fork()):
        try:
            ctypes.CDLL(None).prctl(1, signal.SIGKILL)
            endpoints = ",".join(f"127.0.0.{each + 1}:{port}" for each in range(max(host, 1)))
            own = {"local_addr": f"127.0.0.{host + 1}", "rank": rank}
            parameters = RendezvousParameters("gradcode", endpoints, "none", world_size, world_size, **own)
            first = (handler := rendezvous.Rendezvous(parameters)).next_rendezvous().bootstrap_store_info
            found = {"MASTER_ADDR": first.master_addr, "MASTER_PORT": str(first.master_port)}
            found |= {lives.AGENT: os.environ[lives.AGENT], "TORCHELASTIC_RUN_ID": handler.get_run_id()}
            os.write(writer, json.dumps(found).encode())
            time.sleep(1e6)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)
    os.close(writer)
    Path(f"{folder}/agent-{rank}").write_text(str(pid))
    os.environ.update(json.loads(os.read(reader, 4096)))


def _supervise(job, rank, world_size, folder, port, tries, backend, prepare, network, flags, host, variables):
    signals = ranks.Signals(folder)
    ranks.write_output_to(f"{folder}/log")
    ranks.overlook_a_slow_start()
    os.environ.update(GLOO_SOCKET_IFNAME="lo", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(world_size))
    os.environ.update(variables, TORCHELASTIC_USE_AGENT_STORE="True")
    if network is not None:
        network.enter(rank)
    if host is not None:
        _start_agent(rank, world_size, port, host, folder)
    supervisor.FIRST_BACK_OFF, supervisor.MAX_BACK_OFF = 0.02, 0.1

    def script():
        Path(f"{folder}/pid-{rank}").write_text(str(os.getpid()))
        patience.install(folder)
        if flags["hung_after"]:
            _IdleClock.install()
        signals.set(f"life-{rank}-{life()}")
        torch.set_num_threads(1)
        if prepare:
            prepare(rank, signals)
        if backend:
            dist.init_process_group(backend, timeout=timedelta(seconds=ranks.LIMIT))
        value = pickle.loads(job)(rank, signals)
        # The process may be ended at any moment, so the file appears only when it is whole.
        (draft := Path(f"{folder}/unfinished-result-{rank}")).write_bytes(cloudpickle.dumps(value))
        draft.replace(f"{folder}/result-{rank}")

    sys.exit(_Forking(tries, flags, script).run())


def _open_store(network):
    """With a `network`, rank r is on its host r, and this moves the calling thread to the first."""
    address = "127.0.0.1" if network is None else network.address(0)
    if network is not None:
        network.enter(0)
    listener = socket.create_server((address, 0))
    return dist.TCPStore(
        address, listener.getsockname()[1], is_master=True, master_listen_fd=listener.detach()
    )


def launch(
    job,
    world_size=3,
    tries=5,
    backend="gloo",
    start=None,
    prepare=None,
    limit=0,
    network=None,
    hung_after=None,
    variables=(),
    direct=None,
    agents=False,
    without_rank_0=False,
):
    """Run `job(rank, signals)` as the script. Like torchrun, keep the store, and end all if one fails.

    Meanwhile `direct(supervisors, new_host, signals)` may change the list of those whose exit codes count.
    With `agents`, each host keeps a table and a store of its own, as under --rdzv-backend=gradcode.
    """
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        with ThreadPoolExecutor(1) as thread, mock.patch.dict(os.environ):
            store = thread.submit(_open_store, network).result()
        port, hosts = store.port, itertools.count()
        if agents:
            variables = {**SECRET, **dict(variables)}
            with socket.create_server(("127.0.0.1", 0)) as probe:
                port = probe.getsockname()[1]
        pickled = ranks.pickle_job(job)

        def new_host(rank, variables=variables):
            arguments = (
                pickled,
                rank,
                world_size,
                folder,
                port,
                tries,
                backend,
                prepare,
                network,
                {"hung_after": hung_after, "without_rank_0": without_rank_0},
                next(hosts) if agents else None,
            )
            stack.callback((process := (start or ranks.start)(_supervise, (*arguments, variables))).kill)
            return process

        processes = list(map(new_host, range(world_size)))
        if direct is not None:
            try:
                direct(processes, new_host, ranks.Signals(folder))
            except AssertionError as error:
                raise AssertionError(f"{error}\n{Path(folder, 'log').read_text()}") from error
        deadline = time.monotonic() + 1.2 * ranks.LIMIT + limit
        while running := [process for process in processes if process.is_alive()]:
            if any(process.exitcode for process in processes):
                for process in running:
                    process.terminate()
            if not wait([process.sentinel for process in running], max(0, deadline - time.monotonic())):
                for process in running:
                    os.kill(process.pid, signal.SIGUSR1)
                    time.sleep(0.2)
                raise AssertionError(f"the ranks hung:\n{Path(folder, 'log').read_text()}")
        del store
        names = {path.name.removeprefix("signal-") for path in Path(folder).glob("signal-*")}
        results = [Path(folder, f"result-{rank}") for rank in range(world_size)]
        return Outcome(
            [process.exitcode for process in processes],
            [pickle.loads(path.read_bytes()) if path.exists() else None for path in results],
            [sum(name.startswith(f"life-{rank}-") for name in names) for rank in range(world_size)],
            Path(folder, "log").read_text(),
            names,
        )
