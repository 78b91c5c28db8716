"""The coordinator's seat: who holds it, how it moves, and why there are never two jobs.

1. A rank is linked to one coordinator at a time. Without one, it asks the *standbys* for their `Status`. It
   dials one that rules, or else the best candidate, which gathers the ranks' `Hello`s.
2. Only rank 0 is a candidate, unless the script has promised to do without rank 0.
3. A new process on the seat's own host resumes the *term*, as its predecessor is dead for certain. Any other
   candidate must `Claim` a later term, and needs the `Vote`s of a strict majority. A rank's supervisor
   remembers the vote, and the rank never again follows an earlier term.
4. A coordinator decides a step only if so many have answered it within that step that the rest are no
   majority. So an earlier term decides no step that the later one does not take too.
5. A host that replaces another has no vote until a `Seating` has named it, since the old host may be alive.
   Where another host can win the seat, the new host also waits until enough other ranks have heard that
   `Seating`. The coordinator may have been deposed, and the old host may have voted for the successor. A host
   that has given notice votes no more, so it counts as having heard.
6. The job goes on from the furthest step of any rank, unless a later coordinator has taken that step anew. A
   rank at another step is restarted. If the main rank had yet to finish the code after the step before, the
   job stops, as a file might be missing.
7. A coordinator that hears of a later term resigns. One whose host has been replaced ends.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from .actions import Action, Send
from .messages import Claim, Heartbeat, Hello, Message, Payload, Role, Seating, Status, Vote
from .policy import Policy
from .ranks import Roster

STANDBYS = 5
HEARTBEAT_SECONDS = 1.0  # A coordinator is never silent for longer.
SILENT_SECONDS = 5.0  # After so long without a word, its ranks look for another.
LEASE_SECONDS = 4.0  # For so long, a rank that has heard from its coordinator is taken to follow it.
DOUBT_SECONDS = 1.0  # For ranks that a takeover can do without, but that may be about to come.
#: A rank that waits at a candidate gives up this much later than the candidate stops waiting for others.
CLAIM_SECONDS = 2.0


def standbys(hosts: Sequence[str]) -> tuple[int, ...]:
    """The ranks that listen for others: rank 0, and then on as many hosts as can be."""
    seen: dict[str, int] = {}
    places = []
    for rank, host in enumerate(hosts):
        seen[host] = seen.get(host, -1) + 1
        places.append((seen[host], rank))
    return tuple(sorted(rank for _, rank in sorted(places)[:STANDBYS]))


def candidates(policy: Policy, standbys: Collection[int]) -> Collection[int]:
    return standbys if policy.seat_moves else (0,)


def choose(statuses: Mapping[int, Status]) -> int | None:
    """The standby that a rank without a coordinator should go to."""

    def merit(rank: int) -> tuple[object, ...]:
        status = statuses[rank]
        return (
            (True, (status.term,), -rank) if status.role is Role.RULING else (False, status.progress, -rank)
        )

    return max(
        (rank for rank in statuses if statuses[rank].role is not Role.PASSIVE), key=merit, default=None
    )


def must_resign(rank: int, statuses: Mapping[int, Status]) -> bool:
    """`statuses` include that of `rank`, which gathers or rules."""
    own = statuses[rank]
    if own.role is Role.RULING:
        return any(status.term > own.term for status in statuses.values())
    return choose(statuses) != rank


def is_hopeless(policy: Policy, seat: int, standbys: Collection[int], gone: Collection[int]) -> bool:
    """Whether nobody can ever take the seat, as no supervisor will start the ranks that are `gone`."""
    has_successor = policy.seat_moves and any(rank not in gone for rank in standbys)
    return seat in gone and not (has_successor and policy.world_size - len(gone) >= policy.majority)


class Ballot(NamedTuple):
    """What a rank's processes must not forget."""

    #: The latest term that it has voted for or followed.
    term: int = 0
    seating: Seating = Seating()


class Candidate(NamedTuple):
    rank: int
    #: How many processes its supervisor has started before.
    life: int


class Succession:
    """A candidate's way to the seat."""

    def __init__(self, candidate: Candidate, policy: Policy, actions: list[Action], now: float) -> None:
        self.wake_at = math.inf
        self.hellos: dict[int, Hello] = {}
        #: What ranks have said since their `Hello`.
        self.postponed: list[tuple[int, Message, Payload]] = []
        self._candidate, self._policy, self._actions = candidate, policy, actions
        self._deadline = now + policy.timeout
        self._unheard = set(range(policy.world_size))
        #: The ranks that no supervisor will start again.
        self._given_up: set[int] = set()
        #: Since when it has had enough ranks.
        self._enough_since = math.inf
        #: The term that it claims, the ranks that have been asked, and those that have voted.
        self._claim, self._asked, self._votes = 0, set[int](), set[int]()

    def hear(self, rank: int, message: Message, payload: Payload = None) -> None:
        if isinstance(message, Hello):
            self.lose(rank)
            self.hellos[rank] = message
        elif message == Vote(self._claim):
            self._votes.add(rank)
        else:
            self.postponed.append((rank, message, payload))

    def lose(self, rank: int) -> None:
        self.hellos.pop(rank, None)
        for ranks in (self._unheard, self._asked, self._votes):
            ranks.discard(rank)
        self.postponed = [each for each in self.postponed if each[0] != rank]

    def give_up(self, ranks: Collection[int]) -> None:
        self._given_up.update(ranks)

    def furthest(self) -> Hello | None:
        """A later coordinator's steps come first: an earlier one's may have been taken anew."""
        last = self.last_seating()
        fresh = [
            hello
            for hello in self.hellos.values()
            if hello.step is not None and not hello.stale
            # A later coordinator may have taken this rank's last step anew, and have died in its save.
            if hello.seating.reign == last.reign or hello.step <= last.first_step
        ]
        return max(fresh, key=lambda hello: (hello.seating.reign, hello.step), default=None)

    def may_lack_a_file(self) -> bool:
        """Whether a main rank that can move was lost in the code after the job's last step."""
        if not self._policy.seat_moves or (furthest := self.furthest()) is None or furthest.step is None:
            return False
        heard = [h.committed for h in self.hellos.values() if h.seating.reign == furthest.seating.reign]
        return max(self.last_seating().first_step, *heard) < furthest.step

    def last_seating(self) -> Seating:
        """With the newest host of each rank that any seating names."""
        seatings = [hello.seating for hello in self.hellos.values()]
        hosts = dict(sorted(pair for seating in seatings for pair in seating.hosts))
        unconfirmed = tuple(
            rank for rank in hosts if not any(s.has_vote(rank, hosts[rank]) for s in seatings)
        )
        latest = max(seatings, key=lambda each: each.reign)
        return replace(latest, hosts=tuple(hosts.items()), unconfirmed=unconfirmed)

    def advance(self, now: float) -> Seating | None:
        """The new seating, once the candidate has won."""
        (seat, life), hellos, self.wake_at = self._candidate, self.hellos, math.inf
        if seat not in hellos:
            return None
        last, promised = self.last_seating(), max(hello.term for hello in hellos.values())
        voters = {rank for rank, hello in hellos.items() if last.has_vote(rank, hello.host_number)}
        is_successor = last.seat == seat and seat in voters and life > last.life
        resumes = is_successor and promised == last.term and not self._claim
        has_majority = len(voters) >= self._policy.majority
        if not (resumes or has_majority):
            return None
        self._enough_since = min(self._enough_since, now)
        if now < (due := self._due(last, has_majority)):
            self.wake_at = due
            return None
        if not (resumes or self._wins(promised, voters)):
            return None
        term, furthest = last.term if resumes else self._claim, self.furthest()
        first_step = last.first_step if furthest is None or self.may_lack_a_file() else furthest.step or 0
        seating = replace(last, term=term, seat=seat, life=life, first_step=first_step)
        for rank, hello in hellos.items():
            seating = seating.with_host(rank, hello.host_number, self._policy.seat_changes_host)
        return seating

    def _due(self, last: Seating, has_majority: bool) -> float:
        """Until when it waits for the ranks that it has not heard, which would have to be restarted."""
        can_go_on = self._policy.seat_moves and has_majority and self.furthest() is not None
        unheard = self._unheard - {last.seat} if can_go_on else self._unheard
        # An earlier coordinator took the ranks that left it for dead, so its ranks' word does not count.
        down = (hello.down for hello in self.hellos.values() if hello.seating.reign == last.reign)
        if unheard.difference(self._given_up, *down) and not can_go_on:
            return self._deadline
        return min(self._deadline, self._enough_since + DOUBT_SECONDS) if unheard else -math.inf

    def _wins(self, promised: int, voters: set[int]) -> bool:
        if self._claim <= promised:
            self._claim, self._asked, self._votes = promised + 1, set(), set()
        if unasked := self.hellos.keys() - self._asked:
            self._asked |= unasked
            self._actions.append(Send(unasked, Claim(self._claim)))
        return len(self._votes & voters) >= self._policy.majority


class Tenure:
    """A coordinator's lease on the seat. In a healthy step, the ranks' results renew it.

    An answer counts from when the coordinator sent what it answers, since it may have been long on its way.
    """

    def __init__(self, policy: Policy, roster: Roster, actions: list[Action]) -> None:
        self.seating = Seating()
        #: Until then, no quorum can have left for another coordinator.
        self.safe_until = -math.inf
        #: Whether `confirm` is to be called although no step waits for it.
        self.wants_renewal = False
        self._policy, self._roster, self._actions = policy, roster, actions
        #: When the last decision was sent. And for each rank, when that was sent which it has answered since.
        self._decided_at = -math.inf
        self._answered: dict[int, float] = {}
        #: The heartbeat that no quorum has answered yet, when it was sent, and whether answers keep coming.
        self._question: Heartbeat | None = None
        self._asked_at, self._has_news, self._questions = 0.0, False, 0
        #: The ranks whose hosts will never vote for another coordinator, and so always count as followers.
        self._retired: set[int] = set()

    @property
    def lacks_answers(self) -> bool:
        return self._question is not None

    @property
    def lacks_voters(self) -> bool:
        """Whether too few of the earlier hosts are left to confirm the new ones."""
        if not self.seating.unconfirmed:
            return False
        voters = (self._roster.live | self._roster.returning).difference(self.seating.unconfirmed)
        return len(voters | self._retired) < self._policy.veto

    def begin(self, seating: Seating) -> None:
        self.seating = seating
        self._actions.append(Send(self._roster.live, seating))
        if seating.unconfirmed:  # Only an answer that follows this message shows that a rank has heard it.
            self._decided_at, self._answered, self.wants_renewal = -math.inf, {}, True

    def admit(self, rank: int, host_number: int) -> None:
        """A new process has connected."""
        self._question = None
        if self.seating.has_vote(rank, host_number) or not self._policy.seat_changes_host:
            self._retired.discard(rank)
        if host_number == self.seating.host_number(rank):
            self._actions.append(Send((rank,), self.seating))
        else:
            self.begin(self.seating.with_host(rank, host_number, self._policy.seat_changes_host))

    def retire(self, rank: int) -> None:
        """`rank` has come to its script's end or has given notice, so its host will vote no more."""
        if rank not in self.seating.unconfirmed:  # Otherwise the vote still lies with an earlier host.
            self._retired.add(rank)

    def renew(self) -> None:
        self.wants_renewal = True

    def heard(self, rank: int) -> None:
        """`rank` has come to the open step."""
        self._answered.setdefault(rank, self._decided_at)

    def answered(self, rank: int, heartbeat: Heartbeat) -> None:
        if heartbeat == self._question:
            self._answered[rank], self._has_news = self._asked_at, True

    def step_decided(self, now: float) -> None:
        self._decided_at, self._answered = now, {}

    def silent(self, now: float) -> set[int]:
        """The live ranks that do not count towards the quorum."""
        return {rank for rank, time in self._followers(now).items() if time <= now - LEASE_SECONDS}

    def confirm(self, now: float) -> bool:
        """Whether so many follow that the rest are no majority. If that is not known, the ranks are asked."""
        times, needed = sorted(self._followers(now).values(), reverse=True), self._policy.veto
        if len(times) >= needed and now < (until := times[needed - 1] + LEASE_SECONDS):
            self.safe_until, self.wants_renewal, self._question = until, False, None
            if self.seating.unconfirmed:
                self._retired.difference_update(self.seating.unconfirmed)
                self.begin(replace(self.seating, unconfirmed=()))
            return True
        if self._question is None or (self._has_news and now > self._asked_at + LEASE_SECONDS / 2):
            self._questions += 1
            self._question, self._asked_at = Heartbeat(self._questions), now
            self._actions.append(Send(self._roster.live - {self._roster.seat}, self._question))
        self._has_news = False
        return False

    def _followers(self, now: float) -> dict[int, float]:
        """For each rank that may count, the last time at which it is known to have followed."""
        times = dict.fromkeys(self._roster.live, -math.inf)
        times.update((rank, time) for rank, time in self._answered.items() if rank in times)
        times[self._roster.seat] = now
        times |= {rank: -math.inf for rank in self.seating.unconfirmed if rank in times}
        return times | dict.fromkeys(self._retired, now)
