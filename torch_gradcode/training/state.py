"""The hook and its state. No `from __future__ import annotations` here: DDP compares the hook's."""

import json
import logging
import math
import os
import sys
from collections.abc import Generator, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from ..codes import GradientCode
from ..data import accelerate
from ..data.own_source import OwnSource
from ..protocol.messages import GradCodeError
from ..protocol.policy import Grace, is_count
from ..torch_internals.ddp import hooks
from . import adopt
from .hooked import HookedModel
from .loops.epochs import Epochs
from .loops.place import Place, check_saved
from .loops.serving import Step
from .loops.steps import Steps, only_reading
from .model import snapshot
from .model.ddp import DDPModel, HookBucket
from .model.model import Model
from .model.step_info import EpochMeans, StepInfo, StepLog
from .model.tracking import Stateful, owner_of, stateful
from .options import Options, agree

#: Version 1 was released in d3835d6. Version 2 holds `last_step` as JSON text.
STATE_VERSION = 2
logger = logging.getLogger("torch_gradcode")


class GradCodeState:
    """The state of `gradcode_hook`. Create it on every rank, with the same options.

    Args:
        code: A family name, or a `GradientCode`. Naming one asks for the paper's scheme.
        redundancy: "on_demand" computes each sample once, and again only to cover for a late rank. "eager"
            computes a whole block each step. Default: on demand, unless a code is named.
        quorum: How many results rank 0 waits for before the grace begins. Default: half, rounded up.
        grace: Seconds to wait for the rest. "auto" follows the arrivals; None waits for all.
        unbiased: Scale an inexact gradient up so that the partitions' mean weight is one.
        transport: "star" through rank 0, "collective" through an all-reduce, or "auto".
        max_backlog: Bytes of decoded gradients kept for late ranks. Default: a quarter of a rank's part of
            its host's memory. At least one gradient is kept. When it is full, the job waits.
        rejoin: Let a tracked rank that falls beyond the backlog skip steps, and then take another's state.
            It is `stale` meanwhile.
        timeout: Seconds that anything may block a step. Default: the process group's.
        log_dir: Where rank 0 writes TensorBoard events and a trace of step times.
        audit_every: Measure the decoded gradient against the exact one every so many steps.
        process_group: The model's group, if not the default one.
        strict: Never take an inexact step: wait for a slow rank, and stop if a dead one's samples are out of
            reach. Default: True, unless a code or eager is named.
        payload_dtype: Send fp32 gradients as torch.bfloat16 or torch.float16.
        check_every: Compare the replicas' checksums every so many steps, and where a loop ends. None turns
            the guard off.
    """

    #: The next step while there is no job: before the model is hooked, and once the state is closed.
    _first_step: int
    _hooked: HookedModel | None
    _tracked: list[Stateful]
    _log: StepLog
    #: The epochs of two loaded checkpoints: this state's, and a CodedLoader's.
    _loaded_epoch: int | None
    _loaders_epoch: int
    #: Where `steps` stood when the state was closed.
    _last_place: dict[str, Any] | None

    def __init__(
        self,
        code: str | GradientCode | None = None,
        *,
        redundancy: str | None = None,
        quorum: int | None = None,
        grace: Grace = "auto",
        unbiased: bool = False,
        transport: str = "auto",
        max_backlog: int | None = None,
        rejoin: bool = False,
        timeout: float | None = None,
        log_dir: str | os.PathLike[str] | None = None,
        audit_every: int | None = None,
        process_group: dist.ProcessGroup | None = None,
        strict: bool | None = None,
        payload_dtype: torch.dtype | None = None,
        check_every: int | None = 100,
    ) -> None:
        rules = dict(
            redundancy=redundancy,
            quorum=quorum,
            grace=grace,
            unbiased=unbiased,
            strict=strict,
            audit_every=audit_every,
        )
        options = agree(
            code,
            process_group,
            timeout,
            rules,
            transport=transport,
            max_backlog=max_backlog,
            rejoin=rejoin,
            payload_dtype=payload_dtype,
            check_every=check_every,
            log_dir=log_dir,
        )
        self.__setstate__({"code": options.code, "step": 0})
        self._options: Options | None = options
        self._was_main = dist.get_rank(options.group) == 0

    @property
    def code(self) -> GradientCode:
        return self._code

    @property
    def last_step(self) -> StepInfo | None:
        """The step that this rank applied last; None before the first."""
        return self._log.last

    @property
    def epoch_metrics(self) -> dict[str, float]:
        """The means of what `record` was given, over the epoch up to `last_step`. The same on every rank."""
        return self._log.means.means()

    @property
    def stale(self) -> bool:
        """With `rejoin=True`, true while this rank skips steps. Don't save its parameters then."""
        return self._ended_stale if self._hooked is None else self._hooked.stale

    @property
    def is_main(self) -> bool:
        """True on the one rank that should save and log. Only `--without-rank-0` moves that from rank 0."""
        return self._was_main if self._hooked is None else self._hooked.is_main

    @property
    def discarded(self) -> bool:
        """True during a pass whose gradient is known not to count, so that a meter can skip it."""
        return self._hooked is not None and self._hooked.loops.current().discarded

    def epochs(self, count: int) -> Sequence[int]:
        """`range(the job's epoch, count)`, which is right after a resume and after a restart."""
        if not is_count(count, 0):
            raise ValueError(f"count={count!r} is not valid: use the number of epochs, 0 or more.")
        if self._is_closed():
            return range(self._epoch(), count)
        progress = self._open_model().progress
        progress.ask_for_epoch()
        self._place.follow(progress)
        return Epochs(progress, self._epoch(), count)

    def steps(self, loader: Iterable[Any], accumulate: int = 1, *, any_order: bool = False) -> Steps:
        """The step loop over this rank's own loader. Each step yields zero or more batches, to run a pass on.

        After them, `.grad` is the mean over the step's batches: `accumulate` of each rank's. A batch of a
        DataLoader may run on another rank than its own. Any other iterable's cannot, so all ranks wait for
        it, unless `any_order` promises that it does not matter in which step a batch counts.
        """
        if not is_count(accumulate):
            raise ValueError(f"accumulate={accumulate!r} is not valid: use a whole number, 1 or more.")
        if not isinstance(any_order, bool):
            raise ValueError(f"any_order={any_order!r} is not valid: use True or False.")
        if any_order and self._is_sharded():
            raise ValueError("A sharded model does not support any_order=True. Leave it out.")
        if isinstance(getattr(loader, "_place", None), Place) or isinstance(loader, Steps):
            raise TypeError(
                "This loader has steps of its own. Loop over loader.steps(), or pass a DataLoader."
            )
        if not (isinstance(loader, Iterable) or hasattr(loader, "__getitem__")):
            raise TypeError(
                f"A {type(loader).__name__} gives no batches: pass a DataLoader, or any iterable."
            )
        if (expected := accelerate.accumulation()) not in (1, accumulate):
            raise ValueError(
                f"The Accelerator has gradient_accumulation_steps={expected}, but these steps would have "
                f"{accumulate}. Pass accumulate=accelerator.gradient_accumulation_steps."
            )

        def epoch() -> Generator[Step, None, None]:
            if not torch.is_grad_enabled():
                return only_reading(loader, accumulate, self._next_step())
            hooked = self._open_model()
            hooked.add_loader()
            self._place.leave()
            self._own_source.use(loader, accumulate, any_order)
            return hooked.serve(self._own_source, self._place, whole=True).steps(micro=1)

        return Steps(loader, accumulate, epoch)

    def track(self, *objects: object) -> None:
        """Name all that training changes besides the model: optimizer, scheduler, scaler, average, counters.

        Each has `state_dict` and `load_state_dict`, or is a dict, a dataclass or a SimpleNamespace, which is
        restored in place. A worker that `torch_gradcode.supervise` restarts gets them back. With
        `rejoin=True`, so does a rank that falls beyond the backlog.
        """
        for each in objects:
            tracked = stateful(each)
            if type(each).__module__.startswith(__package__) and not isinstance(each, torch.nn.Module):
                continue  # The state and its loaders keep pace by themselves.
            if any(kind.__name__ == "ZeroRedundancyOptimizer" for kind in type(each).__mro__):
                # Its state is spread over the ranks, so no one of them could give a snapshot.
                logger.warning(
                    "A ZeroRedundancyOptimizer's step() waits for every rank, so none can fall behind and "
                    "there is nothing to track. To leave slow ranks behind, use the plain optimizer."
                )
                self._can_rejoin = False
                continue
            name = type(each).__name__ + ".state_dict()" * (tracked is each)
            snapshot.flatten(tracked.state_dict(), [], name)
            if not any(each is owner_of(known) for known in self._tracked):
                self._tracked.append(tracked)
        if self._hooked is not None and self._tracked and self._can_rejoin:
            self._hooked.track(self._tracked)

    @torch.compiler.disable
    def record(self, **values: float | torch.Tensor) -> None:
        """Send means over this pass's samples with its gradient. Call it before the pass's backward.

        Every rank then finds the same means over the global batch in `last_step.metrics`.
        """
        for name, value in values.items():
            if isinstance(value, torch.Tensor) and value.numel() != 1:
                raise ValueError(
                    f"{name} has shape {tuple(value.shape)}: record one number, such as its mean."
                )
            # A copy, since the script may go on with `loss += penalty`, and a CUDA graph reuses its outputs.
            values[name] = value.detach().clone() if isinstance(value, torch.Tensor) else float(value)
        self._open_model().loops.current().record(values)

    @torch.compiler.disable
    def weigh(self, count: float | torch.Tensor) -> None:
        """Say that this pass's loss is a mean over `count` things, such as tokens, before its backward.

        `.grad` and the recorded values then become means over all such things in the global batch. A pass
        with a count of 0 adds nothing, even if its loss is NaN.
        """
        try:
            number = float(count.detach() if isinstance(count, torch.Tensor) else count)
        except (TypeError, ValueError, RuntimeError):
            number = math.nan
        if not 0 <= number < math.inf:
            raise ValueError(
                f"count={count!r} is not valid: use one finite number, 0 or more, such as (labels != "
                "-100).sum()."
            )
        self._open_model().loops.current().weigh(number)

    @torch.compiler.disable
    def skip(self) -> None:
        """Call it in place of a pass's backward, on that rank alone. Then call `optimizer.step()` as usual.

        The pass's samples are left out of the step's mean on every rank, and `last_step.skipped` counts them.
        If all passes are skipped, `.grad` is None.
        """
        self._open_model().loops.current().skip()

    def state_dict(self) -> dict[str, Any]:
        self._require_fresh()
        last, saved = self.last_step, None
        if last is not None:
            # As text, since torch.distributed.checkpoint loads only the keys that a new state has too.
            fields = {name: value for name, value in vars(last).items() if name != "step"}
            fields |= {"place": self._saved_place(), "means": vars(self._log.means)}
            saved = json.dumps({**fields, "epoch": self._epoch()})
        return {"version": STATE_VERSION, "step": self._next_step(), "last_step": saved}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue the counts of steps and epochs, and `steps`. The code may differ from the saved run's."""
        check_saved(state_dict, "GradCodeState", STATE_VERSION, ("step",))
        step, last = state_dict["step"], state_dict.get("last_step")
        last = json.loads(last) if isinstance(last, str) else last  # Version 1 has the mapping itself.
        if self._hooked is not None:
            self._hooked.progress.go_to(step)
        if last and last.get("place"):
            self._place.load(last["place"])
        info = last and StepInfo(
            step - 1, tuple(last["late"]), last["error"], dict(last["metrics"]), last.get("skipped", 0)
        )
        self._log.load_checkpoint(info, EpochMeans(**(last or {}).get("means", {})))
        self._first_step = step
        self._loaded_epoch = last and last.get("epoch", (last.get("place") or {}).get("epoch"))

    def close(self) -> None:
        """End this rank's part. Rank 0 returns once late ranks have their last steps. Also runs at exit."""
        self._options = None
        if self._hooked is None:
            return
        failure = sys.exc_info()[1]
        try:
            self._hooked.close(None if isinstance(failure, SystemExit) and not failure.code else failure)
        finally:
            # What can still be read is copied, so that keeping the state does not keep the model alive.
            self._first_step, self._loaded_epoch = self._next_step(), self._epoch()
            self._ended_stale, self._last_place = self.stale, self._saved_place()
            self._was_main = self.is_main
            self._forget_loader()
            self._hooked, self._tracked = None, []

    def __getstate__(self) -> dict[str, Any]:
        """A copy knows the code and the step, but has no threads or links, and cannot train."""
        return {"version": 1, "code": self._code, "step": self._next_step()}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._code: GradientCode = saved["code"]
        self._first_step = saved["step"]
        self._log = StepLog()
        self._loaded_epoch, self._loaders_epoch = None, 0
        self._options = None
        self._hooked = None
        self._tracked = []
        self._has_loader = False
        self._can_rejoin, self._ended_stale, self._was_main = True, False, False
        self._last_place = None
        self._forget_loader()

    def _forget_loader(self) -> None:
        #: The source and the place of `steps`. They go on from one loader to the next.
        self._own_source = OwnSource()
        self._place = Place(self._own_source, {}, dist.get_rank() if dist.is_initialized() else 0)

    def _saved_place(self) -> dict[str, Any] | None:
        place, step = self._place, self._hooked.job.step if self._hooked else None
        return place.saved(place.counted(step)) if place.epoch or place.index else self._last_place

    def _epoch(self) -> int:
        """The epoch in progress, or else the next."""
        jobs = self._hooked.progress.epoch if self._hooked else None
        known = (jobs, self._loaded_epoch, self._loaders_epoch)
        return next(each for each in known if each is not None)

    def _next_step(self) -> int:
        return self._first_step if self._hooked is None else self._hooked.progress.number

    def _require_fresh(self) -> None:
        if self.stale:
            raise GradCodeError(
                "This rank fell behind the backlog and awaits a snapshot, so a checkpoint from it would hold "
                "old parameters. Save only `if not state.stale`, or raise max_backlog."
            )

    def _is_closed(self) -> bool:
        return self._options is None or (self._hooked is not None and self._hooked.loops.closed)

    def _open_options(self) -> Options:
        if self._options is None or self._is_closed():
            raise RuntimeError("This GradCodeState is closed, or is a copy. To train, wrap the module anew.")
        return self._options

    def _bind(self, model: DistributedDataParallel) -> None:
        # The script may have registered a hook of its own that calls `gradcode_hook`.
        wrappers = [partial(hook, self) for hook, _ in hooks(model) if hook is not gradcode_hook]
        options = self._open_options()
        wrapped = DDPModel(model, options.group, options.payload_dtype, wrappers[0] if wrappers else None)
        self._start(wrapped, options)

    def _start(self, model: Model, options: Options) -> None:
        self._options, self._hooked = options, HookedModel(model, options, self._log)
        self._hooked.progress.go_to(self._first_step)
        self.track()

    def _running(self) -> HookedModel | None:
        return None if self._is_closed() else self._hooked

    def _is_sharded(self) -> bool:
        return self._hooked is not None and self._hooked.model.grid is not None

    def _add_loader(self) -> None:
        self._has_loader = True
        self._find_model()

    def _resume_epochs_at(self, epoch: int) -> None:
        """A CodedLoader has loaded its checkpoint."""
        self._loaders_epoch = epoch

    def _find_model(self) -> bool:
        """Take over the stock model that this state has been registered on. False if there is none yet."""
        if self._hooked is None and (model := adopt.find_model(self)) is not None:
            self._bind(model)
        if self._hooked is not None and self._has_loader:
            self._hooked.add_loader()
        return self._hooked is not None

    def _open_model(self) -> HookedModel:
        self._open_options()
        if not self._find_model():
            raise RuntimeError(
                "This GradCodeState belongs to no model. Call model.register_comm_hook(state, gradcode_hook) "
                "first, or use GradCodeDDP."
            )
        assert self._hooked is not None
        return self._hooked


@torch.compiler.disable
def gradcode_hook(state: GradCodeState, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
    """For `model.register_comm_hook(state, gradcode_hook)`.

    Registering it hands the model's gradients to the state, which sends each bucket while the backward
    goes on. The decoded gradient is put in `.grad` when the step is decided: as `backward()` returns in
    the plain loop, or as the step loop's inner loop ends.
    """
    if not isinstance(state, GradCodeState):
        raise TypeError(f"gradcode_hook was registered with {state!r}: pass a GradCodeState instead.")
    if not isinstance(bucket, HookBucket):
        state._open_model().on_reducer_bucket(bucket)
    return adopt.completed(bucket.buffer())
