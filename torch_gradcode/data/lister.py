"""Telling the other ranks which indices this rank's next batches have, and looking theirs up."""

import json
import math
import time

from ..protocol.messages import Horizon, Listing, Lookup
from .draws import DealtOrder, Draws, Indices, as_numbers
from .source import Peers

#: A rank lists ahead until it has reached `LISTED_STEPS`, `LISTED_INDICES` or `LISTING_SECONDS`, but at least
#: for `FEWEST_STEPS`. It lists again when half of the listed steps are left.
LISTED_STEPS, LISTED_INDICES, LISTING_SECONDS, FEWEST_STEPS = 1024, 1 << 15, 0.02, 8


class Lister:
    """One epoch's listings. `protocol/listings.py` has the rules."""

    def __init__(
        self,
        peers: Peers,
        draws: Draws | None,
        dealt: DealtOrder | None,
        fingerprint: tuple[int, ...],
        epoch: int,
        first: int,
        accumulate: int,
    ) -> None:
        """Without the dataset's `fingerprint`, no indices are listed, and this rank's batches stay home."""
        self._participant, self._connection = peers.participant, peers.endpoint.connection
        self._stopwatch = peers.stopwatch
        self._draws, self._dealt, self._fingerprint = draws, dealt, fingerprint
        self._epoch, self._accumulate = epoch, accumulate
        #: The first step that has not been listed, and the step at which to list further.
        self._stop, self._renew_at = first, float(first)
        #: For each other rank: the listing that was used last, with its indices decoded.
        self._parsed: dict[int, tuple[Listing, list[Indices]]] = {}

    def horizon(self, index: int) -> Horizon:
        """List further if that is due, and wait until all ranks have listed this step of the epoch."""
        self._connection.call(self._participant.listings.forget_before, self._epoch, index)
        if index >= self._renew_at:
            self._list(index)
        with self._stopwatch.paused():
            return self._connection.run(self._participant.horizon(self._epoch, index))

    def indices(self, rank: int, number: int) -> Indices | None:
        """The indices of another rank's batch. None if the step in hand is decided before they are known."""
        participant, index = self._participant, number // self._accumulate
        listing, batches = self._parsed.get(rank, (None, []))
        while listing is None or not listing.first <= index < listing.stop:
            if self._dealt is not None and rank in participant.listings.horizons[self._epoch].derived:
                return self._dealt.indices(rank, number)
            listing = self._connection.run(participant.look_up(Lookup(rank, self._epoch, index)))
            if listing is not None:
                self._parsed[rank] = listing, batches = listing, json.loads(listing.indices)
            elif participant.decided:
                return None
        return batches[number - listing.first * self._accumulate]

    def _list(self, index: int) -> None:
        draws, each, began = self._draws, self._accumulate, time.monotonic()
        if draws is None or not self._fingerprint:
            self._renew_at = math.inf
            self._send(index, index, [], None)
            return
        first, batches, size, total = self._stop, list[Indices](), 0, 0
        while draws.has(self._stop * each):
            numbers = range(self._stop * each, (self._stop + 1) * each)
            step = [as_numbers(draws.indices(number)) for number in numbers if draws.has(number)]
            batches += step
            size += sum(len(batch) if isinstance(batch, list) else 1 for batch in step)
            self._stop += 1
            is_far = self._stop - index >= LISTED_STEPS or time.monotonic() > began + LISTING_SECONDS
            if self._stop - index >= FEWEST_STEPS and (is_far or total + size >= LISTED_INDICES):
                break
            if size >= LISTED_INDICES and not draws.ended:  # Steps this large go in several messages.
                self._send(first, self._stop, batches, None)
                first, batches, size, total = self._stop, [], 0, total + size
        is_whole = draws.ended and self._stop * each >= draws.count
        self._renew_at = math.inf if is_whole else (index + self._stop) / 2
        self._send(first, self._stop, batches, draws.count if is_whole else None)

    def _send(self, first: int, stop: int, batches: list[Indices], total: int | None) -> None:
        rank, order = self._participant.rank, 0 if self._draws is None else self._draws.order
        text, pattern = json.dumps(batches, separators=(",", ":")), self._dealt.pattern if self._dealt else 0
        is_promised = self._dealt is not None and self._dealt.is_promised
        listing = Listing(
            rank,
            self._epoch,
            first,
            stop,
            self._accumulate,
            total,
            text,
            order,
            pattern,
            self._fingerprint,
            is_promised,
        )
        self._connection.call(self._participant.list_batches, listing)
