"""Finding out who is there for a collective of the script's own, before anyone enters it.

A collective that a member never joins cannot be left again. A roll call can.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

from msgspec.structs import replace

from .actions import Action, Send
from .messages import CLOSING, Answer, Call, Down, Expected
from .ranks import Presence, Roster

#: The group of the calls with which all ranks meet before a loop. Their numbers are steps.
MEETING = "meeting"


def first_number(step: int, loop_ended: bool) -> int:
    """The number of the first call after the step before `step`, within that step's loop or after it."""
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
        if CLOSING not in self.answers:  # After the closing call, ranks simply leave.
            self.deaths, self.died_since_answer = self.deaths + 1, True


class RollCall:
    """The coordinator's side. Calls and their answers name processes, and all else names ranks."""

    def __init__(self, roster: Roster, actions: list[Action], ranks: Sequence[int] = ()) -> None:
        """`ranks` has each process's rank, if a rank is a replica of several."""
        self._ranks = ranks or range(len(roster))
        #: A number for the present set of processes. It is 0 until a process has been replaced.
        self.generation = 0
        #: The wait in the oldest open call, and when that began.
        self.longest_wait: tuple[Expected, float] | None = None
        self._roster = roster
        self._actions = actions
        #: For each group, the number of each process's latest call, and how many it has made.
        self._numbers: defaultdict[str, dict[int, int]] = defaultdict(dict)
        self._counts: defaultdict[str, Counter[int]] = defaultdict(Counter)
        #: For each restarted rank, a call number. The rank has skipped the loop's calls below that number.
        self._landed: dict[int, int] = {}
        #: The processes that wait in each open call.
        self._waiting: dict[Call, set[int]] = {}
        #: Each open call as its first process made it, and the time of that.
        self._first: dict[Call, tuple[Call, float]] = {}
        #: Barriers that an earlier coordinator has answered, though perhaps not to all.
        self._answered: set[Call] = set()
        #: For each awaited rank that has steps left to apply: its last applied step, and since when.
        self._lagging: dict[int, tuple[int, float]] = {}

    def arrive(self, process: int, made: Call, now: float) -> None:
        call = replace(made, site="", patience=0.0, is_joint=False)  # Ranks may come from different lines.
        self._numbers[call.group][process] = call.number
        self._counts[call.group][process] += 1
        if not call.answered:
            self._waiting.setdefault(call, set()).add(process)
            self._first.setdefault(call, (made, now))
        elif not call.needs_all:  # Any other collective was cut short with the link, and is made again.
            self._answered.add(replace(call, answered=False))

    def take_over(self, generation: int) -> None:
        """Start at `generation`, which is above those of all earlier coordinators."""
        self.generation = generation

    def process_replaced(self) -> None:
        self.generation += 1

    def returned(self, rank: int, step: int) -> None:
        self._landed[rank] = first_number(step, loop_ended=True)

    def closers(self) -> dict[int, int]:
        """The live ranks that have come to their end, with their steps."""
        if not (steps := self._numbers[CLOSING]):
            return {}
        busy = self._roster.absent | {rank for each, rank in enumerate(self._ranks) if each not in steps}
        return {self._ranks[each]: step for each, step in steps.items() if self._ranks[each] not in busy}

    def forget(self, process: int) -> None:
        for numbers in self._numbers.values():
            numbers.pop(process, None)
        for processes in self._waiting.values():
            processes.discard(process)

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
            elif made.site and self.longest_wait is None and any(map(self._is_live, self._waiting[call])):
                self.longest_wait = Expected(tuple(awaited), made.site, made.patience, made.is_joint), since
            for rank in roster.settled.intersection(awaited):
                if (applied := roster[rank].applied) < roster.step - 1:
                    self._lagging[rank] = (
                        before[rank] if before.get(rank, (None,))[0] == applied else (applied, now)
                    )

    def stuck(self, since: float) -> set[int]:
        """Ranks that have held up a call `since` that time, without applying any of their remaining steps."""
        return {rank for rank, (_, time) in self._lagging.items() if time <= since} & self._roster.settled

    @property
    def held_up_since(self) -> float:
        return min((time for _, time in self._lagging.values()), default=math.inf)

    def _open_calls(self) -> Iterator[tuple[Call, tuple[int, ...], list[int]]]:
        """Each open call, with the processes that are not in it, and the ranks that are still to come."""
        for call, waiting in list(self._waiting.items()):
            if call.needs_all and (passed := self._completed(call)):
                # The waiting ranks are restarted, and get the collective's result with the job's state.
                yield call, passed, []
                continue
            # Only a new process needs calls matched by number. Until there is one, they are matched by count,
            # which also suits scripts whose loops end unevenly.
            places = (self._numbers if self.generation or call.group == MEETING else self._counts)[call.group]
            here = max((places[each] for each in waiting if self._is_live(each)), default=-1)
            members = range(len(self._ranks)) if call.members is None else call.members
            reached = {each: places.get(each, -1) if self._is_live(each) else -1 for each in members}
            missing = tuple(each for each in members if reached[each] != here)
            behind = [] if call in self._answered else [each for each in missing if reached[each] < here]
            yield call, missing, sorted({self._ranks[each] for each in behind if self._will_come(each, call)})

    def _completed(self, call: Call) -> tuple[int, ...]:
        """The processes that have made `call` and a later one. A death has cut it short for the others."""
        later = set().union(*(waiting for other, waiting in self._waiting.items() if other != call))
        numbers = self._numbers[call.group]
        return tuple(
            each for each in sorted(later) if self._is_live(each) and numbers.get(each) == call.number
        )

    def _is_live(self, process: int) -> bool:
        return self._ranks[process] in self._roster.live

    def _will_come(self, process: int, call: Call) -> bool:
        rank, is_live = self._ranks[process], self._is_live(process)
        if is_live and process in self._numbers[CLOSING]:
            return False
        if self._roster[rank].presence is Presence.VACANT:
            return call.patient and call.needs_all
        if rank in self._roster.returning:
            return call.patient
        jumped = not call.patient and call.number < self._landed.get(rank, 0)
        return is_live and not jumped
