"""Finding out who is there for a collective of the script's own, before anyone enters it.

A collective that a member never joins cannot be left again. A roll call can.
"""

from collections import defaultdict

from .actions import Action, Send
from .restart_messages import CLOSING, Answer, Call
from .roster import Roster


class RollCall:
    def __init__(self, roster: Roster, actions: list[Action]) -> None:
        #: Returning ranks that will not make the calls that are open.
        self.excused: set[int] = set()
        self._roster = roster
        self._actions = actions
        #: For each group, the number of each rank's latest call.
        self._reached: defaultdict[str, dict[int, int]] = defaultdict(dict)
        self._waiting: dict[Call, set[int]] = {}

    def arrive(self, rank: int, call: Call) -> None:
        self._reached[call.group][rank] = call.number
        self._waiting.setdefault(call, set()).add(rank)
        self.excused.discard(rank)

    def callers(self, group: str) -> dict[int, int]:
        """The live ranks that have made a call on `group`, with its number."""
        return {rank: number for rank, number in self._reached[group].items() if rank in self._roster.live}

    def forget(self, rank: int) -> None:
        self.excused.discard(rank)
        for reached in self._reached.values():
            reached.pop(rank, None)

    def answer(self, generation: int) -> None:
        roster = self._roster
        for call, ranks in list(self._waiting.items()):
            reached = self.callers(call.group)
            members = range(len(roster.applied)) if call.members is None else call.members
            if ranks.isdisjoint(roster.live) or not any(
                reached.get(rank, -1) < call.number and self._will_come(rank, call) for rank in members
            ):
                missing = tuple(r for r in members if reached.get(r) != call.number)
                self._actions.append(Send(ranks, Answer(call.group, call.number, missing, generation)))
                del self._waiting[call]

    def _will_come(self, rank: int, call: Call) -> bool:
        if call.group != CLOSING and rank in self._reached[CLOSING] and rank in self._roster.live:
            return False
        if rank in self._roster.returning:
            return call.patient and not (rank in self.excused and rank in self._roster.live)
        return rank in self._roster.live
