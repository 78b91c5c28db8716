"""Where a supervised script is among its loops, and a restarted one's way there.

Its loops that the job has finished are empty. If the script cannot bear that, as when it prints the last
loss, they run one step each, with zero gradients. The loop that the job is in goes on from the job's place.

A framework that restores its own counters skips no loop: it can `join` the job before any of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .messages import Allotment, Moment, Payload, Snapshot
from .participant import Load, Participant, Procedure, Read
from .roll_call import first_number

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
        # A loop may end within a step's tail, whose calls have taken the first numbers.
        if (least := first_number(step, loop_ended)) != self.least:
            self._next = {_LEAST: least}

    def take(self, group: str) -> int:
        number = self._next.get(group, self.least)
        self._next[group] = number + 1
        return number

    def catch_up(self, saved: dict[str, int]) -> None:
        least = saved[_LEAST]
        self._next = {group: number for group, number in self._next.items() if number > least} | saved

    def saved(self) -> dict[str, int]:
        return dict(self._next)


class News:
    """A snapshot, and what it says of the donor's script."""

    def __init__(self, label: Snapshot, payload: Payload, script: dict[str, Any]) -> None:
        self.step, self.at_rest, self.payload = label.step, label.moment is Moment.AT_REST, payload
        self.itinerary = Itinerary.loaded(script["loops"])
        self.numbering = Numbering(script["numbers"])
        self.allotment = Allotment(*script["allotment"])


class Script:
    """Without a supervisor, it only keeps the itinerary."""

    def __init__(self, participant: Participant, needs_batches: bool = False) -> None:
        self.itinerary = Itinerary()
        self.numbering = Numbering()
        #: In a new process: the loop in hand if the job is past it, and whether one was left without a batch.
        self.rehearsal: Visit | None = None
        self.gave_no_batch = False
        #: Whether a new process is in the job's loop, and has not come to its first step.
        self.arriving = False
        #: From `begin_tail` to the next step. As between loops, collectives then wait for a new process.
        self.in_tail = False
        self._joined = False
        self._participant = participant
        self._needs_batches = needs_batches
        self._numbers_before_step = self.numbering.saved()
        self._news: News | None = None
        #: The next of the donor's loops, and the step of the checkpoint that the script loaded.
        self._cursor = self._loaded_step = 0
        self._skipping: dict[int, tuple[Visit, int | None]] = {}

    @property
    def is_new(self) -> bool:
        """Whether this is a restarted process that has yet to report a step."""
        return self._participant.is_new

    @property
    def _seeks(self) -> bool:
        """Whether a new process must find the job through its loops."""
        return self.is_new and not self._joined

    @property
    def setting_up(self) -> bool:
        """Whether the script has yet to come to its training."""
        if self.is_new:
            return not (self._cursor or self._skipping or self.arriving or self.itinerary.visits)
        return not (self._participant.started or self.itinerary.in_loop)

    def is_past(self, number: int) -> bool:
        """Whether the others are known to have run the script's collective `number` already."""
        if not self.is_new or self._news is None:
            return False
        return not self._news.at_rest if self.in_tail else number < self._news.numbering.least

    def saved(self, within_step: bool) -> dict[str, Any]:
        numbers = self._numbers_before_step if within_step else self.numbering.saved()
        return {
            "loops": self.itinerary.saved(),
            "numbers": numbers,
            "allotment": tuple(self._participant.tasks.allotment),
        }

    def go_to(self, step: int) -> None:
        """The script has loaded a checkpoint."""
        participant, self._loaded_step = self._participant, step
        if not participant.started:
            participant.step = step
        elif step != participant.step and not self.is_new:
            raise RuntimeError(
                f"Cannot go to step {step} while training is at step {participant.step}. Load the state "
                "before the first step; to roll back within a run, load only the model, optimizer and loader."
            )

    def known_place(self, digest: int) -> dict[str, Any] | None:
        """In a new process, the state of the loader with these settings that goes with the model's."""
        visits = self._news.itinerary.visits if self._seeks and self._news is not None else []
        return next((each.place() for each in visits if each.end is None and each.key[0] == digest), None)

    def join(self) -> Procedure[bool]:
        """Take the job's state, wherever it is. True if the others wait for this process in a tail.

        The promise of a snapshot then still holds, and that one comes as the next step begins.
        """
        news = yield from self._fetch()
        self._participant.jump(news.step, news.allotment)
        yield Load(news.payload, news.step)
        self.arriving = self._joined = True
        return news.at_rest

    def begin_tail(self, step: int) -> None:
        """The update before `step` is made. A process that joins can run all from here to that step."""
        self.in_tail = True
        self.numbering.leap(step, loop_ended=True)

    def begin_loop(self, visit: Visit) -> Procedure[dict[str, Any] | None]:
        """Gives the loader's state, if it must go on from another rank's place."""
        if not self._seeks or self.itinerary.in_loop:
            self.itinerary.begin(visit, self._participant.step)
            return None
        if not self._participant.tracked or self._skipping:
            yield from self._skip(
                visit, None
            )  # A look at a batch before the optimizer exists, or a nested loop.
            return None
        news, joined = self._news, False
        while True:
            at = None if news is None else news.itinerary.find(visit.key, self._cursor, self._loaded_step)
            if news is not None and at is not None and news.itinerary.visits[at].end is not None:
                break
            if news is None or not joined:
                news, joined = (yield from self._fetch()), True
            elif news.at_rest or (at is None and news.step < self._loaded_step):
                # In the latter case, its last process saved a step that no other rank had got.
                news = yield from self._fetch(ahead=at is None)
            elif at is None:
                break
            else:
                return (yield from self._resume(visit, news, at))
        if joined:
            self._participant.leave(news.step)
        yield from self._skip(visit, at)
        return None

    def end_loop(self, visit: Visit) -> Procedure[None]:
        participant = self._participant
        if not visit.skipped:
            self.itinerary.end(visit, participant.step, self.numbering)
            if self._seeks and not self.itinerary.in_loop:
                self.arriving, participant.stale = False, True
                participant.leave(participant.step)
            return
        _, at = self._skipping.pop(id(visit))
        self.rehearsal = next((each for each, _ in self._skipping.values()), None)
        if (news := self._news) is None or self._skipping:
            return
        job = None if at is None else news.itinerary.visits[at]
        if at is None or job is None or not (visit.rehearsed or job.end == job.first):
            yield Load(news.payload, news.step)
            return
        yield Load(news.payload, job.end or news.step)
        self._cursor = at + 1
        self.numbering.catch_up(job.numbers)
        participant.stale = not news.at_rest or job.end != news.step

    def begin_step(self) -> Procedure[None]:
        arriving, self.arriving, self.in_tail = self.arriving, False, False
        if arriving and self._news is not None and not self._news.at_rest:
            # The donor took it here, after whatever the loop does before a step's first pass.
            self.numbering = Numbering(self._news.numbering.saved())
            yield Load(self._news.payload, self._news.step)
        self._numbers_before_step = self.numbering.saved()
        if self.rehearsal is None:
            yield from self._participant.before_step()

    def step_ended(self, step: int) -> None:
        self._news = None
        self.numbering.leap(step + 1, loop_ended=False)
        if self.itinerary.visits and not self.itinerary.in_loop:
            # A stale rank has skipped a further gradient of its loop's last batch.
            self.itinerary.end(self.itinerary.visits[-1], step + 1, self.numbering)

    def catch_up_at_the_end(self) -> Procedure[None]:
        """A script whose checkpoint was the last runs no loop."""
        participant = self._participant
        for visit in self.itinerary.visits:
            if visit.end is None:
                self.itinerary.end(visit, participant.step, self.numbering)
        if not (self.is_new and participant.stale and self._participant.tracked):
            return
        # Not `ahead` at first: the others could then end before one has given its state.
        news = yield from self._fetch()
        while not news.at_rest and news.step < self._loaded_step:
            news = yield from self._fetch(ahead=True)
        participant.leave(news.step)
        if news.at_rest:
            yield Load(news.payload, news.step)
            participant.stale = False

    def _fetch(self, ahead: bool = False) -> Procedure[News]:
        label, payload = yield from self._participant.fetch_state(ahead)
        self._news = News(label, payload, (yield Read(payload)))
        return self._news

    def _resume(self, visit: Visit, news: News, at: int) -> Procedure[dict[str, Any]]:
        self._participant.jump(news.step, news.allotment)
        yield Load(news.payload, news.step)
        self.arriving, self.itinerary = True, Itinerary.loaded(news.itinerary.saved())
        for other in self.itinerary.visits:
            if other.end is None:
                self.itinerary.end(other, news.step, Numbering())
        visit.first, self.itinerary.visits[at] = news.itinerary.visits[at].first, visit
        return news.itinerary.visits[at].place()

    def _skip(self, visit: Visit, at: int | None) -> Procedure[None]:
        visit.skipped, self._participant.stale, self.rehearsal = True, True, visit
        self._skipping[id(visit)] = (visit, at)
        if self._news is None or at is None:
            return
        yield Load(self._news.payload, self._news.itinerary.visits[at].end or self._news.step)
        if not (self._needs_batches or self._news.itinerary.looked_at(visit.key, self._cursor, at)):
            visit.rehearsed = self.gave_no_batch = True
