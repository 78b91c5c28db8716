"""The hook and its state. No `from __future__ import annotations` here: DDP compares the hook's."""

import json
import logging
import math
import os
import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from ..codes import GradientCode
from ..protocol.messages import GradCodeError
from ..protocol.policy import Grace, is_count
from ..torch_internals.ddp import hooks
from . import adopt, snapshot
from .backward import HookBucket
from .hooked import HookedModel
from .options import Options, agree
from .replica import Stateful, StepInfo

#: Version 1 of both was released in d3835d6. The state's version 2 holds `last_step` as JSON text.
STATE_VERSION, LOADER_VERSION = 2, 1
logger = logging.getLogger("torch_gradcode")


class _Unnamed(str):
    """A default, as opposed to the same word from the script."""


_DEFAULT_CODE, _DEFAULT_MODE = _Unnamed("auto"), _Unnamed("eager")


def check_saved(saved: object, owner: str, newest: int, counts: tuple[str, ...]) -> None:
    """Raise unless `saved` is a state dict of `owner` that this release can read."""
    if not isinstance(saved, Mapping) or not is_count(saved.get("version")):
        raise ValueError(f"This is not a state dict of a {owner}: pass what its state_dict() returned.")
    if saved["version"] > newest:
        raise ValueError(
            f"This {owner} checkpoint has format version {saved['version']}, and this release reads up to "
            f"{newest}. Upgrade torch_gradcode."
        )
    for name in counts:
        if not is_count(saved.get(name), 0):
            raise ValueError(
                f"This state dict has no valid {name!r}: pass what {owner}.state_dict() returned."
            )


class GradCodeState:
    """The state of `gradcode_hook`. Create it on every rank, with the same options.

    Args:
        code: A family name, or a `GradientCode`.
        redundancy: "eager" computes a whole block each step. "on_demand" computes each sample once, and
            again only to cover for a late rank.
        quorum: How many results rank 0 waits for before the grace begins. Default: half, rounded up.
        grace: Seconds to wait for the rest. "auto" follows the arrivals; None waits for all.
        unbiased: Scale an inexact gradient up so that the partitions' mean weight is one.
        transport: "star" through rank 0, "collective" through an all-reduce, or "auto".
        max_backlog: Bytes of decoded gradients kept for late ranks. Default: 1 GiB or 16 gradients,
            whichever is more, within a quarter of a rank's part of its host's memory. At least one
            gradient is kept.
        timeout: Seconds that anything may block a step. Default: 600, or the group's if that is less.
        log_dir: Where rank 0 writes TensorBoard events and a trace of step times.
        audit_every: Measure the decoded gradient against the exact one every so many steps.
        process_group: The model's group, if not the default one.
        strict: Wait rather than decode an inexact gradient.
        payload_dtype: Send fp32 gradients as torch.bfloat16 or torch.float16.
        check_every: Compare the replicas' checksums every so many steps, and where a loop ends. None turns
            the guard off.
    """

    _first_step: int
    _hooked: HookedModel | None
    _tracked: list[Stateful]
    _loaded_step: StepInfo | None

    def __init__(
        self,
        code: str | GradientCode = _DEFAULT_CODE,
        *,
        redundancy: str = _DEFAULT_MODE,
        quorum: int | None = None,
        grace: Grace = "auto",
        unbiased: bool = False,
        transport: str = "auto",
        max_backlog: int | None = None,
        timeout: float | None = None,
        log_dir: str | os.PathLike[str] | None = None,
        audit_every: int | None = None,
        process_group: dist.ProcessGroup | None = None,
        strict: bool = False,
        payload_dtype: torch.dtype | None = None,
        check_every: int | None = 100,
    ) -> None:
        rules = dict(
            redundancy=str(redundancy) if redundancy is _DEFAULT_MODE else redundancy,
            quorum=quorum,
            grace=grace,
            unbiased=unbiased,
            strict=strict,
            audit_every=audit_every,
        )
        options = agree(
            str(code) if code is _DEFAULT_CODE else code,
            process_group,
            timeout,
            rules,
            transport=transport,
            max_backlog=max_backlog,
            payload_dtype=payload_dtype,
            check_every=check_every,
            log_dir=log_dir,
        )
        unnamed = code is _DEFAULT_CODE and redundancy is _DEFAULT_MODE
        if unnamed and options.code.replication > 1 and dist.get_rank(options.group) == 0:
            logger.warning(
                'No redundancy was named, so this job runs "eager": every sample is computed %d times, also '
                'when no rank is late. Pass redundancy="on_demand" for the work of DDP and exact gradients, '
                'or redundancy="eager" to silence this.',
                options.code.replication,
            )
        self.__setstate__({"code": options.code, "step": 0})
        self._options: Options | None = options

    @property
    def code(self) -> GradientCode:
        return self._code

    @property
    def last_step(self) -> StepInfo | None:
        """The step that this rank applied last; None before the first."""
        return (self._hooked and self._hooked.job.replica.last_step) or self._loaded_step

    @property
    def stale(self) -> bool:
        """True while this rank skips steps or, after a restart, epochs. Don't save its parameters then."""
        return self._ended_stale if self._hooked is None else self._hooked.job.stale

    @property
    def discarded(self) -> bool:
        """True during a pass whose gradient is known not to count, so that a meter can skip it."""
        return self._hooked is not None and self._hooked.loop().discarded

    def track(self, *objects: Stateful) -> None:
        """Name all that the update depends on besides the model: optimizer, scheduler, scaler, average.

        A rank that falls more than `max_backlog` behind then rejoins from another's copy of them,
        and so does one that `torch_gradcode.supervise` has restarted.
        """
        for each in objects:
            if not (hasattr(each, "state_dict") and hasattr(each, "load_state_dict")):
                raise TypeError(
                    f"Cannot track a {type(each).__name__}: it needs state_dict and load_state_dict."
                )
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
            snapshot.flatten(each.state_dict(), [], f"{type(each).__name__}.state_dict()")
            if not any(each is known for known in self._tracked):
                self._tracked.append(each)
        if self._hooked is not None and self._tracked and self._can_rejoin:
            self._hooked.job.track(self._tracked)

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
            values[name] = value.detach() if isinstance(value, torch.Tensor) else float(value)
        self._open_model().loop().record(values)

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
        self._open_model().loop().weigh(number)

    @torch.compiler.disable
    def skip(self) -> None:
        """Call it in place of a pass's backward, on that rank alone. Then call `optimizer.step()` as usual.

        The pass's samples are left out of the step's mean on every rank, and `last_step.skipped` counts them.
        If all passes are skipped, `.grad` is None.
        """
        self._open_model().loop().skip()

    def state_dict(self) -> dict[str, Any]:
        self._require_fresh()
        last = self.last_step
        # As text, since torch.distributed.checkpoint loads only the keys that a new state has too.
        saved = last and json.dumps({name: value for name, value in vars(last).items() if name != "step"})
        return {"version": STATE_VERSION, "step": self._next_step(), "last_step": saved}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue the step count. The code and the number of ranks may differ from the saved run's."""
        check_saved(state_dict, "GradCodeState", STATE_VERSION, ("step",))
        step, last = state_dict["step"], state_dict.get("last_step")
        last = json.loads(last) if isinstance(last, str) else last  # Version 1 has the mapping itself.
        if self._hooked is not None:
            self._hooked.job.script.go_to(step)
        self._loaded_step = last and StepInfo(
            step - 1, tuple(last["late"]), last["error"], dict(last["metrics"]), last.get("skipped", 0)
        )
        self._first_step = step

    def close(self) -> None:
        """End this rank's part. Rank 0 returns once late ranks have their last steps. Also runs at exit."""
        self._options = None
        if self._hooked is None:
            return
        failure = sys.exc_info()[1]
        try:
            self._hooked.close(None if isinstance(failure, SystemExit) and not failure.code else failure)
        finally:
            # So that a script which keeps the state for its last step does not keep the model.
            self._first_step, self._loaded_step = self._next_step(), self.last_step
            self._ended_stale = self.stale
            self._hooked, self._tracked = None, []

    def __getstate__(self) -> dict[str, Any]:
        """A copy knows the code and the step, but has no threads or links, and cannot train."""
        return {"version": 1, "code": self._code, "step": self._next_step()}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._code: GradientCode = saved["code"]
        self._first_step = saved["step"]
        self._loaded_step = None
        self._options = None
        self._hooked = None
        self._tracked = []
        self._loaders = 0
        self._can_rejoin, self._ended_stale = True, False

    def _next_step(self) -> int:
        return self._first_step if self._hooked is None else self._hooked.job.step

    def _require_fresh(self) -> None:
        # A restarted script holds a snapshot that is whole, and raising would only restart it again.
        if self.stale and not (self._hooked is not None and self._hooked.job.script.is_new):
            raise GradCodeError(
                "This rank fell behind the backlog and awaits a snapshot, so a checkpoint from it would hold "
                "old parameters. Save only `if not state.stale`, or raise max_backlog."
            )

    def _is_closed(self) -> bool:
        return self._options is None or (self._hooked is not None and self._hooked.job.closed)

    def _open_options(self) -> Options:
        if self._options is None or self._is_closed():
            raise RuntimeError("This GradCodeState is closed, or is a copy. To train, wrap the module anew.")
        return self._options

    def _bind(self, model: DistributedDataParallel) -> None:
        wrappers = [partial(hook, self) for hook, _ in hooks(model) if hook is not gradcode_hook]
        self._hooked = HookedModel(model, self._open_options(), wrappers[0] if wrappers else None)
        self._hooked.job.script.go_to(self._first_step)
        self.track()

    def _find_model(self) -> bool:
        if self._hooked is None and (model := adopt.find_model(self)) is not None:
            self._bind(model)
        if self._hooked is not None and self._loaders:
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
