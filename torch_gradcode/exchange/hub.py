"""The thread on the seat's rank that serves every link, and drives the coordinator."""

import logging
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection
from functools import partial

from msgspec.structs import replace

from ..net.link import FLUSH_SECONDS, Sink, bounded_target
from ..protocol.actions import Action, Notice, Publish, Send, StepReport, Timing
from ..protocol.coordinator import Coordinator
from ..protocol.messages import (
    Chunk,
    Detach,
    Echo,
    GradCodeError,
    Heartbeat,
    Journaled,
    Message,
    ProtocolError,
    Role,
    Stop,
)
from ..protocol.ranks import Transition, named
from ..protocol.seat import HEARTBEAT_SECONDS
from .acceptor import Acceptor
from .gradient import GradientFormat
from .hub_links import HubLinks
from .route import payload_limit
from .star import Decoder

logger = logging.getLogger("torch_gradcode")

QUIET_SECONDS = 5.0  # How long a closing coordinator waits for late ranks before it says so in the log.
#: How long a closing coordinator waits for the last checksum of a rank that has applied all steps.
CHECKSUM_SECONDS = 2.0
#: How long a coordinator that may have been deposed holds back a notice, in case it hears of a later term.
NOTICE_SECONDS = 2.0
#: The hub sleeps for at most this part of a step, and this many seconds. A sleep blurs the arrival times from
#: which the grace is learnt, but the grace is a quarter of a step or more.
SLEEP_PART, LONGEST_SLEEP = 1 / 12, 0.02
FEW_RANKS = 3  # The hub sleeps only while a step waits for at least this many ranks.

Observer = Callable[[StepReport | Timing | Notice], None]


class WakeupCoalescer:
    """Lets the hub sleep through messages that decide nothing, as a wake-up costs far more than a message.

    While a step waits for several ranks, the hub watches only the one that is likely to come last, and then
    reads all links. That delays no healthy step. Other news waits for a small part of a step at most.
    """

    def __init__(self) -> None:
        self._heard_at: defaultdict[int, float] = defaultdict(float)
        self._steps: deque[float] = deque(maxlen=4)

    def heard(self, ranks: list[int], now: float) -> None:
        self._heard_at.update(dict.fromkeys(ranks, now))

    def payload_arrived(self) -> None:
        """Suspend the sleeps for a few steps, since a payload moves only while the hub reads it."""
        self._steps.append(0.0)

    def step_ended(self, seconds: float) -> None:
        self._steps.append(seconds)

    def sleep(self, unheard: Collection[int], links: HubLinks, wake_at: float) -> None:
        if len(unheard) < FEW_RANKS or links.poller.is_sending:
            return
        seconds = min(LONGEST_SLEEP, SLEEP_PART * min(self._steps, default=0.0), wake_at - time.monotonic())
        if seconds > 0 and (last := max(unheard, key=self._heard_at.__getitem__)) in links.open:
            links.peers[last].link.await_input(seconds)


class Hub:
    def __init__(
        self,
        coordinator: Coordinator,
        acceptor: Acceptor,
        layout: GradientFormat,
        combines: bool,
        snapshot_limit: int,
        observe: Observer,
        standbys: Callable[[int], Collection[int]],
    ) -> None:
        """Start the thread. For the job's first coordinator, all ranks must be in the `acceptor` already.

        `combines` is True on the star, where the hub sums the gradients. `standbys` gives the ranks that keep
        a given rank's journal.
        """
        #: The ranks that the coordinator waits for, and that have no link to it.
        self.missed: frozenset[int] = frozenset()
        self._coordinator, self._acceptor, self._seat = coordinator, acceptor, coordinator.roster.seat
        self._links = HubLinks(self._seat)
        self.decoder = Decoder(layout, self._links, acceptor.decoded, observe, self._fail)
        self._combines = combines
        self._notices: deque[tuple[float, Notice]] = deque()
        self._sinks: dict[int, Sink] = {}
        self._snapshot_limit = snapshot_limit
        self._observe, self._standbys = observe, standbys
        #: Requests from other threads, which `give_up` and `resign` set.
        self._given_up: set[int] = set()
        self._must_resign = False
        self._heartbeat_at = time.monotonic() if coordinator.policy.restarts else math.inf
        self._failure: Exception | None = None
        self._published = -1
        self._coalescer = WakeupCoalescer()
        self._close_at = self._leave_at = math.inf
        self._waiting: set[int] = set()
        self._thread = threading.Thread(target=self._run, name="gradcode-hub", daemon=True)
        self._thread.start()

    @property
    def stopped(self) -> Stop | None:
        return self._coordinator.members.stopped

    @property
    def role(self) -> Role:
        if self._must_resign or self._close_at < math.inf or not self._thread.is_alive():
            return Role.PASSIVE
        return Role.RULING if self._coordinator.is_ruling else Role.GATHERING

    @property
    def has_resigned(self) -> bool:
        return self._must_resign

    @property
    def term(self) -> int:
        return self._coordinator.tenure.seating.term

    @property
    def lacks_ranks(self) -> bool:
        return bool(self.missed) or self._coordinator.tenure.lacks_answers

    def wake(self) -> None:
        self._links.poller.wake()

    def give_up(self, ranks: set[int]) -> None:
        """Tell the coordinator that no supervisor will start these ranks again."""
        if ranks:
            self._given_up = ranks
            self.wake()

    def resign(self) -> None:
        """Hang up on all ranks, which then look for another coordinator."""
        self._must_resign = True
        self.wake()
        self._thread.join()

    def confirm(self) -> bool:
        """Whether a quorum still follows this coordinator. After a pause, finding out takes a round trip."""
        tenure, timeout = self._coordinator.tenure, self._coordinator.policy.timeout
        deadline = time.monotonic() + timeout
        while (now := time.monotonic()) >= tenure.safe_until:
            if self.role is Role.PASSIVE:
                return False
            if now > deadline:
                raise GradCodeError(
                    f"Rank {self._seat} could not tell whether it is still the main rank: no quorum answered "
                    f"within timeout={timeout:g} s. Check the network, and the other ranks' output."
                )
            if not tenure.wants_renewal:
                tenure.renew()
                self.wake()
            time.sleep(0.001)
        return self.role is Role.RULING

    def close(self, patience: float) -> None:
        """End the thread, once late ranks have had up to `patience` seconds to take their last steps."""
        self._close_at = time.monotonic() + patience
        self.wake()
        try:
            self._thread.join(QUIET_SECONDS)
            if self._thread.is_alive() and (waiting := self._waiting):
                self._observe(
                    Notice(f"Rank {self._seat} waits up to {patience:g} s for {named(waiting)} to catch up.")
                )
            self._thread.join()
        except KeyboardInterrupt:
            self._close_at = 0.0
            self.wake()
            self._thread.join()
            raise

    def _fail(self, error: Exception) -> None:
        self._failure = error
        self.wake()

    def _run(self) -> None:
        links, coordinator = self._links, self._coordinator
        try:
            self._advance()
            while not self._finished():
                if self._must_resign or coordinator.has_resigned:
                    self._must_resign = True
                    return
                wake_at = min(coordinator.wake_at, self._close_at, self._leave_at, self._heartbeat_at)
                self._coalescer.sleep(coordinator.unheard(), links, wake_at)
                self._read(links.poller.poll(wake_at - time.monotonic()))
                if self._failure is not None:
                    raise self._failure
                self._advance()
                links.flush()
            coordinator.check_replicas(math.inf)
            self._advance()
        except Exception as error:
            stop = Stop(
                f"Rank {self._seat} failed while it decided a step: {type(error).__name__}: {error}",
                urgent=True,
            )
            coordinator.members.stop(stop.reason, urgent=True)
            links.send(links.open, stop)
        finally:
            self.decoder.close()
            if not self._must_resign:
                self._pass_on_notices(math.inf)
                links.flush()
                self._drain()
            links.poller.close()
            self._acceptor.close()

    def _advance(self) -> None:
        """Take in new links, give the coordinator the time, and perform its actions."""
        coordinator, links, now = self._coordinator, self._links, time.monotonic()
        while self._acceptor.arrivals and self._close_at == math.inf:
            rank, peer = self._acceptor.arrivals.popleft()
            if rank in links.open:
                self._disconnect(rank, "died or lost its connection")
            coordinator.relinked(rank, now)
            links.connect(rank, peer)
            self._sinks[rank] = partial(self._target, rank)
        if coordinator.policy.restarts:
            self._tend_restarts(now)
        for action in coordinator.advance(now):
            self._perform(action)
        if self._notices:
            self._pass_on_notices(now)

    def _pass_on_notices(self, now: float) -> None:
        """Pass the notices to the observer, but hold them back while this coordinator may have been deposed.

        A deposed coordinator takes the ranks that left it for dead, and would report that falsely.
        """
        coordinator = self._coordinator
        may_be_deposed = coordinator.policy.seat_moves and -math.inf < coordinator.tenure.safe_until < now
        while self._notices and not (may_be_deposed and now < self._notices[0][0] + NOTICE_SECONDS):
            self._observe(self._notices.popleft()[1])

    def _tend_restarts(self, now: float) -> None:
        """Under the supervisor: send heartbeats, and keep track of the ranks that are yet to return."""
        coordinator, links = self._coordinator, self._links
        if now >= self._heartbeat_at:
            self._heartbeat_at = now + HEARTBEAT_SECONDS
            links.send(links.open, Heartbeat())
        if self._given_up:
            given_up, self._given_up = self._given_up, set()
            coordinator.give_up(given_up - links.open, now)
        self.missed = coordinator.awaited - links.open

    def _finished(self) -> bool:
        if self._close_at == math.inf:
            return False
        coordinator, now = self._coordinator, time.monotonic()
        waiting = self._waiting = coordinator.members.unfinished() | (self._links.open & {self._seat})
        if waiting and now >= self._close_at:
            self._observe(
                Notice(f"Rank {self._seat} is closing while {named(waiting)} had steps left to apply.")
            )
            return True
        if waiting:
            return False
        self._leave_at = min(self._leave_at, self._close_at, now + CHECKSUM_SECONDS)
        urgent = self.stopped is not None and self.stopped.urgent
        return urgent or now >= self._leave_at or not coordinator.guard.awaited(coordinator.step)

    def _drain(self) -> None:
        """Send what is left and hang up, since a stale rank's last snapshot may still be on its way out."""
        links = self._links
        moved, until = -1, 0.0
        while links.open:
            if moved != (total := sum(peer.link.bytes_moved for peer in links.peers.values())):
                moved, until = total, time.monotonic() + FLUSH_SECONDS
            if time.monotonic() >= until:
                return
            for rank in links.open:
                if not links.peers[rank].link.backed_up:
                    links.peers[rank].link.hang_up()
            self._read(links.poller.poll(FLUSH_SECONDS))

    def _read(self, ranks: list[int]) -> None:
        peers, receive, now = self._links.peers, self._coordinator.receive, time.monotonic()
        self._coalescer.heard(ranks, now)
        for rank in ranks:
            try:
                for message, payload in peers[rank].link.receive(self._sinks[rank]):
                    if payload is None and type(message) is not Journaled:
                        receive(rank, message, now)
                    else:
                        self._take_payload(rank, message, payload)
            except EOFError:
                self._disconnect(rank, "died or lost its connection")
            except ProtocolError as error:
                self._disconnect(rank, f"was cut off ({error})")

    def _take_payload(self, rank: int, message: Message, payload: memoryview | None) -> None:
        if isinstance(message, Journaled):
            if payload is None:
                raise ProtocolError("a journal's entry has no result")
            self._links.send(set(self._standbys(rank)) - {rank}, replace(message, rank=rank), payload)
        elif not isinstance(message, Chunk):
            self._coordinator.receive(rank, message, time.monotonic(), payload)

    def _disconnect(self, rank: int, reason: str) -> None:
        self._coordinator.disconnected(rank, reason, time.monotonic())
        self._links.disconnect(rank)

    def _target(self, rank: int, message: Message, length: int) -> memoryview:
        self._coalescer.payload_arrived()
        if isinstance(message, Chunk):
            return self._links.peers[rank].contributions.target(message, length)
        return bounded_target(length, payload_limit(message, self._snapshot_limit))

    def _perform(self, action: Action) -> None:
        links = self._links
        match action:
            case Timing():
                self._observe(action)
            case Notice():
                self._notices.append((time.monotonic(), action))
            case Send(ranks, Echo() as echo):
                links.send(ranks, echo, memoryview(bytes(echo.size)))
            case Send(ranks, message, payload):
                if isinstance(message, Detach):
                    links.drop_gradients(ranks, self._published + 1)
                elif isinstance(message, Stop) and message.urgent:
                    links.drop_gradients(ranks, math.inf)
                links.send(ranks, message, payload)
            case Publish():
                self._publish(action)
            case Transition():
                logger.debug("Step %d: %s", self._coordinator.step, action)

    def _publish(self, action: Publish) -> None:
        self._published = action.decision.step
        self._pass_on_notices(math.inf)
        logger.debug("%s", action)
        self._heartbeat_at = max(self._heartbeat_at, time.monotonic() + HEARTBEAT_SECONDS)
        self._coalescer.step_ended(action.report.seconds)
        self._links.send(action.ranks, action.decision)
        if self._combines:
            self.decoder.decode(action)
        else:
            self._links.flush()
            self._observe(action.report)
        if (decoded := self._acceptor.decoded).tick():
            decoded.trim(self._coordinator.backlog.slots())
