"""Recording a trace for `gradcode plan` from a job that uses stock DDP."""

import os
import time
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from ..torch_internals.autograd import at_end_of_backward

Mark = float | torch.cuda.Event


class TraceRecorder:
    """Writes this rank's time for each step to `folder`/trace-rank<r>.csv. Create it on every rank.

    A step's time runs from the end of the previous all-reduce to the last gradient of this step, so it
    includes the optimizer and data loading. DDP's waits, in the all-reduce and before the forward, are
    left out. Collectives of your own, SyncBatchNorm's among them, are not. On CUDA it synchronises once
    a step. It sends nothing, and changes no gradient.
    """

    def __init__(self, model: DistributedDataParallel, folder: str | os.PathLike[str]) -> None:
        if not isinstance(model, DistributedDataParallel):
            raise TypeError(f"model is a {type(model).__name__}: pass the DistributedDataParallel around it.")
        if hasattr(model, "gradcode"):
            raise TypeError("A coded model records its own trace. Give it log_dir= instead.")
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        self._model = model
        self._device = parameters[0].device
        self._rank = dist.get_rank(model.process_group)
        self._step = 0
        #: The stretches of this step that count: those that are over, and the start of the open one.
        self._spans: list[tuple[Mark, Mark]] = []
        self._start: Mark | None = None
        self._last_gradient: Mark | None = None
        self._synchronises = False
        Path(folder).mkdir(parents=True, exist_ok=True)
        # Line buffering keeps the rows of a job that is killed.
        self._file = Path(folder, f"trace-rank{self._rank}.csv").open("w", buffering=1)  # noqa: SIM115
        self._file.write("step,rank,seconds\n")
        self._handles = [
            model.register_forward_pre_hook(self._before_ddp),
            # A deep copy of the module shares a lambda, where it would copy a method's open file.
            model.module.register_forward_pre_hook(lambda module, _: self._before_module(module)),
            *(parameter.register_post_accumulate_grad_hook(self._on_gradient) for parameter in parameters),
        ]

    def close(self) -> None:
        """Stop recording. A job that records to its end need not call it."""
        while self._handles:
            self._handles.pop().remove()
        self._file.close()

    def _mark(self) -> Mark:
        if self._device.type != "cuda":
            return time.perf_counter()
        event = torch.cuda.Event(enable_timing=True)
        event.record(torch.cuda.current_stream(self._device))
        return event

    def _before_ddp(self, *_: object) -> None:
        if self._start is not None:
            self._spans.append((self._start, self._mark()))
        self._start = None
        self._synchronises = self._model.require_backward_grad_sync

    def _before_module(self, module: torch.nn.Module) -> None:
        if module is not self._model.module:
            return
        if not torch.is_grad_enabled() and not module.training:
            # Validation is no part of a step.
            self._spans, self._start = [], None
        elif self._start is None:
            self._start = self._mark()

    def _on_gradient(self, _: torch.Tensor) -> None:
        if not self._synchronises:
            return
        if self._last_gradient is None:
            # Queued twice, it runs after DDP's own callback, which waits for the all-reduce.
            at_end_of_backward(lambda: at_end_of_backward(self._after_all_reduce))
        self._last_gradient = self._mark()

    def _after_all_reduce(self) -> None:
        end = self._mark()
        if self._start is not None and self._last_gradient is not None:
            self._spans.append((self._start, self._last_gradient))
            seconds = sum(_between(*span) for span in self._spans)
            self._file.write(f"{self._step},{self._rank},{seconds:.6f}\n")
        self._step += 1
        self._spans, self._start, self._last_gradient = [], end, None


def _between(start: Mark, stop: Mark) -> float:
    if isinstance(start, float) and isinstance(stop, float):
        return stop - start
    assert isinstance(start, torch.cuda.Event) and isinstance(stop, torch.cuda.Event)
    stop.synchronize()
    return start.elapsed_time(stop) / 1e3
