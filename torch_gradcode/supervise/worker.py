"""Runs the user's script in a supervised process."""

import atexit
import ctypes
import faulthandler
import fcntl
import gc
import importlib.util
import os
import runpy
import select
import signal
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from ..net import life as lives
from ..net.life import Event, Life, Memory, spans_launchers
from ..net.slots import Slot
from ..protocol.messages import GradCodeError
from .logs import Logs
from .preload import ImportRecorder, preload

EXIT_SECONDS = 20  # A failed process may hang in a destructor that waits for the others.
#: The supervisor sends these to a hung worker. Real-time signals queue up, so each thread can be sent one.
STAND_STILL, SHOW_STACKS = (getattr(signal, "SIGRTMIN", 0) + offset for offset in (6, 7))
RESTART_COUNT = "TORCHELASTIC_RESTART_COUNT"


def main(arguments: Sequence[str]) -> None:
    """The arguments are those of `Supervisor._start`."""
    descriptors, number, hung_after, without_rank_0, tether, gate, kind, script, *rest = arguments
    tie(int(tether))
    sys.argv = [script, *rest]

    def run_script() -> None:
        if kind == "module":
            runpy.run_module(script, run_name="__main__", alter_sys=True)
        else:
            sys.path[0] = os.path.dirname(os.path.realpath(script))
            runpy.run_path(script, run_name="__main__")

    memory = Memory(*(Slot(int(each)) for each in descriptors.split(",")))
    for slot in memory:
        os.set_inheritable(slot.descriptor, False)
    if not select.select([int(gate)], [], [], 0)[0]:  # This is a spare, which waits until the pipe closes.
        preload(memory.imports)
        os.read(int(gate), 1)
    os.close(int(gate))
    run(Life(memory, int(number), float(hung_after) or None, without_rank_0 == "1"), run_script)


def tie(tether: int) -> None:
    """Have the kernel kill this process group, even a frozen one, once the supervisor closes the pipe."""
    fcntl.fcntl(tether, fcntl.F_SETOWN, -os.getpgrp())
    fcntl.fcntl(tether, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(tether, fcntl.F_SETFL, os.O_ASYNC)
    if select.select([tether], [], [], 0)[0]:
        os.killpg(0, signal.SIGKILL)


def run(life: Life, script: Callable[[], object]) -> None:
    lives.current = life
    life.take_secret()
    faulthandler.register(SHOW_STACKS, life.memory.stacks.descriptor)
    library = ctypes.CDLL(None)
    library.signal(STAND_STILL, library.pause)  # A thread that takes this signal waits in its handler.
    _note_restarts(life, life.number)
    sys.meta_path.insert(0, ImportRecorder(life.memory.imports))
    try:
        _after_import("torch", lambda: _prepare(life))
        try:
            script()
        except SystemExit as leaving:
            if leaving.code:
                raise
        _close(None)
    except BaseException as failure:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(EXIT_SECONDS)
        if not isinstance(failure, SystemExit):
            _print(failure)
        _go_down(life)
        _close(failure)
        _go_down(life)  # Closing may have ended the job, and then no restart must follow.
        if isinstance(failure, SystemExit):
            raise
        sys.exit(128 + signal.SIGINT if isinstance(failure, KeyboardInterrupt) else 1)


def _prepare(life: Life) -> None:
    """It runs as soon as the script has imported torch."""
    from ..net.registry import join_running_job
    from . import collectives

    if life.is_first and spans_launchers():
        try:
            join_running_job(life)
        except GradCodeError as error:
            life.set_obstacle(str(error).rstrip("."))
            sys.exit(1)
        _note_restarts(life, 0 if life.is_first else 1)
    collectives.install(life)
    _after_import(collectives.CHECKPOINTS, collectives.install_for_checkpoints)
    gc.freeze()  # The search for untracked objects then passes over all that importing torch has made.
    atexit.register(gc.unfreeze)  # Or extension modules would report their objects as leaked.
    if not (life.is_first or _go_down(life)):
        sys.exit(1)
    if life.members and not life.is_first:
        from ..training.restart import reunion

        reunion.reunite(life)


def _note_restarts(life: Life, more: int) -> None:
    """Scripts and loggers tell from this variable of torchrun's that they go on with an earlier run."""
    os.environ[RESTART_COUNT] = str(int(os.environ.get(RESTART_COUNT, 0)) + more)
    if more:
        life.subscribe(Event.SET_UP_ENDED, Logs(life.memory.logs).put_back)


def _go_down(life: Life) -> bool:
    """Tell the job that this rank has no training state. Returns whether the job can go on all the same."""
    if life.token is None or life.obstacle is not None:
        return False
    from ..net.registry import DOWN, Registry

    try:
        registry = Registry(life)
        registry.mark(DOWN)
        reason = registry.ended()
    except GradCodeError:
        reason = "the launcher's store is gone"
    if reason is not None:
        life.set_obstacle(f"the job has ended: {reason}")
    return reason is None


def _close(failure: BaseException | None) -> None:
    """Close the job now. At exit no thread could be started, and no error would reach the supervisor."""
    if (collectives := sys.modules.get(f"{__package__}.collectives")) is not None:
        collectives.close(failure)


def _print(failure: BaseException) -> None:
    """Print the traceback as Python would, without the frames that ran the script."""
    frames = failure.__traceback__
    while (
        frames and frames.tb_next and frames.tb_frame.f_globals.get("__file__") in (__file__, runpy.__file__)
    ):
        frames = frames.tb_next
    sys.last_value = failure
    sys.excepthook(type(failure), failure.with_traceback(frames), frames)


def _after_import(name: str, call: Callable[[], None]) -> None:
    """Call once the script has imported that module. It may set variables first, so we must not import it."""
    if name in sys.modules:
        call()
        return

    class Finder:
        searching = False

        def find_spec(self, wanted: str, *_: object) -> ModuleSpec | None:
            if wanted != name or self.searching:
                return None
            self.searching = True
            try:
                spec: Any = importlib.util.find_spec(name)
            finally:
                self.searching = False
            load = spec.loader.exec_module

            def load_and_call(module: ModuleType) -> None:
                load(module)
                sys.meta_path.remove(finder)
                call()

            spec.loader.exec_module = load_and_call
            return spec

    sys.meta_path.insert(0, finder := Finder())


if __name__ == "__main__":
    main(sys.argv[1:])
