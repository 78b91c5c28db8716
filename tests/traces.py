"""Traces as dicts of seconds by (step, rank), which tests can write down and compare."""

from torch_gradcode.formats.trace import read_times


def as_dict(times):
    keys = zip(times.steps.tolist(), times.ranks.tolist(), strict=True)
    return dict(zip(keys, times.seconds.tolist(), strict=True))


def read_trace(*paths, **options):
    return as_dict(read_times(*paths, **options))
