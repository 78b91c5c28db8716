"""A supervised member of a sharded replica. If it dies or hangs, only its own replica ends.

Under torchrun alone, the end of one worker ends all others on its host.
"""

import itertools
import threading
import time
from collections.abc import Callable

from ...exchange.connection import Connection
from ...net.life import Event, Life
from ...torch_internals.operations import is_compiling
from .supervision import BEAT_SECONDS

_NO_RESTART = "a sharded replica cannot take another's state"


class MemberWatch:
    def __init__(
        self, life: Life, connection: Connection, timeout: float, work: Callable[[], object]
    ) -> None:
        """`work` gives what stands for the pass or the loading in hand, if there is any."""
        self._life, self._connection, self._work = life, connection, work
        self._limit = life.hung_after or timeout
        self._closed = threading.Event()
        life.publish(Event.SHARDED)
        life.set_obstacle(_NO_RESTART)
        life.set_expendable(connection.participant.rank != 0)  # The first replica has the coordinator.
        life.allow_silence(max(self._limit, timeout))
        self._thread = threading.Thread(target=self._watch, name="gradcode-watchdog", daemon=True)
        self._thread.start()

    def close(self, failed: bool) -> None:
        """Once training has ended well, an error of the script's is the job's own again."""
        self._closed.set()
        self._thread.join()
        self._life.allow_silence(0)
        stop = self._connection.participant.stopped
        if not (failed or (stop is not None and stop.urgent)):
            self._life.set_expendable(False)

    def _watch(self) -> None:
        life, participant, is_warm = self._life, self._connection.participant, False
        for count in itertools.count():
            life.beat(count)
            if not is_warm and (is_warm := participant.has_reported):
                life.allow_silence(self._limit)
            how = self._connection.call(participant.hang, self._work(), self._limit, time.monotonic())
            if how and not is_compiling():
                life.ask_to_be_ended(how)
            if self._closed.wait(BEAT_SECONDS):
                return
