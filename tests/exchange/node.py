"""What each launcher of test_hosts.py runs."""

import logging
import os
import sys
from pathlib import Path

import cloudpickle
import torch.distributed as dist
import toy
from ranks import Signals, until

folder = Path(sys.argv[1])
logging.basicConfig(level=logging.INFO)
dist.init_process_group("gloo")
rank, signals = dist.get_rank(), Signals(folder)
(folder / f"pid-{rank}").write_text(str(os.getpid()))


def after_step(step, state):
    """The test changes the network at these steps, while the ranks that it can reach stand still."""
    if step in (2, 9, 19):
        signals.set(f"at-{step}-{rank}")
        signals.wait(f"go-{step}")
        if (rank, step) == (0, 9):
            # TCP has backed off during the cut, and each direction recovers in its own time.
            until(
                lambda: state._hooked.network.hub._coordinator.roster[2].applied == 9,
                "word from the healed rank",
            )
    elif 9 < step < 19:
        signals.meet(f"applied-{step}")  # With steps this short, the healed rank would fall behind again.


options = toy.trio(
    "on_demand", transport="collective", strict=True, max_backlog=30_000, rejoin=True, timeout=120
)
seen = toy.train(signals, "steps", epochs=5, track=True, after_step=after_step, **options)
(folder / f"result-{rank}").write_bytes(cloudpickle.dumps(seen))
signals.set(f"ended-{rank}")
