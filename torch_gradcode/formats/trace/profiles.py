"""Each rank's own time for each step, from torch.profiler: the step's span, less its waits in collectives."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..table import naming
from .kineto import Events, Role
from .sources import TraceSource
from .times import Times

Vector = NDArray[np.float64]
Spans = NDArray[np.float64]  # a row each, which begins with the start and the end

_ON_DEVICE = (Role.KERNEL, Role.COPY, Role.COLLECTIVE_KERNEL)
_SHORTEST = 1e-6  # Seconds of a step in which a rank only waits.

logger = logging.getLogger("torch_gradcode")


def read_profiles(files: Iterable[tuple[TraceSource, Iterator[bytes]]]) -> Times:
    """A rank may have several files, one for each cycle of the profiler's schedule."""
    seconds: dict[tuple[int, int], float] = {}
    origins: dict[tuple[int, int], Path] = {}
    least_waits: dict[int, float] = {}
    world_size, device = 0, "CPU"
    for source, chunks in files:
        with naming(source.path):
            events, rank = _rank_events(source, chunks)
            steps = list(_steps(events))
        if events.unreadable:
            logger.warning("In %s, %d malformed events were left out.", source.path, events.unreadable)
        world_size = max(world_size, events.world_size, rank + 1)
        device = "GPU" if len(events[Role.KERNEL]) else device
        for step, span, wait in steps:
            if (other := origins.setdefault((step, rank), source.path)) != source.path:
                raise ValueError(
                    f"{other} and {source.path} both hold step {step} of rank {rank}. Keep one run's files."
                )
            seconds[step, rank] = max(span - wait, _SHORTEST)
            least_waits[step] = min(wait, least_waits.get(step, wait))
    ranks = {rank for _, rank in seconds}
    if (absent := next((rank for rank in range(world_size) if rank not in ranks), None)) is not None:
        raise ValueError(
            f"The job had {world_size} ranks, but torch.profiler's trace is there for only {len(ranks)}, "
            f"and not for rank {absent}. Any rank may be slow: profile them all, and give their folder."
        )
    return replace(
        Times.of(seconds),
        readings=(f"torch.profiler's {device} events, less the waits in collectives",),
        without_waits=True,
        exchange=float(np.median(list(least_waits.values()))),
    )


def _rank_events(source: TraceSource, chunks: Iterator[bytes]) -> tuple[Events, int]:
    if not source.is_profile:
        raise ValueError("it is no trace of torch.profiler, unlike other files. Give files of one kind.")
    events = Events(chunks)
    if not len(events.of(Role.HOST_COLLECTIVE, Role.COLLECTIVE_KERNEL)):
        if len(events[Role.NCCL_CALL]):
            raise ValueError(
                "it is torch.profiler's trace of a job with NCCL, but lacks the GPU's events, which show the "
                "waiting. Add ProfilerActivity.CUDA to activities."
            )
        raise ValueError(
            "it is a profiler's trace, but holds no collective of NCCL, gloo or MPI. Profile some training "
            "steps of a DDP job with torch.profiler."
        )
    if (rank := source.rank if events.rank is None else events.rank) is None:
        raise ValueError("this trace of torch.profiler does not say its rank. Name it as in rank0.json.")
    return events, rank


def _steps(events: Events) -> Iterator[tuple[int, float, float]]:
    """Each step's number, and its span and its wait in seconds."""
    numbers, bounds = _host_steps(events)
    # The host runs ahead of a GPU. A step is over when all that was launched in it is.
    work = events.of(*_ON_DEVICE)
    order = np.argsort(launched := _launch_times(events, work))
    done = np.r_[-np.inf, np.maximum.accumulate(work[order, 1])]
    bounds = np.maximum(bounds, done[np.searchsorted(launched[order], bounds)])
    waits = np.diff(_waited_until(events, bounds))
    return zip(numbers, (np.diff(bounds) / 1e6).tolist(), (waits / 1e6).tolist(), strict=True)


def _host_steps(events: Events) -> tuple[list[int], Vector]:
    """The steps' numbers, and the times before, between and after them, as the host passed them."""
    if len(marks := events[Role.STEP]):
        marks = marks[np.argsort(marks[:, 0])]
        numbers, bounds = marks[:, 2].astype(int), np.r_[marks[0, 0], marks[:, 1]]
    else:  # Without a schedule, the profiler marks no steps.
        bounds = np.sort(events[Role.UPDATE][:, 1])
        numbers = np.arange(1, len(bounds))
    # A pass under no_sync(), or a second optimizer's update, is no step of its own.
    reductions = np.sort(_launch_times(events, events[Role.REDUCTION]))
    reduces = np.diff(np.searchsorted(reductions, bounds)) > 0
    if not reduces.any():
        raise ValueError(
            "this trace of torch.profiler holds no whole step with an all-reduce. Profile the CPU too, over "
            "several steps, with a schedule and with prof.step() after each."
        )
    return numbers[reduces].tolist(), bounds[np.r_[True, reduces]]


def _launch_times(events: Events, spans: Spans) -> Vector:
    """When the host asked for each span: at the call with its correlation, or else at its own start."""
    calls = events.of(Role.LAUNCH, Role.SYNCHRONISE)
    calls = calls[calls[:, 2] >= 0]
    if not len(calls):
        return spans[:, 0]
    calls = calls[np.argsort(calls[:, 2])]
    nearest = calls[np.searchsorted(calls[:, 2], spans[:, 2]).clip(max=len(calls) - 1)]
    return np.where(nearest[:, 2] == spans[:, 2], np.minimum(nearest[:, 0], spans[:, 0]), spans[:, 0])


def _waited_until(events: Events, times: Vector) -> Vector:
    """How long the rank has waited by each time. It waits while a collective is open and nothing advances."""
    collectives = events.of(Role.HOST_COLLECTIVE, Role.COLLECTIVE_KERNEL)
    kernels, operators = events[Role.KERNEL], events[Role.OPERATOR].copy()
    # Once an operator has asked for a collective, it may be waiting for it, as SyncBatchNorm does.
    requests = np.r_[np.sort(events[Role.REQUEST][:, 0]), np.inf]
    operators[:, 1] = np.minimum(operators[:, 1], requests[np.searchsorted(requests, operators[:, 0])])
    # The host's work advances a GPU only while that has nothing queued, and not while the host waits for it.
    queued = np.column_stack([_launch_times(events, kernels), kernels[:, 0]])
    held = np.concatenate([queued, events[Role.SYNCHRONISE][:, :2]])
    edges = np.unique(
        np.concatenate([each[:, :2].ravel() for each in (collectives, kernels, operators, held)])
    )
    starts = edges[:-1]
    advancing = _within(kernels, starts) | (_within(operators, starts) & ~_within(held, starts))
    waits = np.diff(edges) * (_within(collectives, starts) & ~advancing)
    return np.interp(times, edges, np.r_[0, waits.cumsum()])


def _within(spans: Spans, times: Vector) -> NDArray[np.bool_]:
    begun, ended = (np.searchsorted(np.sort(spans[:, at]), times, side="right") for at in (0, 1))
    return begun > ended
