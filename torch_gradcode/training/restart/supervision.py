"""A job's dealings with its supervisor: whether a death can be mended, hangs, leaving, and the end."""

import contextlib
import itertools
import logging
import math
import signal
import threading
import time
from typing import Protocol

import torch.distributed as dist

from ...exchange.connection import Connection
from ...exchange.stopwatch import Stopwatch
from ...net import life as lives
from ...net.life import Event, Life
from ...net.registry import FINISHED, GONE, UP, Registry
from ...protocol.messages import CLOSING, Answer, Call, GradCodeError, Stop
from ...protocol.script import CannotResume, Script
from ...torch_internals import restarts
from ...torch_internals.operations import Counter, is_compiling
from ..model.tracking import Tracked
from .mirror import Mirror

logger = logging.getLogger("torch_gradcode")

BEAT_SECONDS = 0.25
_UNTRACKED = "the script has not called state.track(optimizer, ...), so no rank could give another its state"
_NO_LOADER = "the script takes no batches from state.steps or a CodedLoader, whose place a new process needs"
_NO_LOOP = "its script ended without coming to the job's loop. Make the same loaders and loops on each start"
_LOCKSTEP = "the passes talk to other ranks, and a new process cannot join a collective that has begun"
_SEVERAL_JOBS = "the script hooks more than one model, or one on only some of the ranks"


class Loops(Protocol):
    """The hooked model, as far as the supervisor needs it."""

    @property
    def pass_in_hand(self) -> object: ...

    @property
    def in_step_loop(self) -> bool: ...

    def close(self, failure: BaseException | None) -> None: ...


def life_for(group: dist.ProcessGroup) -> Life | None:
    """This process's link to its supervisor, if it has one and a job on `group` can be supervised."""
    life = lives.current
    if life is None or (active is None and group.size() == dist.get_world_size()):
        return life
    if not life.is_first and (active is None or active.last_answer is None):
        raise GradCodeError(f"A restarted worker cannot return, as {_SEVERAL_JOBS}.")
    if active is None:
        life.set_obstacle(_SEVERAL_JOBS)
    else:
        active.obstruct(_SEVERAL_JOBS)
    return None


class Supervision:
    def __init__(
        self,
        life: Life,
        registry: Registry,
        connection: Connection,
        mirror: Mirror,
        script: Script,
        tracked: Tracked,
        stopwatch: Stopwatch,
        timeout: float,
        loops: Loops,
    ) -> None:
        global active
        active = self
        self._participant = participant = connection.participant
        self.registry, self.connection, self.attendance = registry, connection, participant.attendance
        self.mirror, self.script, self.loops = mirror, script, loops
        self._tracked, self._stopwatch, self._timeout = tracked, stopwatch, timeout
        #: Once the job is closed: who was there at its end.
        self.last_answer: Answer | None = None
        self._life = life
        #: Why no worker could be restarted now, as the supervisor was last told, and a cause that will last.
        self._obstacle = life.obstacle
        self._fixed_obstacle = restarts.obstacle()
        #: The obstacles that have been warned of.
        self._said: set[str] = set()
        #: Whether the supervisor knows that training has begun, and that the first task has ended.
        self._trains = self._is_warm = False
        #: False once rank 0 has waited for other ranks after an update.
        self._may_lead = True
        #: The counter of the process's collectives, and its count as the step in hand began.
        self._collectives, self._operations = Counter(life.members), 0
        script.set_leading(self._obstacle is None)
        life.subscribe(Event.SET_UP_ENDED, lambda: self.registry.mark(UP))
        #: Whether this process may leave between two steps, which it may unless the script handles SIGTERM
        #: itself. None until the host is being taken away.
        self._may_exit: bool | None = None
        mirror.flush()  # Before any step: the host may be lost at once.
        self._hung_after = life.hung_after or timeout
        life.allow_silence(max(self._hung_after, timeout))  # The first task may take long to compile.
        threading.Thread(target=self._watch, name="gradcode-watchdog", daemon=True).start()

    def is_part_of_pass(self, barrier: bool) -> bool:
        """Whether a collective called now belongs to a pass. In the plain loop, all reach a barrier."""
        return self.loops.pass_in_hand is not None and (self.loops.in_step_loop or not barrier)

    def obstruct(self, obstacle: str) -> None:
        """From now on no worker can be restarted, for this reason."""
        self._fixed_obstacle = obstacle
        self._set_obstacle(obstacle)
        self._warn(obstacle)

    def roll_call(self, call: Call) -> Answer:
        """Wait until all ranks have made `call`. Meanwhile this rank may be asked for its state."""
        self.mirror.flush()
        patience = call.patience if call.patience < math.inf else None
        return self.connection.run(self.script.roll_call(call), patience)

    def stop_leading(self) -> None:
        """Rank 0 waits for other ranks in a way that no roll call shows, so they must not wait for it."""
        if self._participant.owes_commit:
            self._may_lead = False
            self.script.set_leading(False)
            self.connection.call(self.script.commit)

    def finish(self) -> None:
        """Stay until all have ended, as a rank that dies now needs another's state."""
        if self.script.seeks:
            self.failed(failure := CannotResume(_NO_LOOP))
            raise failure
        # If this wait fails, the rank leaves anyway, so that one which never ends holds up nobody for good.
        call = Call(CLOSING, self._participant.step, None, True, site="the script's end", patience=math.inf)
        with contextlib.suppress(GradCodeError):
            self.last_answer = self.roll_call(call)
        if self.last_answer is None and (stop := self._participant.stopped) is not None and stop.evicted:
            raise GradCodeError(stop.reason)  # The others still wait for this rank, so it is restarted.
        self.last_answer = self.last_answer or Answer(
            CLOSING, 0, self.attendance.down, self.attendance.generation
        )
        self._life.set_obstacle("training had ended")
        with contextlib.suppress(GradCodeError):
            if self._participant.is_seated:
                self.registry.end(FINISHED)
            self.registry.mark(GONE)

    def failed(self, failure: BaseException) -> None:
        """The script has raised. End the job if no restart could help, or else name a likely cause."""
        visit = self.script.trained
        if isinstance(failure, CannotResume):
            self._life.set_obstacle(failure.cause)
            with contextlib.suppress(GradCodeError):
                self.registry.end(f"rank {self._participant.rank} could not be restarted, as {failure.cause}")
        elif visit and visit.is_over and not isinstance(failure, GradCodeError | KeyboardInterrupt):
            logger.warning(
                "Rank %d was restarted after its epoch's last step, so that loop was empty. The code after "
                "it must not use the loop's own variables: take means from state.epoch_metrics.",
                self._participant.rank,
            )

    def stopped(self, stop: Stop) -> None:
        """On the seat's rank, this is the end of the job. Another rank may only have been evicted."""
        if self._participant.is_seated and not stop.evicted:
            with contextlib.suppress(GradCodeError):
                self.registry.end(stop.reason.rstrip("."))

    def begin_step(self) -> None:
        """Leave if the host is being taken away. Otherwise tell the supervisor if a restart could work."""
        script, participant = self.script, self._participant
        if self._may_exit and participant.should_leave:
            raise SystemExit(128 + signal.SIGTERM)
        if self._may_lead:  # Even if it does not lead yet, since it may begin to within this step.
            self._operations = self._collectives.count()
        if script.is_new:
            return
        if not self._trains:
            self._trains = True
            self._life.begin_training(time.time())
        if not self._is_warm and participant.has_reported:
            self._is_warm = True
            self._life.allow_silence(self._hung_after)
        visit, trained = script.visit, script.trained
        missing = _UNTRACKED if not participant.tracked else _NO_LOADER if visit is None else None
        # Before its first step, the script may only be looking at a batch, and call `track` later.
        if missing is None or participant.started:
            lasting = self._fixed_obstacle or (_LOCKSTEP if participant.talked else missing)
            lasting = lasting or self._tracked.obstacle
            self._set_obstacle(lasting or (None if visit is None else visit.obstacle))
            self._warn(lasting or (None if trained is None else trained.obstacle))

    def _watch(self) -> None:
        """The watchdog's thread. It beats on after a failure, or the process would be taken for hung."""
        has_failed = False
        for count in itertools.count():
            self._life.beat(count)
            time.sleep(BEAT_SECONDS)
            if self.last_answer is not None:
                return
            try:
                if not has_failed:
                    self._check_health()
            except Exception:
                has_failed = True
                logger.exception(
                    "Rank %d's watchdog has failed, so a hang will go unnoticed.", self._participant.rank
                )

    def _check_health(self) -> None:
        """Ask the supervisor to end this process if it hangs, holds up the others, or has to leave."""
        life, participant, call = self._life, self._participant, self.connection.call
        self.mirror.flush()
        work = self.loops.pass_in_hand or self._stopwatch.wait
        if how := call(participant.hang, work, self._hung_after, time.monotonic()):
            if is_compiling():
                call(participant.hang, None, self._hung_after, time.monotonic())  # This restarts its clock.
            else:
                life.ask_to_be_ended(how)
        if self.attendance.expected.ranks and self._collectives.count() != self._operations:
            self.stop_leading()
        how = call(participant.holds_up, life.hung_after, self._timeout, time.monotonic())
        if how and not is_compiling():
            life.ask_to_be_ended(how)
        if self._may_exit is None and life.must_leave:
            self._give_notice()
        if self._may_exit is not None and (participant.lost or not self._may_exit):
            life.ask_to_be_ended("has given notice")

    def _give_notice(self) -> None:
        self._may_exit = signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
        self.connection.call(self._participant.give_notice)
        if not self._life.secret:  # No other host can come.
            with contextlib.suppress(GradCodeError):
                self.registry.mark(GONE)

    def _set_obstacle(self, obstacle: str | None) -> None:
        if obstacle != self._obstacle:
            self._obstacle = obstacle
            self.script.set_leading(self._may_lead and obstacle is None)
            self._life.set_obstacle(obstacle)

    def _warn(self, obstacle: str | None) -> None:
        speaks = self._participant.is_seated and self.registry.rank not in self._life.members[1:]
        if obstacle is not None and speaks and obstacle not in self._said:
            self._said.add(obstacle)
            logger.warning("A dead worker cannot be restarted, as %s.", obstacle)


#: The supervision of the process's first job.
active: Supervision | None = None
