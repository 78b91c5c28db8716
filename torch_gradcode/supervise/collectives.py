"""The script's own collectives under `supervise`. They work, or fail at once with the remedy.

| Where | What happens |
|---|---|
| Before training | They run as ever. In a new process, the n-th of a kind gives the first process's n-th |
| Between loops | They wait for a rank on its way back. Those that it runs again give their old results |
| In a framework's tail of a step | The same, as for an evaluation in mid-epoch |
| Within a loop | A barrier leaves out a rank that is down. Any other would lack its part, and raises |
| Within a sharded replica | They run as ever, also in a new process: all members run the same code again |

The old results lie in the journal, which the supervisor holds. A result's key says where the call was made:

| Key | For a call |
|---|---|
| `SET_UP/kind/n` | Before training: the n-th of its `Invocation.kind` |
| `top EPOCH/group/n` | Between the top of an epoch of `state.epochs` and that epoch's loop |
| `NUMBERING/group/n` | Anywhere else: the n-th on its group, by the script's `Numbering` |
"""

import contextlib
import logging
import math
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist

from ..exchange.device import poll_interval
from ..net import agreement
from ..net.journal import MAX_BYTES, SET_UP
from ..net.life import Event, Life
from ..protocol.messages import Answer, Call, GradCodeError
from ..protocol.ranks import named
from ..protocol.script import CannotResume
from ..torch_internals import patching, restarts
from ..torch_internals.groups import all_groups, backend_of, devices_of, nccl_kind, timeout_of
from ..torch_internals.names import RESTARTS, lacking
from ..torch_internals.operations import script_line, spelled
from ..torch_internals.tensors import tree_flatten, tree_leaves, tree_unflatten
from ..training.model import snapshot
from .groups import BEYOND_REACH, DYING_SECONDS, Groups, name_of

if TYPE_CHECKING:
    from ..training.restart.supervision import Supervision

logger = logging.getLogger("torch_gradcode")

CHECKPOINTS = "torch.distributed.checkpoint"
_SLICE = timedelta(seconds=0.2)  # A wait for a collective looks this often whether a member has died.
_IN_LOOP = (
    "The script calls {name} within the loop over batches, where a rank that is down cannot take part. Log "
    "through state.record() instead, or move the call to where an epoch ends."
)
_NOT_KEPT = (
    "its script calls {name} at {site}, which the other ranks have passed, and no such result was kept. Make "
    "the same collectives on every start, with under 256 MiB of results between two epochs"
)
_FEWER = (
    "its set-up made {made} of the {kept} calls of {kind} that the first process made, so it may have been "
    "given the wrong ones' results. Make the same collectives on every start"
)
_UNNAMED_TOP = (
    "the script calls {name}, as at {site}, both before its first loop and between two, so a new "
    "process could not tell which result is due. Loop with `for epoch in state.epochs(n)`"
)
_NO_ROOM = (
    "The result of {name} at {site} does not fit into the 256 MiB that are kept for a restarted process. A "
    "death that makes a rank run this line again will end the job. Exchange less, such as sums for rows."
)


class _Interrupted(Exception):
    """A member died before the collective was complete."""


class Invocation:
    """One call of a `ProcessGroup` method."""

    def __init__(self, name: str, original: Any, group: dist.ProcessGroup, *args: Any, **kwargs: Any) -> None:
        self.name, self.group, self.args, self.kwargs = name, group, args, kwargs
        self._original = original
        self.run_as_ever = partial(original, group, *args, **kwargs)
        #: The operation's name as a script spells it, such as all_reduce.
        self.spelled = spelled(name)
        self.is_barrier = "barrier" in name
        #: The tensors that the call writes, which torch passes as the first argument.
        self.results = [leaf for leaf in tree_leaves(args[:1]) if isinstance(leaf, torch.Tensor)]
        tensors = [leaf for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)]
        on_host = any(device.type == "cpu" for device in devices_of(group))
        self.device = (
            tensors[0].device if tensors else torch.device("cpu") if on_host else agreement.own_gpu()
        )

    @property
    def kind(self) -> str:
        """The operation, group and tensors. Bytes have no shape here, as a pickle's length may vary."""
        forms = (
            "bytes" if each.dtype is torch.uint8 else f"{each.dtype}{list(each.shape)}"
            for each in self.results
        )
        tensors = " and ".join(dict.fromkeys(forms))
        return f"{agreement.caller.get()}'s {self.spelled} on {tensors} in group {name_of(self.group)}"

    def on_copies(self) -> "Invocation":
        """The same call with results of its own, so that one which fails half way spoils nothing."""
        leaves, structure = tree_flatten(self.args[:1])
        copies = [each.detach().clone() if isinstance(each, torch.Tensor) else each for each in leaves]
        args = (*tree_unflatten(copies, structure), *self.args[1:])
        return Invocation(self.name, self._original, self.group, *args, **self.kwargs)

    def fill(self, values: Sequence[torch.Tensor]) -> None:
        for result, value in zip(self.results, values, strict=True):
            result.detach().copy_(value)

    def run_on(self, backend: Any) -> Any:
        """Start the call on `backend`, or on the group itself if that is None."""
        for options in (*self.args, *self.kwargs.values()):
            if hasattr(options, "asyncOp"):
                options.asyncOp = True  # Otherwise NCCL returns no work that could be polled.
        if backend is None:
            return self.run_as_ever()
        if not hasattr(backend, self.name):
            raise GradCodeError(BEYOND_REACH.format(what=self.spelled))
        return getattr(backend, self.name)(*self.args, **self.kwargs)

    def completed(self) -> Any:
        """What the call returns once its results are in place."""
        future: torch.futures.Future[Any] = torch.futures.Future()
        future.set_result(self.results)
        return None if self.name == "monitored_barrier" else restarts.work_from(future)


class Collectives:
    def __init__(self, life: Life) -> None:
        self.groups = Groups(life)
        life.subscribe(Event.RANK_DIED, self.groups.close_off)
        self._restarted = not life.is_first
        self._journal = life.journal
        #: How many of each kind the set-up has made.
        self._made: Counter[str] = Counter()
        #: The set-up's kinds after the script read `loader.epoch`. They may lie at the top of an epoch.
        self._late_kinds: set[str] = set()
        self._has_warned_of_loop = False
        #: For each group, the warning about its first result that did not fit into the journal.
        self._unkept: dict[str, str] = {}
        self._has_warned_of_room = False
        life.subscribe(Event.SHARDED, self._forget_inner_results)
        if self._restarted:
            life.subscribe(Event.SET_UP_ENDED, self._require_same_set_up)

    def call(self, name: str, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """It stands in for each collective method of `ProcessGroup`."""
        if self.groups.is_inner(args[0]):
            return original(*args, **kwargs)
        call, job = Invocation(name, original, *args, **kwargs), _job()
        if call.group.size() == 1 or not call.group.group_name:
            return (
                call.run_on(backend_of(call.group, call.device)) if self.groups.broken else call.run_as_ever()
            )
        if job is None or (job.last_answer is None and job.script.setting_up):
            return self._at_set_up(call, job)
        if (last := job.last_answer) is not None:  # Training has ended.
            return self._run_once(call, job, last) if self.groups.broken else call.run_as_ever()
        if threading.current_thread() is not threading.main_thread():
            return call.run_as_ever()  # Another thread's call has no fixed place among the steps.
        # A pass's collectives get no roll call: not every rank may come, and the lockstep check sees to that.
        if job.is_part_of_pass(call.is_barrier):
            return call.run_as_ever()
        script, number = job.script, job.script.numbering.take(group := name_of(call.group))
        if script.arriving and not script.in_tail:
            return self._replay(call, None)
        if script.top is None and call.kind in self._late_kinds:
            job.obstruct(_UNNAMED_TOP.format(name=call.spelled, site=script_line()))
        key, passed = self._key(call, job, number), script.has_passed(group, number)
        if passed or (passed is None and key in self._journal):
            return self._replay(call, key)
        return self._with_roll_call(call, job, number, key)

    def skip_at_set_up(self, original: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        """A new process skips DDP's own checks and broadcasts. The snapshot brings what they would."""
        job = _job()
        if self._restarted and (job is None or job.script.setting_up):
            return
        if not (self.groups.broken and job is not None and job.last_answer is not None):
            original(*args, **kwargs)
        elif original.__name__ == "_broadcast_coalesced":
            _broadcast_each(*args, **kwargs)

    def load_checkpoint(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """`torch.distributed.checkpoint.load` is collective, and a new process may find a later checkpoint.

        In the set-up, that process therefore reads its own parts alone. The job's state replaces them.
        """
        job = _job()
        if job is not None and (job.last_answer or not job.script.setting_up or job.script.top):
            return original(*args, **kwargs)
        before = agreement.caller.set(agreement.FIRST_START)
        try:
            return original(*args, **kwargs | ({"no_dist": True} if self._restarted else {}))
        finally:
            agreement.caller.reset(before)

    def let_the_others_come(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """The peer of a send or a receive may be waiting for rank 0 to go first."""
        if (job := _job()) is not None and not self.groups.is_inner(args[0]):
            job.stop_leading()
        return original(*args, **kwargs)

    def _key(self, call: Invocation, job: "Supervision", number: int) -> str:
        """The key of a call after the set-up. It also drops results that no process will ask for again."""
        script = job.script
        if script.in_tail or not script.in_loop:
            epochs = (script.epoch, script.trained and script.trained.epoch)
            self._journal.keep_only({str(script.numbering.least), *(f"top {each}" for each in epochs)})
        return _key_at_top(call, job) or f"{script.numbering.least}/{name_of(call.group)}/{number}"

    def _at_set_up(self, call: Invocation, job: "Supervision | None") -> Any:
        if agreement.caller.get() == agreement.FIRST_START:
            return call.run_as_ever()
        if job is None or (key := _key_at_top(call, job)) is None:
            # Each kind is counted apart: a script that now finds a checkpoint may leave out a branch.
            self._made[kind := call.kind] += 1
            key = f"{SET_UP}/{kind}/{self._made[kind]}"
            if job is not None and job.script.has_asked and not call.is_barrier:
                self._late_kinds.add(kind)
        if self._restarted:
            return self._replay(call, key)
        if (work := call.run_as_ever()) is not None:
            work.wait()
        if not call.is_barrier:
            self._keep(key, call)
        return work

    def _forget_inner_results(self) -> None:
        """Calls within a replica are never replayed, and under tensor parallelism they carry all weights."""
        inner = {name_of(group) for group in all_groups() if self.groups.is_inner(group)}
        self._journal.forget_set_up(lambda key: key.split("/")[1].rpartition(" ")[2] in inner)
        self._unkept = {group: text for group, text in self._unkept.items() if group not in inner}

    def _require_same_set_up(self) -> None:
        """A new process must make all of a kind's calls, or none. Otherwise the n-th is another call.

        A framework is exempt, since it leaves out the end of its set-up, such as a first validation.
        """
        if (job := _job()) is None or job.script.in_framework:
            return
        kept = Counter(key.split("/")[1] for key in self._journal.keys(SET_UP))
        for kind, made in self._made.items():
            if made < kept[kind] and kind not in self._late_kinds:
                raise CannotResume(_FEWER.format(made=made, kept=kept[kind], kind=kind))

    def _keep(self, key: str, call: Invocation) -> None:
        if any(each.layout != torch.strided for each in call.results):
            return
        same_on_all = call.name.replace("_", "").startswith(("allreduce", "allgather", "broadcast"))
        is_common = same_on_all and call.group.size() == dist.get_world_size()
        packed = (
            snapshot.pack(call.results) if sum(each.nbytes for each in call.results) < MAX_BYTES else None
        )
        if packed is not None and self._journal.write(key, packed, is_common):
            if not is_common and (job := _job()) is not None:
                job.mirror.send_result(key, packed)
        elif call.group.rank() == 0:
            self._unkept.setdefault(
                name_of(call.group), _NO_ROOM.format(name=call.spelled, site=script_line())
            )
        # The warning waits for the model, which shows whether the group lies within a replica.
        if (
            self._unkept
            and not self._has_warned_of_room
            and (_job() or agreement.caller.get() == agreement.PACKAGE)
        ):
            self._has_warned_of_room = True
            logger.warning(next(iter(self._unkept.values())))

    def _replay(self, call: Invocation, key: str | None) -> Any:
        if call.is_barrier or not call.results:
            return call.completed()
        blob = None if key is None else self._journal.read(key)
        kept = None if blob is None else snapshot.unpack(blob)
        fits = kept is not None and _forms(kept) == _forms(call.results)
        # The source of a broadcast has its own value, such as a name of another length than last time.
        is_source = call.name == "broadcast" and call.args[1].rootRank == call.group.rank()
        if not (fits or is_source):
            raise CannotResume(_NOT_KEPT.format(name=call.spelled, site=script_line()))
        if kept is not None and fits:
            call.fill(kept)
        return call.completed()

    def _with_roll_call(self, call: Invocation, job: "Supervision", number: int, key: str) -> Any:
        """Run the call once all members have come to it. A `patient` one waits for a rank that is down."""
        group, patient = call.group, job.script.in_tail or not job.script.in_loop
        if not (patient or call.is_barrier or self._has_warned_of_loop):
            self._has_warned_of_loop = True
            if dist.get_rank() == 0:
                logger.warning("%s A death may otherwise end the job.", _IN_LOOP.format(name=call.spelled))
        whole = group.size() == dist.get_world_size()
        members = None if whole else tuple(dist.get_process_group_ranks(group))
        made = Call(
            *(name_of(group), number, members, patient, not call.is_barrier),
            site=f"the {call.spelled} at {script_line()}",
            patience=timeout_of(group) or 0.0,
            is_joint=not (call.is_barrier or call.name in ("broadcast", "scatter")),
        )
        while True:
            answer = job.roll_call(made)
            if call.is_barrier:
                if call.device.type == "cuda" and torch.cuda.is_initialized():
                    torch.cuda.current_stream().synchronize()  # As NCCL's does.
                return call.completed()
            if answer.missing and not patient:
                raise GradCodeError(
                    f"{named(answer.missing).capitalize()} died. {_IN_LOOP.format(name=call.spelled)}"
                )
            if not patient:
                return self._run_once(call, job, answer)
            with contextlib.suppress(_Interrupted):
                self._run(copy := call.on_copies(), job, answer)
                call.fill(copy.results)
                self._keep(key, call)
                return call.completed()

    def _run_once(self, call: Invocation, job: "Supervision", answer: Answer) -> Any:
        try:
            return self._run(call, job, answer)
        except _Interrupted:
            raise GradCodeError(BEYOND_REACH.format(what=f"the {call.spelled} that it died in")) from None

    def _run(self, call: Invocation, job: "Supervision", answer: Answer) -> Any:
        """Return only once the call is complete, also on a GPU, so that a death within it is noticed."""
        members = dist.get_process_group_ranks(call.group)
        if (missing := set(members).intersection(answer.missing)) and not call.is_barrier:
            what = f"{call.spelled} without {named(missing)}, which is gone or has passed this point,"
            raise GradCodeError(BEYOND_REACH.format(what=what))
        members = [rank for rank in members if rank not in missing]
        if len(members) == 1:
            return call.completed()
        if not (answer.generation or missing):
            work = call.run_on(backend_of(call.group, call.device) if self.groups.broken else None)
        elif (twin := self.groups.twin(call.group, call.device, members, job, answer.generation)) is None:
            raise _Interrupted
        else:
            work = twin.launch(call.run_on)
        if work is not None:
            self._complete(call, work, job)
        return work

    def _complete(self, call: Invocation, work: Any, job: "Supervision") -> None:
        started, deadline = time.monotonic(), math.inf
        # On NCCL, a wait that expires would abort the communicator.
        polls = call.device.type == "cuda" and nccl_kind(call.group)
        while time.monotonic() < deadline:
            if job.attendance.died_since_answer:
                deadline = min(deadline, time.monotonic() + DYING_SECONDS)
            if polls and not work.is_completed():
                time.sleep(poll_interval(time.monotonic() - started))
                continue
            try:
                # Some of gloo's works complete only within a wait.
                work.wait() if work.is_completed() else work.wait(_SLICE)
                return
            except RuntimeError as error:
                if "Operation timed out" in str(error):
                    continue
                if not job.connection.await_death(DYING_SECONDS):
                    raise
                break
        self.groups.close_off()
        self.groups.release()
        raise _Interrupted


_installed: Collectives | None = None


def install(life: Life) -> None:
    global _installed
    if lacking().get(RESTARTS):
        return  # The job says so, and runs without restarts.
    collectives = _installed = Collectives(life)
    for name in restarts.COLLECTIVES:
        patching.replace(dist.ProcessGroup, name, partial(collectives.call, name))
    for name in restarts.DDP_SET_UP:
        patching.replace(dist, name, collectives.skip_at_set_up)
    for name in restarts.POINT_TO_POINT:
        patching.replace(dist.ProcessGroup, name, collectives.let_the_others_come)

    def destroy(original: Callable[..., None], group: object = None) -> None:
        if group in (None, dist.group.WORLD):
            collectives.groups.release()
        original(group)

    patching.replace(dist, "destroy_process_group", destroy)


def install_for_checkpoints() -> None:
    """Once the script has imported `torch.distributed.checkpoint`."""
    if _installed is not None:
        patching.replace(sys.modules[CHECKPOINTS], "load", _installed.load_checkpoint)


def close(failure: BaseException | None) -> None:
    if _installed is None or (job := _job()) is None:
        return
    if failure is not None:
        job.failed(failure)
    try:
        job.loops.close(failure)
    finally:
        _installed.groups.release()


def _key_at_top(call: Invocation, job: "Supervision") -> str | None:
    """For a call between the top of an epoch of `state.epochs` and its loop."""
    script, group = job.script, name_of(call.group)
    return None if script.top is None else f"top {script.epoch}/{group}/{script.top.take(group)}"


def _job() -> "Supervision | None":
    # A script that never trains should not pay for these imports.
    supervision: Any = sys.modules.get("torch_gradcode.training.restart.supervision")
    return getattr(supervision, "active", None)


def _broadcast_each(group: dist.ProcessGroup, tensors: list[torch.Tensor], _: int, src: int = 0) -> None:
    """For a model wrapped after training. DDP's own broadcast would use the group that lost a member."""
    for tensor in tensors:
        dist.broadcast(tensor, dist.get_global_rank(group, src), group)


def _forms(tensors: list[torch.Tensor]) -> list[tuple[torch.dtype, torch.Size]]:
    return [(tensor.dtype, tensor.shape) for tensor in tensors]
