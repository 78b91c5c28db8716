"""How long test ranks wait for each other, in terms that a busy machine cannot change.

| A test wants | It uses |
|---|---|
| Late ranks to be just those that it holds | `grace=GRACE`, with `signals.wait` or `signals.freeze` |
| A rank to be as slow as the others will let it be | `overstay()` |
| Other processes to get as far as they can | `idle(seconds)` |
| Only the worker that it hangs to count as hung | `supervised.launch(hung_after=...)`, and its `dawdle` |

Time counts here only while the job is *idle*: no thread of it computes, or waits for a core to do so.
A thread that spins, as in torch's NCCL backend, is never idle.
"""

import contextlib
import math
import os
import threading
import time
from pathlib import Path

import psutil

from torch_gradcode.protocol.step.rounds import OpenStep

#: No healthy rank takes this long. But nobody sits it out: it ends as soon as all the ranks that it waits for
#: are held, or once the job has been idle for `_IDLE_GRACE`.
GRACE = 7.5
_IDLE_GRACE = 0.4
_LOOK = 0.02  # Seconds between two looks at the processes.

#: Where the ranks of this process's job leave their notes. None outside a job.
_folder = None


def install(folder):
    """In each new process of a rank."""
    global _folder
    _folder = Path(folder)
    _note("held").unlink(missing_ok=True)
    OpenStep.wake_at, OpenStep.add = _wake_at, _add


@contextlib.contextmanager
def held(paths):
    """This rank stands still until all these files exist. A thread of the test's own does not hold it."""
    thread = threading.current_thread()
    is_rank = _folder is not None and _pid(os.environ["RANK"]) == os.getpid()
    if not is_rank or not (thread is threading.main_thread() or thread.name.startswith("Dummy")):
        yield
        return
    draft = _note("draft")
    draft.write_text("\n".join(map(str, paths)))
    draft.replace(_note("held"))
    try:
        yield
    finally:
        _note("held").unlink(missing_ok=True)


def idle(seconds, unless=lambda: False, job=()):
    """Return once the job has been idle for so long: this process, the ranks, `job`, and their children."""
    watch = _Watch(job)
    while not unless() and watch.seconds() < seconds:
        time.sleep(_LOOK / 2)


def overstay(seconds=0.3):
    """Hold this rank until rank 0 waits for it alone, with no grace left to run out.

    If the others are stuck elsewhere, as in a collective, or train on without it, `idle(seconds)` ends that.
    """
    with held([awaited := _note("awaited")]):
        idle(seconds, unless=awaited.exists)


def _note(kind, rank=None):
    return _folder / f"{kind}-{os.environ['RANK'] if rank is None else rank}"


def _pid(rank):
    with contextlib.suppress(OSError, ValueError):
        return int(_note("pid", rank).read_text())


def _is_held(rank):
    with contextlib.suppress(FileNotFoundError):
        return not all(map(os.path.exists, _note("held", rank).read_text().splitlines()))
    try:
        return psutil.Process(_pid(rank)).status() in (psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return True


class _Watch:
    """Adds up the seconds for which this process, the ranks, `others` and their children have been idle."""

    def __init__(self, others=()):
        self._others, self._pids, self._sleeps = others, set(), {}
        self._looked, self._looks, self._seconds = time.monotonic(), 0, 0.0

    def seconds(self):
        if time.monotonic() >= self._looked + _LOOK:
            if not self._looks % 10:
                self._find_processes()
            before, self._sleeps = self._sleeps, dict(self._runnable())
            # A thread that has slept since the last look only polls.
            is_busy = any(before.get(thread) == count for thread, count in self._sleeps.items())
            self._seconds += _LOOK * (self._looks > 0 and not is_busy)
            self._looked, self._looks = time.monotonic(), self._looks + 1
        return self._seconds

    def _find_processes(self):
        ranks = [_pid(path.name.removeprefix("pid-")) for path in _folder.glob("pid-*")] if _folder else []
        parents = {os.getpid(), *self._others, *ranks} - {None}
        everyone = psutil.process_iter(["ppid"])
        self._pids = parents | {each.pid for each in everyone if each.info["ppid"] in parents}

    def _runnable(self):
        """The threads that run or wait for a core, each with how often it has slept."""
        for pid in self._pids:
            with contextlib.suppress(OSError):
                for thread in os.listdir(f"/proc/{pid}/task"):
                    status = Path(f"/proc/{pid}/task/{thread}/status").read_text()
                    if "State:\tR" in status:
                        yield thread, status.partition("\nvoluntary_ctxt_switches:")[2].split()[0]


def _wake_at(step, now, original=OpenStep.wake_at):
    """Rank 0 calls this whenever it leaves the open step undecided."""
    if (deadline := original(step, now)) == math.inf:
        if len(awaited := step.blockers()) == 1:
            _note("awaited", *awaited).touch()
        return deadline
    if step.policy.grace != GRACE:
        return deadline
    current = next(each for each in step.rounds if each.deadline == deadline)
    watch = vars(current).setdefault("watch", _Watch())
    if all(map(_is_held, filter(step.roster.able, current.pending))) or watch.seconds() >= _IDLE_GRACE:
        current.deadline = now
        return now
    return min(deadline, now + _LOOK / 2)


def _add(step, rank, *arguments, original=OpenStep.add):
    _note("awaited", rank).unlink(missing_ok=True)
    original(step, rank, *arguments)
