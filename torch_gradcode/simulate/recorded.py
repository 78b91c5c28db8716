"""A cluster that replays a trace, step by step."""

import numpy as np
from numpy.typing import NDArray

from ..designs.limits import MAX_ENTRIES, MAX_WORLD_SIZE
from ..formats.trace import Times

Vector = NDArray[np.float64]
Mask = NDArray[np.bool_]

SLOW = 1.5  # A row this many times the level around it is a stall, or the start of a slow spell.
FEWEST_STALLS = 8  # Fewer say nothing of how often they come.
STRETCHES = 10  # A long trace is sampled in this many runs of consecutive steps.


class RecordedCluster:
    """Replays `times`, each rank's seconds for an even share in each step, and starts over at their end.

    Slowness that lasts over several rows is a rank's pace, and fills the steps that the rank skipped
    between them. A lone slow row is a stall, which says nothing of the steps after it.

    Args:
        max_steps: Of a longer trace, only this many steps are kept, in evenly spaced stretches.
    """

    def __init__(self, times: Times, max_steps: int | None = None) -> None:
        ranks, starts = np.unique(times.ranks, return_index=True)
        _check_ranks(ranks)
        self.world_size = len(ranks)
        numbers, places = np.unique(times.steps, return_inverse=True)
        #: How many steps the trace has, and how many (step, rank) pairs it has no row for.
        self.recorded_steps, self.gaps = len(numbers), len(ranks) * len(numbers) - len(times.seconds)
        kept = _stretches(len(numbers), max_steps)
        self.steps = len(kept)
        if self.world_size * self.steps > MAX_ENTRIES:
            raise ValueError(
                f"{self.steps:,} steps of {self.world_size:,} ranks are too many to replay. Ask for at most "
                f"{MAX_ENTRIES // self.world_size:,} steps."
            )
        spell = _shortest_spell(times)
        rows = zip(np.split(places, starts[1:]), np.split(times.seconds, starts[1:]), strict=True)
        paces, stalls, recorded = zip(
            *(_separate(seen, values, spell, kept) for seen, values in rows), strict=True
        )
        self._paces: list[list[float]] = np.array(paces).tolist()
        self._stalls: list[list[float]] = np.array(stalls).tolist()
        self._second = _in_second_passes(np.array(stalls) > 0, np.array(recorded))

    def pace(self, rank: int, step: int, now: float) -> float:
        return self._paces[rank][step % self.steps]

    def stall(self, rank: int, step: int, number: int) -> float:
        step %= self.steps
        return self._stalls[rank][step] if number == ((step, rank) in self._second) else 0.0


def _check_ranks(ranks: NDArray[np.int64]) -> None:
    if len(ranks) < 2:
        raise ValueError("The trace has fewer than 2 ranks. Give the rows of every rank.")
    if len(ranks) > MAX_WORLD_SIZE:
        raise ValueError(
            f"The trace has {len(ranks):,} ranks, past the limit of {MAX_WORLD_SIZE:,}. Keep the rows of "
            "fewer ranks, or check that its header has steps and ranks the right way round."
        )
    if (absent := np.flatnonzero(ranks != np.arange(len(ranks)))).size:
        raise ValueError(
            f"The trace goes up to rank {ranks[-1]}, but has no row for rank {absent[0]}. Give the "
            "rows of every rank, numbered from 0."
        )


def _shortest_spell(times: Times) -> int:
    """How many slow rows in succession make a slow spell.

    It is 3 if most slow rows stand alone. Those are stalls, and two stalls may follow each other by chance.
    """
    slow = times.seconds > SLOW * np.median(times.seconds)
    paired = slow[1:] & slow[:-1] & (times.ranks[1:] == times.ranks[:-1])
    return 3 if 4 * paired.sum() < slow.sum() else 2


def _separate(
    seen: NDArray[np.intp], values: Vector, spell: int, kept: NDArray[np.intp]
) -> tuple[Vector, Vector, Mask]:
    """One rank's pace and stall at the `kept` steps, and whether each is among the `seen` ones."""
    spell = min(spell, len(values))
    # A row's level is the highest time that it and its neighbours keep up for `spell` successive rows.
    floors = np.lib.stride_tricks.sliding_window_view(values, spell).min(axis=1)
    level = np.lib.stride_tricks.sliding_window_view(np.pad(floors, spell - 1), spell).max(axis=1)
    lasting = np.where(values > SLOW * level, level, values)
    after = np.searchsorted(seen, kept)
    before, after = np.maximum(after - 1, 0), np.minimum(after, len(seen) - 1)
    recorded = seen[after] == kept
    paces = np.where(recorded, lasting[after], np.minimum(lasting[before], lasting[after]))
    return paces, np.where(recorded, values[after] - paces, 0.0), recorded


def _in_second_passes(stalled: Mask, recorded: Mask) -> set[tuple[int, int]]:
    """The stalls, by step and rank, that only a method with a second pass would meet.

    While a rank is out, the others take its samples in a further pass. If they stall more often in such
    steps than in complete ones, the excess is put down to that pass.
    """
    short = ~recorded.all(axis=0)
    part, count, total = recorded[:, short].sum() / recorded.sum(), stalled[:, short].sum(), stalled.sum()
    if part == 1 or count < FEWEST_STALLS or count - part * total <= (total * part * (1 - part)) ** 0.5:
        return set()
    usual = (total - count) * part / (1 - part)
    excess = min(0.5, 1 - usual / count)
    places = np.argwhere((stalled & short).T).tolist()
    return {
        (step, rank) for at, (step, rank) in enumerate(places) if int((at + 1) * excess) > int(at * excess)
    }


def _stretches(length: int, limit: int | None) -> NDArray[np.intp]:
    if limit is None or length <= limit:
        return np.arange(length)
    parts = np.array_split(np.arange(limit), min(STRETCHES, limit))
    skipped = np.linspace(0, length - limit, len(parts)).astype(np.intp)
    return np.concatenate([part + skip for part, skip in zip(parts, skipped, strict=True)])
