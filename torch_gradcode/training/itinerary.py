"""The loops that a script has run, so that a restarted one can tell which it has to skip."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..protocol.messages import first_number

#: A digest of the loader's settings, and its epoch.
Key = tuple[int, int]
_LEAST = ""


@dataclass
class Visit:
    """One loop over a loader."""

    key: Key
    #: Gives the loader's state dict as of the first batch of the step in hand.
    place: Callable[[], dict[str, Any]] = dict
    #: The steps at which it began and ended, and the saved `Numbering` at its end.
    first: int = 0
    end: int | None = None
    numbers: dict[str, int] = field(default_factory=dict)
    #: In a restarted script: the job is past this loop, and it has had all the batches that it gets.
    skipped: bool = False
    rehearsed: bool = False


class Itinerary:
    def __init__(self) -> None:
        self.visits: list[Visit] = []

    @property
    def in_loop(self) -> bool:
        return any(visit.end is None for visit in reversed(self.visits))

    def begin(self, visit: Visit, step: int) -> None:
        visit.first = step
        self.visits.append(visit)

    def end(self, visit: Visit, step: int, numbering: "Numbering") -> None:
        if step > visit.first:
            numbering.leap(step, loop_ended=True)
        visit.end, visit.numbers, visit.place = step, numbering.saved(), dict

    def find(self, key: Key, cursor: int, loaded_step: int) -> int | None:
        """The first loop with `key` from `cursor` on. One that only had a look must not hide a real one."""
        found = [at for at in range(cursor, len(self.visits)) if self.visits[at].key == key]
        for at in found:
            visit = self.visits[at]
            if visit.end is None or visit.end > max(visit.first, loaded_step):
                return at
        return found[0] if found else None

    def looked_at(self, key: Key, cursor: int, at: int) -> bool:
        """Whether a loop with `key` took batches but no step, as `next(iter(loader))` does, up to `at`."""
        return any(each.key == key and each.end == each.first for each in self.visits[cursor : at + 1])

    def saved(self) -> list[Any]:
        return [[each.key, each.place(), each.first, each.end, each.numbers] for each in self.visits]

    @classmethod
    def loaded(cls, saved: list[Any]) -> "Itinerary":
        itinerary = cls()
        itinerary.visits = [Visit(key, place.copy, *rest) for key, place, *rest in saved]
        return itinerary


class Numbering:
    """Numbers for the script's own collectives, which a new process can take up at any step or loop's end.

    They leap forward at both, as the rank that gives a snapshot knows nothing of groups that it is not in.
    """

    def __init__(self, saved: dict[str, int] | None = None) -> None:
        self._next = dict(saved or {_LEAST: 0})

    @property
    def least(self) -> int:
        return self._next[_LEAST]

    def leap(self, step: int, loop_ended: bool) -> None:
        self._next = {_LEAST: first_number(step, loop_ended)}

    def take(self, group: str) -> int:
        number = self._next.get(group, self.least)
        self._next[group] = number + 1
        return number

    def catch_up(self, saved: dict[str, int]) -> None:
        least = saved[_LEAST]
        self._next = {group: number for group, number in self._next.items() if number > least} | saved

    def saved(self) -> dict[str, int]:
        return dict(self._next)
