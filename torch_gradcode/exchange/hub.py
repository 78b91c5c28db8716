"""The thread on rank 0 that serves every link, and drives the coordinator."""

import contextlib
import logging
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection
from functools import partial

from ..net.handshake import Listener
from ..net.journal import MAX_BYTES, Journal
from ..net.link import FLUSH_SECONDS, bounded_target
from ..net.registry import Registry
from ..protocol.actions import Action, Notice, Publish, Send, StepReport, Timing
from ..protocol.allreduce.probes import MAX_ECHO_BYTES
from ..protocol.coordinator import Coordinator
from ..protocol.messages import (
    Chunk,
    Detach,
    Echo,
    Edited,
    GradCodeError,
    Journaled,
    Message,
    ProtocolError,
    Reference,
    Snapshot,
    Stop,
)
from ..protocol.ranks import Transition, named
from .arena import Peer
from .gradient import GradientFormat
from .star import Decoder
from .switchboard import Switchboard

logger = logging.getLogger("torch_gradcode")

QUIET_SECONDS = 5.0  # How long rank 0 lingers before it says why.
CHECKSUM_SECONDS = 2.0  # How long it lingers for the last checksum of a rank that needs nothing more.
LOOK_SECONDS = 0.25  # Between two looks at the registry, while a rank is missed.
#: A nap blurs the arrivals from which the grace is learnt. That is a quarter of a step or more.
NAP_PART, LONGEST_NAP = 1 / 12, 0.02
FEW_RANKS = 3  # The hub takes no nap for fewer.

Observer = Callable[[StepReport | Timing | Notice], None]


class Napper:
    """Waking up costs far more than a message does. So the hub sleeps through messages that decide nothing.

    While a step waits for several ranks, the hub watches only the one that is likely to come last, and then
    reads all links. That delays no healthy step. Other news waits for a small part of a step at most.
    """

    def __init__(self) -> None:
        self._heard_at: defaultdict[int, float] = defaultdict(float)
        self._steps: deque[float] = deque(maxlen=4)

    def heard(self, rank: int, now: float) -> None:
        self._heard_at[rank] = now

    def payload_arrived(self) -> None:
        """Bytes in bulk must keep moving."""
        self._steps.append(0.0)

    def step_ended(self, seconds: float) -> None:
        self._steps.append(seconds)

    def nap(self, unheard: Collection[int], links: Switchboard, wake_at: float) -> None:
        if len(unheard) < FEW_RANKS or links.poller.is_sending:
            return
        seconds = min(LONGEST_NAP, NAP_PART * min(self._steps, default=0.0), wake_at - time.monotonic())
        if seconds > 0 and (last := max(unheard, key=self._heard_at.__getitem__)) in links.open:
            links.peers[last].link.await_input(seconds)


class Hub:
    def __init__(
        self,
        coordinator: Coordinator,
        peers: dict[int, Peer],
        layout: GradientFormat,
        combines: bool,
        snapshot_limit: int,
        observe: Observer,
        listener: Listener[Peer] | None,
        registry: Registry | None,
        journal: Journal | None,
    ) -> None:
        """It `combines` on the star. With restarts, new processes come through `listener`."""
        self._coordinator = coordinator
        self._links = Switchboard()
        for rank, peer in peers.items():
            self._links.connect(rank, peer)
        self.decoder = Decoder(layout, self._links, observe, self._fail)
        self._combines = combines
        self._limits: dict[type, int] = {Snapshot: snapshot_limit, Echo: MAX_ECHO_BYTES, Journaled: MAX_BYTES}
        self._limits[Edited] = self._limits[Reference] = snapshot_limit
        self._observe = observe
        self._listener, self._registry, self._journal = listener, registry, journal
        #: Passed between this thread and the listener's, which may wait for the store.
        self._missed: frozenset[int] = frozenset()
        self._given_up: set[int] = set()
        self._looked = 0.0
        if self._listener is not None:
            self._listener.on_look = self._look
        self._failure: Exception | None = None
        self._published = -1
        self._napper = Napper()
        self._close_at = self._leave_at = math.inf
        self._waiting: set[int] = set()
        self._thread = threading.Thread(target=self._run, name="gradcode-hub", daemon=True)
        self._thread.start()

    @property
    def stopped(self) -> Stop | None:
        return self._coordinator.members.stopped

    def close(self, patience: float) -> None:
        """Give late ranks up to `patience` seconds to take their last steps."""
        if self._listener is not None:
            self._listener.close()
        self._close_at = time.monotonic() + patience
        self._links.poller.wake()
        try:
            self._thread.join(QUIET_SECONDS)
            if self._thread.is_alive() and (waiting := self._waiting):
                self._observe(Notice(f"Rank 0 waits up to {patience:g} s for {named(waiting)} to catch up."))
            self._thread.join()
        except KeyboardInterrupt:
            self._close_at = 0.0
            self._links.poller.wake()
            self._thread.join()
            raise

    def _fail(self, error: Exception) -> None:
        self._failure = error
        self._links.poller.wake()

    def _run(self) -> None:
        links, coordinator = self._links, self._coordinator
        try:
            while not self._finished():
                wake_at = min(coordinator.wake_at, self._close_at, self._leave_at)
                self._napper.nap(coordinator.unheard(), links, wake_at)
                for rank in links.poller.poll(None if wake_at == math.inf else wake_at - time.monotonic()):
                    self._read(rank)
                if self._failure is not None:
                    raise self._failure
                self._advance()
                links.flush()
            coordinator.check_replicas(math.inf)
            self._advance()
        except Exception as error:
            stop = Stop(
                f"Rank 0 failed while it decided a step: {type(error).__name__}: {error}", urgent=True
            )
            coordinator.members.stopped = stop
            links.send(links.open, stop)
        finally:
            self.decoder.close()
            links.flush()
            self._drain()
            links.poller.close()

    def _advance(self) -> None:
        coordinator, links = self._coordinator, self._links
        while self._listener and self._close_at == math.inf and not self._listener.arrivals.empty():
            rank, peer = self._listener.arrivals.get()
            if rank in links.open:
                self._disconnect(rank, "died or lost its connection")
            coordinator.relinked(rank, time.monotonic())
            links.connect(rank, peer)
        if self._given_up:
            given_up, self._given_up = self._given_up, set()
            coordinator.give_up(given_up - links.open, time.monotonic())
        for action in coordinator.advance(time.monotonic()):
            self._perform(action)
        self._missed = coordinator.awaited - links.open

    def _look(self) -> None:
        assert self._listener is not None and self._registry is not None
        if time.monotonic() > self._looked + LOOK_SECONDS:
            self._looked = time.monotonic()
            with contextlib.suppress(GradCodeError):  # Training itself needs no store.
                self._given_up = self._registry.given_up(self._missed)
        if self._given_up or not self._listener.arrivals.empty():
            self._links.poller.wake()

    def _finished(self) -> bool:
        if self._close_at == math.inf:
            return False
        coordinator, now = self._coordinator, time.monotonic()
        waiting = self._waiting = coordinator.members.unfinished() | (self._links.open & {0})
        if waiting and now >= self._close_at:
            self._observe(Notice(f"Rank 0 is closing while {named(waiting)} had steps left to apply."))
            return True
        if waiting:
            return False
        self._leave_at = min(self._leave_at, self._close_at, now + CHECKSUM_SECONDS)
        urgent = self.stopped is not None and self.stopped.urgent
        return urgent or now >= self._leave_at or not coordinator.guard.awaited(coordinator.step)

    def _drain(self) -> None:
        """A stale rank's last snapshot may still be on its way out."""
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
            for rank in links.poller.poll(FLUSH_SECONDS):
                self._read(rank)

    def _read(self, rank: int) -> None:
        try:
            for message, payload in self._links.peers[rank].link.receive(partial(self._target, rank)):
                now = time.monotonic()
                self._napper.heard(rank, now)
                if isinstance(message, Journaled) and self._journal is not None:
                    self._journal.keep_for(rank, message, payload)
                elif not isinstance(message, Chunk):
                    self._coordinator.receive(rank, message, now, payload)
        except (EOFError, ProtocolError) as error:
            reason = (
                "died or lost its connection" if isinstance(error, EOFError) else f"was cut off ({error})"
            )
            self._disconnect(rank, reason)

    def _disconnect(self, rank: int, reason: str) -> None:
        self._coordinator.disconnected(rank, reason, time.monotonic())
        self._links.disconnect(rank)

    def _target(self, rank: int, message: Message, length: int) -> memoryview:
        self._napper.payload_arrived()
        if isinstance(message, Chunk):
            return self._links.peers[rank].contributions.target(message, length)
        return bounded_target(length, self._limits.get(type(message), 0))

    def _perform(self, action: Action) -> None:
        links = self._links
        match action:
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
            case _:
                self._observe(action)

    def _publish(self, action: Publish) -> None:
        self._published = action.decision.step
        logger.debug("%s", action)
        self._napper.step_ended(action.report.seconds)
        self._links.send(action.ranks, action.decision)
        if self._combines:
            self.decoder.decode(action)
        else:
            self._links.flush()
            self._observe(action.report)
        if (decoded := self._links.peers[0].decoded).tick():
            decoded.trim(self._coordinator.backlog.slots())
