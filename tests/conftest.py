"""Which tests `make quick` runs: about a minute of the protocol, both routes, both loops and the kernel."""

from pathlib import Path

import pytest

QUICK = {
    *(
        "protocol/test_collective.py",
        "protocol/test_faults.py",
        "protocol/test_guard.py",
        "protocol/test_shares.py",
    ),
    *("transport/test_collective.py", "transport/test_machine.py", "transport/test_wire.py"),
    *("training/test_loops.py", "training/test_setup.py", "training/test_weigh.py"),
    *("codes/test_files.py", "codes/test_families.py", "designs/test_constructions.py"),
    *("ops/test_operator.py", "simulate/test_planner.py"),
}


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.relative_to(Path(__file__).parent).as_posix() not in QUICK:
            item.add_marker(pytest.mark.slow)
