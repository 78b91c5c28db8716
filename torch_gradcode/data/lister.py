"""Telling the other ranks which indices this rank's next batches have, and looking theirs up."""

import json
import math
import time

from ..protocol.messages import Horizon, Listing, Lookup
from .draws import DealtOrder, Draws, Indices, as_numbers
from .source import Peers

#: A rank lists this far ahead, but at least the `FEWEST_STEPS`, and lists again when half of that is left.
LISTED_STEPS, LISTED_INDICES, LISTING_SECONDS, FEWEST_STEPS = 1024, 1 << 15, 0.02, 8


class Lister:
    """For one epoch. `draws` is None if the loader has no sampler of ours."""

    def __init__(self, peers: Peers, draws: Draws | None, epoch: int, first: int, accumulate: int) -> None:
        self._participant, self._connection = peers.participant, peers.endpoint.connection
        self._stopwatch, self._draws, self._epoch, self._accumulate = (
            peers.stopwatch,
            draws,
            epoch,
            accumulate,
        )
        #: The steps up to which it has listed, and at which it lists further.
        self.stop, self._renew_at = first, float(first)
        self._parsed: dict[int, tuple[Listing, list[Indices]]] = {}
        self._data: tuple[int, ...] = ()
        self._dealt: DealtOrder | None = None

    def offer(self, data: tuple[int, ...], dealt: DealtOrder) -> None:
        """This rank's batches can be rebuilt from their indices."""
        self._data, self._dealt = data, dealt

    def horizon(self, index: int) -> Horizon:
        """Waits until all ranks have listed this step of the epoch."""
        self._connection.call(self._participant.listings.reach, self._epoch, index)
        if index >= self._renew_at:
            self._list(index)
        with self._stopwatch.paused():
            return self._connection.run(self._participant.horizon(self._epoch, index))

    def indices(self, rank: int, number: int) -> Indices | None:
        """Of another rank's batch. None if they have ceased to matter, as the step in hand is decided."""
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
        if draws is None or not self._data:
            self._renew_at = math.inf
            self._send(index, index, [], None)
            return
        first, batches, size, total = self.stop, list[Indices](), 0, 0
        while draws.has(self.stop * each):
            draws.has((self.stop + 1) * each - 1)
            step = [
                as_numbers(draws.indices(n))
                for n in range(self.stop * each, min(draws.count, (self.stop + 1) * each))
            ]
            batches += step
            size += sum(len(batch) if isinstance(batch, list) else 1 for batch in step)
            self.stop += 1
            is_far = self.stop - index >= LISTED_STEPS or time.monotonic() > began + LISTING_SECONDS
            if self.stop - index >= FEWEST_STEPS and (is_far or total + size >= LISTED_INDICES):
                break
            if size >= LISTED_INDICES and not draws.ended:
                self._send(first, self.stop, batches, None)
                first, batches, size, total = self.stop, [], 0, total + size
        is_whole = draws.ended and self.stop * each >= draws.count
        self._renew_at = math.inf if is_whole else (index + self.stop) / 2
        self._send(first, self.stop, batches, draws.count if is_whole else None)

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
            self._data,
            is_promised,
        )
        self._connection.call(self._participant.list_batches, listing)
