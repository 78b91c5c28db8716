"""The process that stands between torchrun and one worker."""

import argparse
import contextlib
import ctypes
import math
import os
import re
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..net.life import SECRET, SHORTEST_SECRET, Life, Memory, has_agent, spans_launchers
from . import preload
from .worker import SHOW_STACKS, STAND_STILL

TRIES = 5
FIRST_BACK_OFF, MAX_BACK_OFF = 0.5, 30.0  # Seconds before the second try. They double for each further one.
SETTLED_SECONDS = 30.0  # After so much training, a worker's earlier deaths are forgotten.
LEAVING_SECONDS = 5.0  # After SIGTERM, for a worker to finish the step that counts on it.
SPARE_SECONDS = 5.0  # After so much training, a spare process starts. Sooner, it would slow the start.
LOOK_SECONDS = 0.25  # Between two looks at the worker.
_ENDING = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")
_PR_SET_PDEATHSIG = 1
_EXTRA_SIGNALS = 8  # For threads that another signal wakes after they have been made to stand still.
_PASSED_ON = ("SIGUSR1", "SIGUSR2")


def main(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        "torchrun ... -m torch_gradcode.supervise",
        description="Run a training script, and restart a dead or hung worker while the others train on.",
    )
    parser.add_argument(
        "--tries",
        type=int,
        default=TRIES,
        help=f"restarts in a row after which a worker is given up (default {TRIES})",
    )
    parser.add_argument(
        "--hung-after",
        type=float,
        metavar="SECONDS",
        help="kill a worker that is silent, or holds up a pass, for so long (default: the state's timeout)",
    )
    parser.add_argument(
        "--without-rank-0",
        action="store_true",
        help="train on while rank 0 is away. The script must save and log where state.is_main is true",
    )
    parser.add_argument(
        "--no-spare",
        action="store_true",
        help="keep no spare process that has imported torch: restarts take longer, and memory is saved",
    )
    parser.add_argument("-m", "--module", action="store_true", help="the script is a module, as in python -m")
    parser.add_argument("script")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for the script")
    given = parser.parse_args(arguments)
    if sys.platform != "linux":
        parser.error("this needs Linux. Elsewhere, launch the script with torchrun alone.")
    if missing := [n for n in ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT") if n not in os.environ]:
        parser.error(f"{missing[0]} is not set. Launch this with torchrun, as in the usage above.")
    if given.tries < 0:
        parser.error(f"--tries {given.tries} is not valid: use 0 or more.")
    if given.hung_after is not None and not 1 <= given.hung_after < math.inf:
        parser.error(
            f"--hung-after {given.hung_after:g} is not valid: use 1 or more seconds, well above a pass's "
            f"time."
        )
    if len(os.environ.get(SECRET, "x" * SHORTEST_SECRET)) < SHORTEST_SECRET:
        parser.error(
            f"{SECRET} has under {SHORTEST_SECRET} characters. Make one with `openssl rand -hex 16`."
        )
    if not given.module and not os.path.exists(given.script):
        parser.error(
            f"there is no file {given.script!r}. Give the script's path, or -m with a module's name."
        )
    command = ["module" if given.module else "path", given.script, *given.arguments]
    backend = "static" if has_agent() else _rendezvous_backend()
    if os.environ["RANK"] == "0" and spans_launchers() and backend != "static":
        print(
            f"gradcode: with --rdzv-backend={backend}, torchrun restarts all workers when a host leaves or "
            "comes. To replace only that host, launch with --rdzv-backend=gradcode --rdzv-endpoint=HOSTS "
            "--rdzv-conf=rank=I.",
            file=sys.stderr,
        )
    first = Life(Memory.create(), 0, given.hung_after, given.without_rank_0)
    return Supervisor(command, first, given.tries, not given.no_spare).run()


class _Process(NamedTuple):
    """A worker, with the supervisor's ends of two pipes."""

    pid: int
    #: Closing this has the kernel kill the worker's process group.
    tether: int
    #: Closing this lets a spare run the script. Any other worker has none.
    gate: int | None

    def reap(self) -> int:
        """Kill the worker and all that it has started, and return its exit code."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        for descriptor in filter(None, (self.tether, self.gate)):
            os.close(descriptor)
        return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])


class Supervisor:
    def __init__(self, command: list[str], first: Life, tries: int, keeps_spare: bool) -> None:
        self._command = command
        self._keeps_spare = keeps_spare and tries > 0
        self._spare: _Process | None = None
        self._tries = tries
        self._rank = int(os.environ["RANK"])
        #: The running worker's process id.
        self._worker: int | None = None
        #: The signal that has asked this supervisor to end.
        self._ended_by: int | None = None
        self._life = first
        #: When a SIGTERM that was held back is passed on.
        self._terminate_at = math.inf

    @property
    def _is_rank_0(self) -> bool:
        """Whether its worker is rank 0, or a member of rank 0's replica."""
        return 0 in (self._rank, *self._life.members)

    def run(self) -> int:
        # Python writes a byte to this pipe for each signal, which ends a wait in `_await_signal`.
        self._wakeups, writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
        for name in (*_ENDING, *_PASSED_ON):
            signal.signal(signal.Signals[name], self._pass_on)
        signal.signal(signal.SIGCHLD, lambda *_: None)  # Only a signal with a handler gets that byte.
        if "TORCHELASTIC_RUN_ID" in os.environ:
            # A torchrun that is killed takes the store with it, and would leave this process behind.
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))
        self._store = _host_store() if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True" else None
        life, tries = self._life, 0
        while (code := self._live(life)) and self._ended_by is None:
            how = f"was killed by {_signal_name(-code)}" if code < 0 else f"exited with code {code}"
            if (obstacle := life.obstacle) is not None:
                self._say(f"{how}. It is not restarted, as {obstacle}.")
                if not life.without_rank_0:
                    self._end_job(life, f"rank 0 could not be restarted, as {obstacle}")
                break
            if (since := life.training_since) is not None and time.time() > since + SETTLED_SECONDS:
                tries = 0
            if tries == self._tries:
                self._say(f"{how}, and is given up after {tries} restarts in a row.")
                code = self._resign(life, code)
                break
            pause = min(MAX_BACK_OFF, FIRST_BACK_OFF * 2 ** (tries - 1)) if tries else 0.0
            tries += 1
            self._say(f"{how}. Restart {tries} of {self._tries} follows{f' in {pause:g} s' * bool(pause)}.")
            if not self._sleep(pause):
                break
            life = self._life = life.successor()
        if self._spare is not None:
            self._spare.reap()
        if self._ended_by == signal.SIGINT:
            self._end_job(life, "it was interrupted on the first host")
        return 128 - code if code < 0 else code

    def _live(self, life: Life) -> int:
        """Run one process to its end, and end all that it started."""
        process = self._wake_spare() or self._spawn(life, is_spare=False)
        self._worker = process.pid
        if self._ended_by is not None:
            self._signal(self._ended_by)
        self._watch(life, process.pid)
        self._worker = None
        return process.reap()

    def _wake_spare(self) -> _Process | None:
        spare, self._spare = self._spare, None
        if spare is None or spare.gate is None:
            return None
        if _has_ended(spare.pid) or _is_stopped(spare.pid):
            spare.reap()
            return None
        os.close(spare.gate)
        return spare._replace(gate=None)

    def _watch(self, life: Life, worker: int) -> None:
        """Return once the worker has ended, or hangs.

        The worker is not reaped here, so that no other process can get its group's id before the kill.
        """
        heartbeat, silent, stopped = None, 0.0, 0.0
        while not _has_ended(worker):
            if self._wants_spare(life):
                self._spare = self._spawn(life.successor(), is_spare=True)
            if not self._await_signal(LOOK_SECONDS):
                # Unlike a clock, a count of looks leaves out any time in which the whole host stood still.
                silent += LOOK_SECONDS
                stopped = stopped + LOOK_SECONDS if _is_stopped(worker) else 0.0
            if heartbeat != (heartbeat := life.heartbeat):
                silent = 0.0
            limit = life.longest_silence
            if life.hung_after is not None and stopped > life.hung_after:
                limit = life.hung_after  # A new process may compile for longer, but not stand still.
            how = f"has answered nothing for {limit:g} s" if silent > limit else life.reason_to_end
            if self._ended_by is None and how and life.obstacle is None:
                self._say(f"on {socket.gethostname()} {how}, and is killed.\n{_stacks(life, worker)}")
                return
            if self._terminate_at < math.inf and (how or time.monotonic() >= self._terminate_at):
                self._terminate_at = math.inf
                self._signal(signal.SIGTERM)

    def _wants_spare(self, life: Life) -> bool:
        if not self._keeps_spare or self._spare is not None or self._ended_by is not None:
            return False
        has_trained = time.time() > (life.training_since or math.inf) + SPARE_SECONDS
        return has_trained and life.obstacle is None and preload.is_possible(life.memory.imports)

    def _spawn(self, life: Life, is_spare: bool) -> _Process:
        (tether, own_tether), (gate, own_gate) = os.pipe(), os.pipe()
        if not is_spare:
            os.close(own_gate)  # The worker then runs the script at once.
        pid = self._start(life, tether, gate)
        os.close(tether)
        os.close(gate)
        return _Process(pid, own_tether, own_gate if is_spare else None)

    def _start(self, life: Life, tether: int, gate: int) -> int:
        """Start a worker as the leader of a new process group, and return its process id."""
        descriptors = [slot.descriptor for slot in life.memory]
        for descriptor in (tether, gate, *descriptors):
            os.set_inheritable(descriptor, True)
        own = [
            f"{__package__}.worker",
            ",".join(map(str, descriptors)),
            str(life.number),
            str(life.hung_after or 0),
            str(int(life.without_rank_0)),
            str(tether),
            str(gate),
        ]
        options = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
        command = [sys.executable, *options, "-u", "-m", *own, *self._command]
        return os.posix_spawn(sys.executable, command, os.environ, setpgroup=0)

    def _end_job(self, life: Life, reason: str) -> None:
        """On the first host, tell the others that the job is over. They would wait for a new first host."""
        if self._rank == 0 and has_agent() and life.token is not None:
            from ..net.registry import Registry

            life.take_secret()
            Registry(life).end(reason)

    def _resign(self, life: Life, code: int) -> int:
        """Tell the job that this rank is given up, wait for the job's end, and return the code to exit with.

        If this supervisor failed any sooner, torchrun would end the host's other workers too.
        """
        from ..net.registry import FINISHED, GONE, UP, Registry
        from ..protocol.messages import GradCodeError

        with contextlib.suppress(GradCodeError):
            life.take_secret()
            registry = Registry(life)
            registry.mark(GONE)
            if self._is_rank_0 and not life.without_rank_0:
                registry.end("rank 0 kept dying, and was given up")
                return code
            # Once all its workers have ended, torchrun waits only five minutes for the other hosts.
            while UP in registry.statuses() and not registry.ended() and self._sleep(1.0):
                pass
            if registry.ended() == FINISHED:
                return 0
        return code

    def _sleep(self, seconds: float) -> bool:
        """False if a signal has ended the job."""
        deadline = time.monotonic() + seconds
        while self._ended_by is None and (left := deadline - time.monotonic()) > 0:
            self._await_signal(left)
        return self._ended_by is None

    def _await_signal(self, seconds: float) -> bool:
        """False if none came in that time."""
        return bool(select.select([self._wakeups], [], [], seconds)[0] and os.read(self._wakeups, 4096))

    def _pass_on(self, number: int, _: object) -> None:
        if signal.Signals(number).name in _ENDING:
            first, self._ended_by, life = self._ended_by is None, number, self._life
            job_may_go_on = not self._is_rank_0 and life.training_since and not life.obstacle
            if first and number == signal.SIGTERM and job_may_go_on:
                life.ask_to_leave()
                self._terminate_at = time.monotonic() + LEAVING_SECONDS
            else:
                self._signal(number)
            self._signal(signal.SIGCONT)  # A frozen worker must end too.
        elif self._worker is not None:
            os.kill(self._worker, number)

    def _signal(self, number: int) -> None:
        if self._worker is not None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._worker, number)

    def _say(self, text: str) -> None:
        print(f"gradcode: the worker of rank {self._rank} {text}", file=sys.stderr, flush=True)


def _has_ended(process: int) -> bool:
    return os.waitid(os.P_PID, process, os.WEXITED | os.WNOWAIT | os.WNOHANG) is not None


def _is_stopped(worker: int) -> bool:
    found = os.waitid(os.P_PID, worker, os.WEXITED | os.WSTOPPED | os.WNOWAIT | os.WNOHANG)
    return found is not None and found.si_code == os.CLD_STOPPED


def _stacks(life: Life, worker: int) -> str:
    """The stacks of the worker and of its children, since a hang in loading lies in a DataLoader's process.

    A stopped process must be woken for that. Each of its threads first takes a signal whose handler never
    returns, or it could run on into a collective, or act on timeouts that passed while it stood still.
    """
    children = [child for path in Path(f"/proc/{worker}/task").glob("*/children") for child in _words(path)]
    found, file = [], life.memory.stacks.descriptor
    for process in [worker, *map(int, children[:8])]:
        with contextlib.suppress(OSError):
            os.ftruncate(file, 0)
            os.lseek(file, 0, os.SEEK_SET)
            for _ in range(len(os.listdir(f"/proc/{process}/task")) + _EXTRA_SIGNALS):
                os.kill(process, STAND_STILL)
            os.kill(process, SHOW_STACKS)
            os.kill(process, signal.SIGCONT)
            text, deadline = b"", time.monotonic() + (2.0 if process == worker else 0.2)
            while (text != (text := os.pread(file, 1 << 20, 0)) or not text) and time.monotonic() < deadline:
                time.sleep(0.03)
            whose = "Its" if process == worker else f"Its child {process} has these"
            found += [f"{whose} threads:\n{text.decode(errors='replace')}"] * bool(text)
    return "\n".join(found).rstrip() or "It could not show its threads."


def _words(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace").replace("\0", " ").split()
    return []


def _rendezvous_backend() -> str:
    """torchrun does not tell its workers which rendezvous it uses, so this reads its command line."""
    own = " ".join(_words(Path(f"/proc/{os.getppid()}/cmdline"))).partition(str(__package__))[0]
    given = re.search(r"--rdzv[-_]backend[= ](\S+)", own)
    return given[1] if given else os.environ.get("PET_RDZV_BACKEND", "static")


def _signal_name(number: int) -> str:
    try:
        return signal.Signals(number).name
    except ValueError:
        return f"signal {number}"


def _host_store() -> object:
    """Keep the job's store in rank 0's supervisor. Left to rank 0's worker, it would die with that."""
    store = None
    if os.environ["RANK"] == "0":
        from torch.distributed import TCPStore

        host, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
        store = TCPStore(host, port, is_master=True, wait_for_workers=False)
    os.environ["TORCHELASTIC_USE_AGENT_STORE"] = "True"
    return store
