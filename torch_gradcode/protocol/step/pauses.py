"""Tells the user when the script's own collectives make all ranks wait for a slow rank."""

import math
from collections import defaultdict

from ..actions import Action, Notice
from ..messages import Paused

LEAST_SECONDS, LEAST_PART = 0.5, 0.1
_COSTLY = (
    "The script's {call} makes all ranks wait for rank {rank}. That has cost {cost:.1f} s of the last "
    "{seconds:.1f} s. Log through state.record(), and call collectives only now and then, outside the passes."
)


class Pauses:
    def __init__(self, actions: list[Action]) -> None:
        self._actions = actions
        self._since, self._told = math.inf, False
        #: The seconds that each of the script's calls has cost.
        self._costs = defaultdict[str, float](float)
        #: The newest step's collective, the ranks' arrivals at it, and what has been counted of its cost.
        self._meeting, self._arrivals, self._counted = (-1, False), dict[int, float](), 0.0

    def add(self, rank: int, pause: Paused, now: float) -> None:
        if self._told or (meeting := (pause.step, pause.in_pass)) < self._meeting:
            return
        if meeting > self._meeting:
            self._meeting, self._arrivals, self._counted = meeting, {}, 0.0
        self._arrivals[rank] = pause.arrival
        last = max(self._arrivals, key=self._arrivals.__getitem__)
        waited = self._arrivals[last] - min(self._arrivals.values())
        self._costs[pause.call] += waited - self._counted
        self._counted, self._since = waited, min(self._since, now - waited)
        cost, seconds = self._costs[pause.call], now - self._since
        if cost >= max(LEAST_SECONDS, LEAST_PART * seconds):
            self._told = True
            self._actions.append(
                Notice(_COSTLY.format(call=pause.call, rank=last, cost=cost, seconds=seconds))
            )
