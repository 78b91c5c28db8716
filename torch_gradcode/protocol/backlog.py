"""Gradients that some rank has yet to apply, and snapshots for ranks that cannot have them.

There is one way to hand the training state over, whether a rank fell behind or was restarted:

1. The rank is detached, and gets no gradients.
2. It is sent a `Promise` of the gradients from some step on, and a donor is told to `Give` its state there.
3. The donor's `Snapshot` is passed on to it.

Training may end before that. So while any rank is stale, each decision names a donor that also gives a
snapshot should its loop end there, which a stale rank can `Fetch`.
"""

import heapq
import math
from collections import Counter, deque
from collections.abc import Collection

from msgspec.structs import replace

from .actions import Action, Send
from .messages import Detach, Give, Moment, Payload, Promise, Reference, Snapshot
from .ranks import Event, Reach, ReplicaState, Roster

REJOIN_STEPS = 2  # A detached rank is promised a snapshot once it is within this many steps of the job.
LOADING_SECONDS = 1.0  # How long a full backlog waits for a rank that is loading its snapshot.


class Backlog:
    def __init__(self, capacity: int, restarts: bool, roster: Roster, actions: list[Action]) -> None:
        self.capacity = capacity
        #: Who gives a snapshot if the loop ends before the open step.
        self.donor: int | None = None
        #: Whether any rank has reported the open step, which shows that training has not ended.
        self._is_under_way = False
        #: When each detached rank last skipped a step or was detached, and the ranks that have skipped any.
        self._progress_at: dict[int, float] = {}
        self._skipping: set[int] = set()
        self._failed_rejoins = Counter[int]()
        #: The step of each rank's unanswered `Fetch`, and the step of its last answered one.
        self._fetches_at: dict[int, int] = {}
        self._fetched_at: dict[int, int] = {}
        #: The last step in which each donor was told to give at once.
        self._urged_at: dict[int, int] = {}
        self._restarts = restarts
        self._roster = roster
        self._actions = actions
        #: The decided steps with their slots. The lowest free slot is used first, so few are ever touched.
        self._held: deque[tuple[int, int]] = deque()
        self._free: list[int] = []
        self._made = 0
        self._full_since: float | None = None
        #: The first snapshot that was taken before the open step, kept for stale ranks whose loops end there.
        self._kept: tuple[Snapshot, Payload] | None = None

    def __len__(self) -> int:
        return len(self._held)

    # Gradients.

    def slots(self) -> set[int]:
        return {slot for _, slot in self._held}

    def take_slot(self) -> int:
        self._full_since = None
        if self._free:
            return heapq.heappop(self._free)
        self._made += 1
        return self._made - 1

    def give_back(self, slot: int) -> None:
        heapq.heappush(self._free, slot)

    def step_opened(self) -> None:
        self._is_under_way = True

    def hold(self, slot: int) -> None:
        """The open step has been decided."""
        self._held.append((self._roster.step, slot))
        self._kept, self._is_under_way = None, False

    def applied(self, rank: int, step: int, now: float) -> None:
        record = self._roster[rank]
        record.apply(step, caught_up=step >= self._roster.step - 1)
        # Behind a slow link a rank cannot come back, so running empty steps is no progress.
        if record.replica is ReplicaState.DETACHED and record.reach is not Reach.DISTANT:
            self._progress_at[rank] = now
            self._skipping.add(rank)
        elif record.replica is ReplicaState.LOADING and step >= record.resumes_at:
            del self._failed_rejoins[rank]
            self._roster.move(rank, Event.RESUMED)

    def stuck(self, since: float) -> set[int]:
        """The detached ranks, other than new processes, that have skipped no step `since` that time."""
        return {r for r in self._roster.detached - self._roster.returning if self._progress_at[r] < since}

    def laggards(self) -> set[int]:
        """The ranks that keep the backlog full; none if there is room."""
        roster = self._roster
        # The first step whose gradient each rank still needs.
        needs = {r: max(roster[r].applied + 1, roster[r].resumes_at) for r in roster.live - roster.detached}
        oldest = min(needs.values(), default=math.inf)
        while self._held and self._held[0][0] < oldest:
            self.give_back(self._held.popleft()[1])
        if len(self._held) >= self.capacity:
            return {rank for rank, step in needs.items() if step == oldest}
        return {r for r, step in needs.items() if step < roster.step and roster[r].overflowing}

    def detach_at(self, rank: int, now: float) -> float:
        """When to detach a laggard. Each failed rejoin doubles its time, so that one succeeds at last."""
        record = self._roster[rank]
        self._full_since = now if self._full_since is None else self._full_since
        if record.replica is ReplicaState.CURRENT or record.reach is Reach.DISTANT:
            return now
        return self._full_since + LOADING_SECONDS * 2 ** self._failed_rejoins[rank]

    def detach(self, rank: int, now: float, tell: bool = True) -> None:
        roster = self._roster
        self.reference_arrived(rank, Reference(roster.step), None)
        # The snapshots that the rank owes will not come, so their receivers are detached too.
        for each in (rank, *self.receivers(rank)):
            record = roster[each]
            if record.replica is not ReplicaState.DETACHED:
                self._failed_rejoins[each] += record.replica is not ReplicaState.CURRENT
                roster.move(each, Event.DETACHED)
            self._progress_at[each] = now
            self._skipping.discard(each)
            if tell or each != rank:
                self._actions.append(Send(roster.live & {each}, Detach()))
        self._answer_fetches()

    def remove(self, rank: int, now: float) -> None:
        """The rank's process has ended."""
        self._fetches_at.pop(rank, None)
        self.detach(rank, now)

    def admit(self, rank: int, now: float) -> None:
        """A new process has connected."""
        self._progress_at[rank] = now

    # Snapshots.

    def keep_a_donor(self, on_time: Collection[int]) -> None:
        """Ranks that were just detached may ask for the state before a decision names a donor."""
        if self.donor not in self._roster.live:
            self.donor = self.choose_donor(on_time)

    def choose_donor(self, on_time: Collection[int] = ()) -> int | None:
        """The rank with the newest state. A rank that lags or loads a snapshot will have it in the end."""
        roster = self._roster
        able = roster.live - roster.detached - roster.having(ReplicaState.PROMISED)

        def drawbacks(rank: int) -> tuple[int, ...]:
            record = roster[rank]
            return rank in roster.stale, rank not in on_time, -record.applied, rank in roster.sidelined, rank

        return min((rank for rank in able if roster[rank].tracked), key=drawbacks, default=None)

    def promise(self, ranks: Collection[int], step: int, on_time: Collection[int] | None = None) -> bool:
        """Promise `ranks` the state before `step`. False if there is no donor, or it is not `on_time`."""
        roster, donor = self._roster, self.choose_donor(on_time or ())
        if not ranks or donor is None or (on_time and (donor in roster.stale or donor not in on_time)):
            return False
        for rank in sorted(ranks):
            roster.move(rank, Event.PROMISED)
            roster[rank].promise(donor, step)
        self.donor, self._urged_at[donor] = donor, -1
        self._actions += [Send(ranks, Promise(step)), Send((donor,), Give(step, at_once=False))]
        return True

    def bring_forward(self, ranks: Collection[int]) -> bool:
        """Promise the state before the open step, which then waits for these ranks."""
        if promised := self.promise(ranks, self._roster.step):
            for rank in ranks:
                self._roster[rank].hold_step(self._roster.step)
        return promised

    def plan(self, on_time: Collection[int]) -> None:
        """As the open step is decided: name the donor, and promise the state to ranks that have come near."""
        roster = self._roster
        self.donor = self.choose_donor(on_time) if roster.stale else None
        if self.donor in on_time:
            near = [
                r for r in roster.detached & self._skipping if roster.step - roster[r].applied <= REJOIN_STEPS
            ]
            self.promise(near, roster.step + 1, on_time)

    def receivers(self, donor: int) -> list[int]:
        """The ranks that `donor` owes a snapshot."""
        return sorted(r for r in self._roster.having(ReplicaState.PROMISED) if self._roster[r].donor == donor)

    def urge(self) -> None:
        """Tell the donors to give at once, since the open step waits for their receivers."""
        roster = self._roster
        for donor in sorted({roster[rank].donor for rank in roster.having(ReplicaState.PROMISED)}):
            if self._urged_at[donor] != roster.step:
                self._urged_at[donor] = roster.step
                self._actions.append(Send((donor,), Give(roster.step, at_once=True)))

    def snapshot_arrived(self, donor: int, snapshot: Snapshot, payload: Payload) -> None:
        roster = self._roster
        owed = [rank for rank in self.receivers(donor) if roster[rank].resumes_at <= snapshot.step]
        if snapshot.moment is not Moment.BEFORE_STEP:
            # A new process has no loop to finish first, so it takes the state wherever the others rest.
            owed = [rank for rank in owed if snapshot.moment is Moment.AT_REST and rank in roster.returning]
        for rank in owed:
            roster.move(rank, Event.SERVED)
        self._actions.append(Send(owed, snapshot, payload))
        if snapshot.moment is not Moment.BEFORE_STEP and snapshot.step == roster.step and self._kept is None:
            self._kept = (replace(snapshot, moment=Moment.LOOP_END), payload)
            self._answer_fetches()

    def reference_arrived(self, donor: int, reference: Reference, payload: Payload) -> None:
        roster = self._roster
        served = roster.returning & roster.live - roster.detached - roster.having(ReplicaState.PROMISED)
        if ranks := [rank for rank in served if roster[rank].donor == donor]:
            self._actions.append(Send(ranks, reference, payload))

    def fetch(self, rank: int) -> None:
        self._fetches_at[rank] = self._roster.step
        self._answer_fetches()

    def has_fetched(self, rank: int, step: int) -> bool:
        return self._fetched_at.get(rank) == step

    def _answer_fetches(self) -> None:
        roster = self._roster
        fetching = sorted(rank for rank in roster.stale if self._fetches_at.get(rank) == roster.step)
        is_coming = self._is_under_way or self.donor in roster.live - roster.detached
        if not fetching or (self._kept is None and is_coming):
            return
        # Only with restarts can a donor that has passed its loop's end still be asked.
        if (
            self._kept is None
            and self._restarts
            and self.bring_forward(roster.detached.intersection(fetching))
        ):
            return
        for rank in fetching:
            self._fetched_at[rank] = self._fetches_at.pop(rank)
            answer = self._kept or (Snapshot(roster.step, Moment.LOOP_END), None)
            self._actions.append(Send((rank,), *answer))
