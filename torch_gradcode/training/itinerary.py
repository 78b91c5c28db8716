"""The loops that a script has run, so that a restarted one can tell which it has to skip."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

#: A digest of the loader's settings, and its epoch.
Key = tuple[int, int]


@dataclass
class Visit:
    """One loop over a loader."""

    key: Key
    #: Gives the loader's state dict as of the first batch of the step in hand.
    place: Callable[[], dict[str, Any]] = dict
    #: The steps at which it began and ended, and the script's collectives on each group by its end.
    first: int = 0
    end: int | None = None
    counts: dict[str, int] = field(default_factory=dict)
    #: In a restarted script: the job is past this loop, and its one empty step has been run.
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

    def end(self, visit: Visit, step: int, counts: dict[str, int]) -> None:
        visit.end, visit.counts, visit.place = step, dict(counts), dict

    def find(self, key: Key, cursor: int, loaded_step: int) -> int | None:
        """The first loop with `key` from `cursor` on. One that only had a look must not hide a real one."""
        found = [at for at in range(cursor, len(self.visits)) if self.visits[at].key == key]
        for at in found:
            visit = self.visits[at]
            if visit.end is None or visit.end > max(visit.first, loaded_step):
                return at
        return found[0] if found else None

    def saved(self) -> list[Any]:
        return [[each.key, each.place(), each.first, each.end, each.counts] for each in self.visits]

    @classmethod
    def loaded(cls, saved: list[Any]) -> "Itinerary":
        itinerary = cls()
        itinerary.visits = [Visit(key, place.copy, *rest) for key, place, *rest in saved]
        return itinerary
