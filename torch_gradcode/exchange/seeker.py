"""The thread that keeps a supervised rank linked to the coordinator, whatever its script is doing.

`protocol/seat.py` has the rules. This asks the standbys, and carries out what follows from their answers.
"""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, wait
from typing import Any, Protocol

from ..net.handshake import Refused
from ..net.registry import Registry
from ..protocol.messages import GradCodeError, ProtocolError, Role, Status
from ..protocol.policy import Policy
from ..protocol.seat import (
    CLAIM_SECONDS,
    SILENT_SECONDS,
    choose,
    is_hopeless,
    must_resign,
)
from .connection import Connection
from .hub import Hub

logger = logging.getLogger("torch_gradcode")

#: The seconds between two calls of `look`: while the rank seeks a coordinator, and while it has one.
SEEK_SECONDS, LOOK_SECONDS = 0.05, 0.25
ANSWER_SECONDS = 0.3  # A standby that takes longer is heard in a later round.
REVIEW_SECONDS = 2.0  # A coordinator that lacks no rank asks this often whether its host has been replaced.
Address = dict[str, Any]


class LocalNode(Protocol):
    """What the seeker needs of this process's `Network`."""

    @property
    def hub(self) -> Hub | None: ...

    def status(self) -> Status: ...

    def start_hub(self) -> Address:
        """Start a hub that gathers the ranks, unless one is running, and return its address."""

    def link(self, seat: int, address: Address) -> None: ...


class StatusQueries:
    """Asks all standbys for their `Status` at once. A silent standby holds up only the first round."""

    def __init__(self, query: Callable[[Address], Status]) -> None:
        self._query = query
        self._open: dict[int, tuple[Address, Future[Status | None]]] = {}

    def ask(self, addresses: dict[int, Address]) -> dict[int, Status]:
        """The statuses that have come so far, by rank. Raises if this host turns out to be replaced."""
        new = []
        for rank, address in addresses.items():
            if rank not in self._open or self._open[rank][0] != address:
                new.append(answer := Future[Status | None]())
                self._open[rank] = (address, answer)
                threading.Thread(target=self._run, args=(address, answer), daemon=True).start()
        wait(new, ANSWER_SECONDS)
        answers = {rank: self._open.pop(rank)[1] for rank in addresses if self._open[rank][1].done()}
        return {rank: status for rank, answer in answers.items() if (status := answer.result()) is not None}

    def forget(self) -> None:
        """Drop the open queries, whose answers would be out of date by the next round."""
        self._open = {}

    def _run(self, address: Address, answer: "Future[Status | None]") -> None:
        try:
            answer.set_result(self._query(address))
        except (OSError, Refused, ProtocolError):
            answer.set_result(None)
        except Exception as error:
            answer.set_exception(error)


class Seeker:
    def __init__(
        self,
        node: LocalNode,
        connection: Connection,
        registry: Registry,
        queries: StatusQueries,
        policy: Policy,
        standbys: Collection[int],
    ) -> None:
        self._node, self._connection, self._participant = node, connection, connection.participant
        self._registry, self._policy, self._standbys = registry, policy, standbys
        self._queries = queries
        #: The standbys' addresses as last read, and the one at the other end of the link.
        self._addresses: dict[int, Address] = {}
        self._linked_at: Address = {}
        self._deadline, self._review_at = math.inf, -math.inf
        self._news = threading.Event()
        self._is_closed = False

    def follow(self, address: Address) -> None:
        """Note the address of the listener that this rank's link leads to."""
        self._linked_at = address

    def start(self) -> None:
        """Start the thread. A new process has no link yet, and first waits here until it has one."""
        while not self._linked_at:
            self.look(time.monotonic())
            time.sleep(0 if self._linked_at else SEEK_SECONDS)
        threading.Thread(target=self._run, name="gradcode-seeker", daemon=True).start()

    def wake(self) -> None:
        self._news.set()

    def close(self) -> None:
        """Ask the thread to end. This does not join it, since it may be waiting for a lost host."""
        self._is_closed = True
        self.wake()

    def _run(self) -> None:
        try:
            while not self._is_closed:
                self.look(time.monotonic())
                self._news.wait(SEEK_SECONDS if self._participant.seeks_coordinator else LOOK_SECONDS)
                self._news.clear()
        except GradCodeError as error:
            self._connection.give_up(str(error))
        except Exception as error:
            self._connection.fail(error)

    def look(self, now: float) -> None:
        """Run one round: check that this rank's hub may go on, and seek a coordinator if the link is lost."""
        participant, hub = self._participant, self._node.hub
        if seeks := participant.seeks_coordinator:
            self._check_can_go_on(now)
        else:
            self._deadline = math.inf
        role = Role.PASSIVE if hub is None else hub.role
        is_due = self._policy.seat_changes_host and now > self._review_at
        if hub and (role is Role.GATHERING or (role is Role.RULING and (hub.lacks_ranks or is_due))):
            self._review_at = now + REVIEW_SECONDS
            self._review(hub, rules=role is Role.RULING)
        if participant.lost and seeks:
            self._seek(now)
        elif not participant.lost and self._connection.silent_seconds >= SILENT_SECONDS:
            self._watch_silence()
        elif hub is None or not hub.lacks_ranks:
            self._queries.forget()
        with contextlib.suppress(GradCodeError):
            self._registry.begin_term(participant.term)

    def _review(self, hub: Hub, rules: bool) -> None:
        """Make the hub resign if it has been deposed, and tell it of ranks that will not return."""
        is_deposed = False
        with contextlib.suppress(GradCodeError):  # Training itself needs no registry.
            gone = self._registry.given_up(hub.missed)
            # A deposed coordinator must not give up ranks that ended in a later term. Its script would then
            # pass a barrier without them, and save.
            if not (is_deposed := rules and self._registry.latest_term() > hub.term):
                hub.give_up(gone)
        if is_deposed or must_resign(self._participant.rank, self._statuses()):
            hub.resign()

    def _statuses(self) -> dict[int, Status]:
        rank = self._registry.rank  # In a sharded job, `participant.rank` would name the whole replica.
        with contextlib.suppress(GradCodeError):
            self._addresses = self._registry.listeners()
        statuses = self._queries.ask({at: each for at, each in self._addresses.items() if at != rank})
        return statuses | {rank: self._node.status()}

    def _seek(self, now: float) -> None:
        """Link to the best standby once it gathers or rules. If that is this rank, start a hub first."""
        statuses, rank = self._statuses(), self._registry.rank
        chosen = choose(statuses)
        if chosen is None or (chosen != rank and statuses[chosen].role is Role.SEEKING):
            return
        address = self._node.start_hub() if chosen == rank else self._addresses[chosen]
        with contextlib.suppress(OSError, Refused):
            self._node.link(chosen, address)
            self.follow(address)
            self._deadline = now + self._policy.timeout + CLAIM_SECONDS

    def _watch_silence(self) -> None:
        """Cut the link to a silent coordinator. If only rank 0 can hold the seat, wait for its successor."""
        if (seat := self._participant.linked_to) == self._participant.rank:
            return
        if self._policy.seat_moves or self._has_successor(seat):
            self._connection.cut(f"it was silent for {SILENT_SECONDS:g} s")

    def _has_successor(self, seat: int) -> bool:
        status = self._statuses().get(seat)
        is_open = status is not None and status.role in (Role.GATHERING, Role.RULING)
        return is_open and self._addresses[seat]["id"] != self._linked_at["id"]

    def _check_can_go_on(self, now: float) -> None:
        """Raises if no coordinator will come."""
        participant, registry, policy = self._participant, self._registry, self._policy
        seat, timeout = participant.seat, policy.timeout
        if self._deadline == math.inf:
            self._deadline = now + timeout
            if (
                participant.rank == 1
                and participant.has_state
                and not (policy.seat_moves or registry.ended())
            ):
                logger.warning(
                    "Rank 0 is gone at step %d. The others wait up to timeout=%g s for its replacement.",
                    *(participant.step, timeout),
                )
        if is_hopeless(policy, seat, self._standbys, registry.given_up(range(policy.world_size))):
            registry.end(f"rank {seat} is gone, and will not be restarted")
        if now > self._deadline:  # The registry ignores an ending from a rank that has missed a term.
            registry.give_up_waiting(self._why_too_late())
        if (reason := registry.ended()) is not None:
            raise GradCodeError(
                f"Training cannot go on: {reason}. See rank {seat}'s output, and restart from the last "
                "checkpoint."
            )

    def _why_too_late(self) -> str:
        policy, participant = self._policy, self._participant
        if participant.lost and not policy.seat_moves:
            return (
                f"rank 0 was not back within timeout={policy.timeout:g} s. Raise timeout if the script needs "
                "longer to start"
            )
        return (
            f"rank {participant.rank} found no coordinator within timeout={policy.timeout:g} s. Taking the "
            f"place of rank {participant.seat} needs {policy.majority} of the {policy.world_size} ranks, on "
            "hosts that were in the job before and can reach each other"
        )
