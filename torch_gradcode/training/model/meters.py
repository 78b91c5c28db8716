"""The model's torchmetrics, which must count each sample once although some passes are discarded."""

import copy
from typing import Any

from torch import nn

from ...protocol.messages import Decision, Kind
from ...protocol.shares.tasks import Task

#: By metric and name.
States = dict[tuple[int, str], Any]


def is_metric(module: nn.Module) -> bool:
    """torchmetrics is never imported here: a script that uses it has done that."""
    return any(kind.__module__ == "torchmetrics.metric" for kind in type(module).__mro__)


class Meters:
    def __init__(self, rank: int, model: nn.Module) -> None:
        self._rank, self._model = rank, model
        self._metrics: list[Any] = []
        #: The step's tasks so far, each with the states before it.
        self._tasks: list[tuple[Task, States]] = []

    def begin_loop(self) -> None:
        self._metrics, self._tasks = list(filter(is_metric, self._model.modules())), []

    def begin_task(self, task: Task) -> None:
        if self._metrics:
            self._tasks.append((task, self._read()))

    def settle(self, decision: Decision) -> None:
        """Take back what the tasks that do not count have added."""
        tasks, self._tasks = self._tasks, []
        later_rounds: set[int] = set()
        after = None  # Once a later task counts, the states after the task in hand.
        for task, before in reversed(tasks):
            # A step that started over may have given this rank the same round again.
            counts = task.kind is Kind.GRADIENT and task.round not in later_rounds
            if counts and decision.counts(self._rank, task.round):
                after = before
            elif after is None:
                self._write(before)
            else:
                self._write(
                    {key: _without(now, before[key], after[key]) for key, now in self._read().items()}
                )
                after = before
            later_rounds |= {task.round} if task.kind is Kind.GRADIENT else set()

    def _read(self) -> States:
        return {
            (at, name): copy.copy(value) if isinstance(value, list | int) else value.clone()
            for at, metric in enumerate(self._metrics)
            for name, value in {**metric.metric_state, "_update_count": metric.update_count}.items()
        }

    def _write(self, states: States) -> None:
        for (at, name), value in states.items():
            setattr(self._metrics[at], name, value)
            self._metrics[at]._computed = None


def _without(now: Any, before: Any, after: Any) -> Any:
    """A list or a sum, less what was added to it between `before` and `after`."""
    return now[: len(before)] + now[len(after) :] if isinstance(now, list) else now - (after - before)
