"""Trainer's state for a restarted process, and the outputs of its callbacks."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from transformers import DefaultFlowCallback, ProgressCallback, TrainerControl

from ...training.framework import Framework
from ..attributes import Attributes, copied, refilled
from ..patching import replaced
from ..restart import Restart
from .logs import KEPT_FOR_LOGS

#: The trainer's own attributes that training changes.
_COUNTS = (
    *("_tr_loss", "_total_loss_scalar", "_globalstep_last_logged"),
    *("_initial_global_step", "_initial_num_input_tokens_seen", "_epoch_start"),
    *KEPT_FOR_LOGS,
)
#: The fields of TrainerState that say whether this process writes logs. They are each rank's own.
_WRITES = ("is_world_process_zero", "is_local_process_zero")


class TrainerRestart(Restart):
    def __init__(self, trainer: Any, framework: Framework, counters: set[str]) -> None:
        """`counters` name the trainer's attributes that each pass changes."""
        self._trainer, self._counters = trainer, counters
        callbacks = [each for each in trainer.callback_handler.callbacks if not _only_reports(each)]
        watched = [Attributes(each, trainer.model) for each in callbacks]
        super().__init__(framework, watched, [trainer.optimizer, trainer.lr_scheduler])

    def call_event(self, call: Callable[..., Any], event: str, *args: Any, **named: Any) -> Any:
        """Wraps the callback handler's `call_event`, which is `call`."""
        state = self._trainer.state
        if self.is_outside:
            return self._trainer.control  # The job has had this event already.
        if event in ("on_step_end", "on_epoch_end"):
            # A callback may swap in other parameters as soon as it sees that an evaluation is due.
            flow = getattr(DefaultFlowCallback(), event)(self._trainer.args, state, TrainerControl())
            if flow.should_evaluate:
                self.preserve_parameters()
        if event == "on_step_begin":
            self.before_step_hooks()
        if event == "on_prediction_step":
            return call(event, *args, **named)
        with muted(state, not self.next_output()):
            control = call(event, *args, **named)
        self.output_done()
        return control

    def _read(self) -> dict[str, Any]:
        trainer = self._trainer
        return {
            "state": copied(
                {name: each for name, each in vars(trainer.state).items() if name not in _WRITES}
            ),
            "control": dict(vars(trainer.control)),
            "counters": {
                name: each
                for name in self._counters
                if isinstance(each := getattr(trainer, name), int | float)
            },
            **{name: copied(getattr(trainer, name)) for name in _COUNTS if hasattr(trainer, name)},
        }

    def _write(self, values: dict[str, Any]) -> None:
        trainer = self._trainer
        vars(trainer.state).update(values["state"])
        vars(trainer.control).update(values["control"])
        vars(trainer).update(values["counters"])
        self._counters.update(values["counters"])
        for name in values.keys() & _COUNTS:
            setattr(trainer, name, refilled(getattr(trainer, name, None), values[name]))


def muted(state: Any, is_repeat: bool) -> AbstractContextManager[None]:
    """Callbacks must see a repeated event, but write nothing. They write only in process zero."""
    return replaced(state, **dict.fromkeys(_WRITES if is_repeat else (), False))


def _only_reports(callback: object) -> bool:
    """A progress bar or a logger may exist on rank 0 alone, and holds nothing that training changes."""
    return isinstance(callback, ProgressCallback) or type(callback).__module__.startswith(
        "transformers.integrations"
    )
