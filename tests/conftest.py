"""How the tests share the machine, in which order they run, and which of them `make quick` runs."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.version import Version

# Before numpy and torch load. Their idle threads spin, on the cores that other tests' ranks need.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

#: About a minute of the protocol, both routes, both loops and the kernel.
QUICK = {
    *(f"protocol/test_{name}.py" for name in ("collective", "faults", "guard", "shares")),
    *("exchange/test_collective.py", "exchange/test_machine.py", "exchange/test_wire.py"),
    *("data/test_prefetch.py", "training/test_loops.py", "training/test_setup.py"),
    *("formats/test_design_files.py", "codes/test_families.py", "designs/test_constructions.py"),
    *("ops/test_operator.py", "planner/test_traces.py"),
    *("torch_internals/test_names.py", "torch_internals/test_behaviour.py"),
}
#: Folders with long tests come first, so that all workers end together.
FIRST = (
    "softgpu",
    "integrations",
    "examples",
    "data",
    "ops",
    "supervise",
    "exchange",
    "training",
    "protocol",
)


def _path(item):
    return item.path.relative_to(Path(__file__).parent)


def _group(item):
    """A group runs on one worker, so that what its tests share is imported or built once."""
    if item.get_closest_marker("gpu") or item.path.name in ("test_simulator.py", "test_cuda.py"):
        return "gpus"
    return "libraries" if item.get_closest_marker("libraries") else _path(item).with_suffix("").as_posix()


def pytest_ignore_collect(collection_path, config):
    """The quick subset does not even import the other tests."""
    if config.option.markexpr == "not slow" and collection_path.match("tests/*/test_*.py"):
        return collection_path.relative_to(Path(__file__).parent).as_posix() not in QUICK or None
    return None


def pytest_runtest_logreport(report):
    """`make gpu` may end this process before its summary, so there a failure is written at once."""
    if (
        report.failed
        and os.environ.get("GRADCODE_TEST_GPUS") == "real"
        and "PYTEST_XDIST_WORKER" not in os.environ
    ):
        print(f"\n{report.longreprtext}", flush=True)


def pytest_sessionstart():
    # Collecting imports torch, whose objects every garbage collection would walk in vain.
    gc.disable()


def pytest_collection_finish():
    gc.freeze()
    gc.enable()


def pytest_unconfigure():
    gc.unfreeze()  # Or Triton reports its frozen objects as leaks.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    too_old = Version(version("torch")).release < (2, 8)
    items.sort(key=lambda item: (*FIRST, folder := _path(item).parts[0]).index(folder))
    for item in items:
        if _path(item).as_posix() not in QUICK or item.get_closest_marker("gpu"):
            item.add_marker(pytest.mark.slow)
        if _path(item).parts[0] == "supervise":
            item.add_marker(pytest.mark.skipif(too_old, reason="restarts need torch 2.8"))
        if config.pluginmanager.hasplugin("xdist"):
            item.add_marker(pytest.mark.xdist_group(_group(item)))
