"""What a supervised rank knows of who is there: rank 0's word of deaths, and its answers to roll calls."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from ..protocol.restart_messages import CLOSING, Answer, Call, Down
from .connection import Connection


class Attendance:
    def __init__(self, connection: Connection) -> None:
        #: The ranks that are dead or on their way back.
        self.down: tuple[int, ...] = ()
        #: Of the latest answer, and whether a rank has died since.
        self.generation = 0
        self.died_since_answer = False
        #: Each is called from the link's thread at each death.
        self.on_death: list[Callable[[], None]] = []
        self._connection = connection
        self._calls: dict[str, Call] = {}
        self._answers: dict[str, Answer] = {}

    def roll_call(self, call: Call, patience: float) -> Answer:
        """Wait until every member has made `call`, or cannot."""
        self._calls[call.group] = call
        self._answers.pop(call.group, None)
        self._connection.send(call)
        self._connection.wait(lambda: call.group in self._answers, "the other ranks", patience=patience)
        return self._answers[call.group]

    @contextlib.contextmanager
    def watching(self, call: Callable[[], None]) -> Iterator[None]:
        """Within this, `call` follows any death since the latest answer."""
        with self._connection.lock:
            self.on_death.append(call)
            if self.died_since_answer:
                call()
        try:
            yield
        finally:
            with self._connection.lock:
                self.on_death.remove(call)

    def await_death(self, seconds: float) -> bool:
        """Whether a rank has died since the latest answer. A backend may notice that before rank 0 does."""
        heard = threading.Event()
        with self.watching(heard.set):
            return heard.wait(seconds)

    def receive(self, message: Answer | Down) -> None:
        if isinstance(message, Down):
            if set(message.ranks).difference(self.down):
                self.note_death()
            self.down = message.ranks
        elif (call := self._calls.get(message.group)) is not None and call.number == message.number:
            self._answers[message.group] = message
            self.generation, self.died_since_answer = message.generation, False

    def note_death(self) -> None:
        if CLOSING not in self._answers:  # After that, ranks simply leave.
            self.died_since_answer = True
            for call in self.on_death:
                call()

    def repeat_calls(self) -> None:
        """To a new rank 0."""
        for call in self._calls.values():
            self._connection.send(call._replace(answered=call.group in self._answers))
