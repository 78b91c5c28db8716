"""Where a rank is in its pass, as the model's forwards and autograd's hooks show it.

    IDLE ──► FORWARD ──► PRE_BACKWARD ──► BACKWARD ──► POST_BACKWARD
                                              └──────► FAILED

A further forward or backward may follow in any phase. A backward through the bare module has no forward here.
"""

import weakref
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Protocol

import torch
from torch.utils.hooks import RemovableHandle

from ...torch_internals.autograd import at_end_of_backward, current_node, in_backward, not_compiled
from .layout import Layout


class Phase(Enum):
    #: The pass has had no forward and no backward.
    IDLE = auto()
    #: A forward has begun and not returned, so a loop that sees this phase knows that it has raised. A
    #: forward under `no_sync()` skips this phase, as DDP does not tell when that one returns.
    FORWARD = auto()
    PRE_BACKWARD = auto()
    BACKWARD = auto()
    POST_BACKWARD = auto()
    #: A backward raised half way, which shows only at whatever the script does next.
    FAILED = auto()


_BACKWARD = Phase.BACKWARD  # Looking it up in the enum takes as long as the rest of `_on_gradient`.


class PassListener(Protocol):
    """It hears of each event before the phase changes, except for the end of a backward."""

    def any_forward(self) -> None:
        """A forward begins, with or without gradients. This call precedes `forward_began`."""

    def forward_began(self) -> None:
        """A forward begins with gradients enabled."""

    def backward_began(self, first: int) -> None:
        """Parameter number `first` has just had its gradient."""

    def bucket_finished(self, index: int) -> None: ...

    def backward_ended(self) -> None: ...


class PassWatcher:
    def __init__(self, layout: Layout, held_back: Callable[[], bool]) -> None:
        """`held_back` tells whether the latest forward ran under a `no_sync()` that is still open."""
        self.phase = Phase.IDLE
        #: In the pass: forwards that have begun, backwards that have ended, and those that synchronised.
        self.forwards = self.backwards = self.synchronised = 0
        #: Whether the latest backward is a synchronising one.
        self.synchronising = False
        #: The buckets that have finished in the pass, in order.
        self.finished: list[int] = []
        self._listener: Callable[[], PassListener] | None = None
        #: As in DDP, a forward outside `no_sync()` makes the next backward a synchronising one.
        self._armed, self._held_back = False, held_back
        self._buckets = layout.format.buckets
        self._bucket_of = [at for at, bucket in enumerate(self._buckets) for _ in bucket.parameters]
        #: How often each parameter gets a gradient: never, or twice under reentrant checkpoints, say.
        self._expected: list[int] = [1] * len(self._bucket_of)
        self._learned = False
        #: How many parameters of each bucket are expected to get a gradient.
        self._awaited = [len(bucket.parameters) for bucket in self._buckets]
        #: Gives None once autograd has dropped the callback for the end of the backward.
        self._end: Callable[[], object] = lambda: None
        #: After a reentrant checkpoint's own backward: hooks on the nodes with which the outer one goes on.
        self._followers: list[RemovableHandle] = []
        # Keeping autograd's nodes also keeps all accumulation on one stream, as in DDP. They refer to the
        # watcher weakly, since the collector cannot see a cycle that runs through a node.
        self.nodes = layout.hook_gradients(partial(_on_gradient, weakref.ref(self)))
        self.count_anew()

    @property
    def failed(self) -> bool:
        return self.phase is Phase.FAILED

    @property
    def forward_is_open(self) -> bool:
        """Whether a forward has yet to get its whole backward."""
        return bool(self.forwards) and self.phase is not Phase.POST_BACKWARD

    @property
    def would_synchronise(self) -> bool:
        # An earlier forward may never get its backward: its loss ran out of memory, say.
        return self._armed and not self._held_back()

    # From the loops.

    def start(self, listener: Callable[[], PassListener]) -> None:
        """`listener` gives the loop that is to be told."""
        self._listener = listener

    def stop(self) -> None:
        # A process that has run no backward is still armed, and would refuse a later job's.
        self._listener, self._armed = None, False

    def begin_pass(self, under_way: bool) -> None:
        """The plain loop may learn of a pass only when that is `under_way`, with its forward behind it."""
        if not under_way:
            self.phase, self.forwards, self._armed = Phase.IDLE, 0, False
        self.forget_backwards()

    def forget_backwards(self) -> None:
        """Their gradients are gone, as the pass is being tried again or left out."""
        self.phase = Phase.PRE_BACKWARD if self.failed else self.phase
        self.backwards = self.synchronised = 0
        self.count_anew()

    def count_anew(self) -> None:
        """Start counting each parameter's gradients, and each bucket's missing ones, from the beginning."""
        self._counts, self._missing = [0] * len(self._expected), self._awaited.copy()
        self.finished = []

    def assume_backward(self, synchronising: bool) -> None:
        """Count a backward that was not seen: the script has skipped it, or DDP's own reducer has run it."""
        self.synchronising, self._armed = synchronising, False
        self.count_anew()
        self._end_backward()

    def learn(self) -> None:
        """Expect as many gradients as any pass has had. A bucket that leaves too early is only sent again."""
        if self._counts != self._expected:
            self._expected = (
                list(map(max, self._counts, self._expected)) if self._learned else self._counts.copy()
            )
            self._awaited = [sum(self._expected[at] > 0 for at in each.parameters) for each in self._buckets]
        self._learned = True

    def notice_failure(self) -> None:
        """Find out if the latest backward has raised. Call it from outside any backward of this model."""
        if self.phase is Phase.BACKWARD and (self._end() is None or not in_backward()):
            self.phase = Phase.FAILED
            self._drop_followers()

    # From the model.

    def any_forward(self) -> None:
        if self._listener is not None:
            self._listener().any_forward()

    def forward_began(self, will_arm: bool) -> None:
        self.notice_failure()
        if self._listener is not None and self.phase is not Phase.BACKWARD:
            self._listener().forward_began()
            self.phase, self.forwards = Phase.FORWARD if will_arm else Phase.PRE_BACKWARD, self.forwards + 1

    def arm(self) -> None:
        """A forward outside `no_sync()` has returned."""
        self._armed = True
        self.phase = Phase.PRE_BACKWARD if self.phase is Phase.FORWARD else self.phase

    # From autograd.

    @torch.compiler.disable
    def _begin_backward(self, first: int) -> None:
        if self._listener is None:
            if self._armed:
                raise RuntimeError("This GradCodeState is closed. To train, wrap the module anew.")
            return
        listener = self._listener()
        self.notice_failure()
        self.synchronising = self.would_synchronise
        listener.backward_began(first)
        self.phase = Phase.BACKWARD
        self._queue_end()
        for bucket, missing in enumerate(self._missing):
            if not missing and bucket not in self.finished:
                self._finish_bucket(bucket)

    @torch.compiler.disable
    def _finish_bucket(self, bucket: int) -> None:
        assert self._listener is not None
        self.finished.append(bucket)
        self._listener().bucket_finished(bucket)

    def _queue_end(self) -> None:
        self._drop_followers()
        callback = partial(_on_end, self)
        # A backward that raises drops its callbacks without calling them.
        self._end = weakref.ref(callback)
        at_end_of_backward(callback)

    def _on_end(self) -> None:
        outer = current_node()
        if followers := [node for node, _ in (outer.next_functions if outer else ()) if node is not None]:
            # That was a reentrant checkpoint's own backward. The real one goes on with these nodes.
            self._end = lambda: True
            requeue = partial(_requeue, weakref.ref(self))
            self._followers = [node.register_prehook(requeue) for node in followers]
            return
        self._end_backward()
        if self._listener is not None:
            self._listener().backward_ended()

    def _end_backward(self) -> None:
        self.phase, self.backwards = Phase.POST_BACKWARD, self.backwards + 1
        if self.synchronising:
            self.synchronised, self._armed = self.synchronised + 1, False

    def _drop_followers(self) -> None:
        while self._followers:
            self._followers.pop().remove()


@not_compiled
def _on_gradient(own: "weakref.ref[PassWatcher]", index: int, _: object, __: object) -> None:
    """It runs for every parameter, so it counts without a further call."""
    if (watcher := own()) is None:
        return
    if watcher.phase is not _BACKWARD or watcher._end() is None or watcher._listener is None:
        watcher._begin_backward(index)
    watcher._counts[index] = count = watcher._counts[index] + 1
    if count == watcher._expected[index] and watcher._listener is not None:
        bucket = watcher._bucket_of[index]
        watcher._missing[bucket] -= 1
        if not watcher._missing[bucket]:
            watcher._finish_bucket(bucket)


@torch.compiler.disable
def _on_end(watcher: PassWatcher) -> None:
    watcher._on_end()


@torch.compiler.disable
def _requeue(own: "weakref.ref[PassWatcher]", *_: object) -> None:
    if (watcher := own()) is not None and watcher._followers:
        watcher._queue_end()
