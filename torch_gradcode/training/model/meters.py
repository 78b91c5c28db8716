"""The model's torchmetrics, which must count each sample once although some passes are discarded."""

from typing import Any

from torch import nn

from ...protocol.messages import Decision, Kind
from ...protocol.shares.tasks import Task
from ...torch_internals.metrics import is_extreme, is_metric, read_states, write_state

#: The metrics' states, by the metric's number and the state's name.
States = dict[tuple[int, str], Any]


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
        after = None  # The states after the task in hand. None while no later task counts.
        for task, before in reversed(tasks):
            # A step that started over may have given this rank the same round again.
            counts = task.kind is Kind.GRADIENT and task.round not in later_rounds
            if counts and decision.counts(self._rank, task.round):
                after = before
            elif after is None:
                self._write(before)
            else:
                self._subtract(before, after)
                after = before
            later_rounds |= {task.round} if task.kind is Kind.GRADIENT else set()

    def _subtract(self, before: States, after: States) -> None:
        """Take out what one task has added, and keep what later tasks have."""
        states = self._read()
        for key, now in states.items():
            if isinstance(now, list):
                states[key] = now[: len(before[key])] + now[len(after[key]) :]
            elif not is_extreme(self._metrics[key[0]], key[1]):  # A sample that is seen twice changes none.
                states[key] = now - (after[key] - before[key])
        self._write(states)

    def _read(self) -> States:
        return {
            (at, name): value
            for at, metric in enumerate(self._metrics)
            for name, value in read_states(metric).items()
        }

    def _write(self, states: States) -> None:
        for (at, name), value in states.items():
            write_state(self._metrics[at], name, value)
