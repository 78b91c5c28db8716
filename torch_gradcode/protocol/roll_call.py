"""Finding out who is there for a collective of the script's own, before anyone enters it.

A collective that a member never joins cannot be left again. A roll call can.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator

from msgspec.structs import replace

from .actions import Action, Send
from .messages import CLOSING, Answer, Call, Down, Expected
from .ranks import Presence, Roster

#: The group of the calls with which all ranks meet before a loop. Their numbers are steps.
MEETING = "meeting"


def first_number(step: int, loop_ended: bool) -> int:
    """Of the calls that follow the step before `step`: within its loop, or once that has ended."""
    return (2 * step + loop_ended) << 24


class Attendance:
    """What a rank knows of the roll calls, and of who is away."""

    def __init__(self) -> None:
        #: The ranks that are dead or on their way back, and how often one has died.
        self.down: tuple[int, ...] = ()
        self.deaths = 0
        #: The generation in the latest answer, and whether a rank has died since.
        self.generation = 0
        self.died_since_answer = False
        #: The latest call on each group, and its answer once that has come.
        self.calls: dict[str, Call] = {}
        self.answers: dict[str, Answer] = {}
        self.expected = Expected()

    def unanswered(self) -> dict[str, int]:
        return {group: call.number for group, call in self.calls.items() if group not in self.answers}

    def make(self, call: Call) -> None:
        self.calls[call.group] = call
        self.answers.pop(call.group, None)

    def link_lost(self) -> None:
        self.expected = Expected()
        self._note_death()

    def receive(self, message: Answer | Down | Expected) -> None:
        if isinstance(message, Expected):
            self.expected = message
        elif isinstance(message, Down):
            if set(message.ranks).difference(self.down):
                self._note_death()
            self.down = message.ranks
        elif (call := self.calls.get(message.group)) is not None and call.number == message.number:
            self.answers[message.group] = message
            self.generation, self.died_since_answer = message.generation, False

    def _note_death(self) -> None:
        if CLOSING not in self.answers:  # After that, ranks simply leave.
            self.deaths, self.died_since_answer = self.deaths + 1, True


class RollCall:
    """The coordinator's side."""

    def __init__(self, roster: Roster, actions: list[Action]) -> None:
        #: Names the set of processes. It is 0 until one has been replaced.
        self.generation = 0
        #: The wait in the oldest open call, and when that began.
        self.longest_wait: tuple[Expected, float] | None = None
        self._roster = roster
        self._actions = actions
        #: For each group, the number of each rank's latest call, and how many it has made.
        self._numbers: defaultdict[str, dict[int, int]] = defaultdict(dict)
        self._counts: defaultdict[str, Counter[int]] = defaultdict(Counter)
        #: For ranks that have returned, the first call that they are not sure to have jumped over.
        self._landed: dict[int, int] = {}
        self._waiting: dict[Call, set[int]] = {}
        #: Each of those as its first rank made it, and when.
        self._first: dict[Call, tuple[Call, float]] = {}
        #: Calls that an earlier coordinator has answered, though perhaps not to all.
        self._answered: set[Call] = set()
        #: Ranks that a call waits for while they have steps left: the last that they applied, and since when.
        self._lagging: dict[int, tuple[int, float]] = {}

    def arrive(self, rank: int, made: Call, now: float) -> None:
        call = replace(made, site="", patience=0.0, is_joint=False)  # Ranks may come from different lines.
        self._numbers[call.group][rank] = call.number
        self._counts[call.group][rank] += 1
        if call.answered:
            self._answered.add(replace(call, answered=False))
        else:
            self._waiting.setdefault(call, set()).add(rank)
            self._first.setdefault(call, (made, now))

    def take_over(self, generation: int) -> None:
        """Earlier coordinators have named lower generations."""
        self.generation = generation

    def process_replaced(self) -> None:
        self.generation += 1

    def returned(self, rank: int, step: int) -> None:
        self._landed[rank] = first_number(step, loop_ended=True)

    def closers(self) -> dict[int, int]:
        """The live ranks that have come to their end, with their steps."""
        return {rank: step for rank, step in self._numbers[CLOSING].items() if rank in self._roster.live}

    def forget(self, rank: int) -> None:
        for numbers in self._numbers.values():
            numbers.pop(rank, None)
        for ranks in self._waiting.values():
            ranks.discard(rank)

    def waits_for(self, ranks: Collection[int]) -> set[int]:
        """Those of `ranks` that have yet to come to a call in which another waits."""
        return {rank for _, _, awaited in self._open_calls() for rank in awaited if rank in ranks}

    def answer(self, now: float) -> None:
        roster, before, self._lagging, self.longest_wait = self._roster, self._lagging, {}, None
        for call, missing, awaited in self._open_calls():
            made, since = self._first[call]
            if not awaited:
                del self._first[call]
                answer = Answer(call.group, call.number, missing, self.generation)
                self._actions.append(Send(self._waiting.pop(call), answer))
            elif made.site and self.longest_wait is None and self._waiting[call] & roster.live:
                self.longest_wait = Expected(tuple(awaited), made.site, made.patience, made.is_joint), since
            for rank in roster.settled.intersection(awaited):
                if (applied := roster[rank].applied) < roster.step - 1:
                    self._lagging[rank] = (
                        before[rank] if before.get(rank, (None,))[0] == applied else (applied, now)
                    )

    def stuck(self, since: float) -> set[int]:
        """Ranks that have held up a call since then, without applying any of their remaining steps."""
        return {rank for rank, (_, time) in self._lagging.items() if time <= since} & self._roster.settled

    @property
    def held_up_since(self) -> float:
        return min((time for _, time in self._lagging.values()), default=math.inf)

    def _open_calls(self) -> Iterator[tuple[Call, tuple[int, ...], list[int]]]:
        """Each with the members that are not in it, and those of them that will be."""
        live = self._roster.live
        for call, ranks in list(self._waiting.items()):
            # Only a new process needs the numbers. Counting also suits scripts whose loops end unevenly.
            places = (self._numbers if self.generation or call.group == MEETING else self._counts)[call.group]
            here = max((places[rank] for rank in ranks & live), default=-1)
            members = range(len(self._roster)) if call.members is None else call.members
            reached = {rank: places.get(rank, -1) if rank in live else -1 for rank in members}
            missing = tuple(rank for rank in members if reached[rank] != here)
            behind = [] if call in self._answered else [rank for rank in missing if reached[rank] < here]
            yield call, missing, [rank for rank in behind if self._will_come(rank, call)]

    def _will_come(self, rank: int, call: Call) -> bool:
        is_live = rank in self._roster.live
        if is_live and rank in self._numbers[CLOSING]:
            return False
        if self._roster[rank].presence is Presence.VACANT:
            return call.patient and call.needs_all
        if rank in self._roster.returning:
            return call.patient
        jumped = not call.patient and call.number < self._landed.get(rank, 0)
        return is_live and not jumped
