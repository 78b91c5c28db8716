"""Sending other hosts what a replacement of this host would need, and would find in no rank's snapshot."""

import itertools
import threading

from ...exchange.connection import Connection
from ...net.journal import COPIES, STAMP
from ...net.life import MIRRORED, Life, has_agent
from ...protocol.messages import Journaled


class Mirror:
    def __init__(self, life: Life, connection: Connection) -> None:
        self._life, self._connection, self._participant = life, connection, connection.participant
        #: Whether a new host could replace this one, and whether another could take over the seat from it.
        self._is_replaceable = bool(life.secret and (self._participant.rank or has_agent()))
        self._has_successor = has_agent() or life.without_rank_0
        #: The watchdog flushes too, and an older copy must not overtake a newer one.
        self._lock = threading.Lock()
        #: The link on which all results have been sent, and the version of each slot that was sent on it.
        self._link: object = None
        self._versions: dict[str, int] = {}
        self._count = itertools.count()

    def send_result(self, key: str, result: memoryview) -> None:
        """Send the result of a collective, if that differs by rank so that no other rank has it."""
        if self._is_replaceable:
            self._connection.send(Journaled(key), result)

    def send_copy(self, name: str, value: memoryview) -> None:
        stamp = STAMP.pack(self._participant.term, self._life.number, next(self._count))
        self._connection.send(Journaled(f"{COPIES}/{name}"), memoryview(stamp + value))

    def flush(self) -> None:
        """Send the slots that have changed, and on a new link all results as well."""
        with self._lock:
            if self._link is not (link := self._connection.link):
                self._link, self._versions = link, {}
                for key, result in self._life.journal.own_results().items():
                    self.send_result(key, result)
            for name in MIRRORED if self._has_successor and self._participant.is_seated else ():
                slot = getattr(self._life.memory, name)
                if self._versions.get(name, 0) != (version := slot.version):
                    self._versions[name] = version
                    self.send_copy(name, slot.read())
