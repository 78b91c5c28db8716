"""What the protocol costs rank 0 at 1,057 ranks: ``python benchmarks/decisions.py``.

A run on the virtual clock is recorded, then played to a fresh coordinator whose every call is timed. So
the garbage of 1,057 simulated ranks is not charged to it, but its own is. It is woken for every single
message, which is its worst case. No gradient is moved or combined.

A second table times the planning of a step whose samples differ in cost.
"""

import argparse
import gc
import pickle
import time
from collections import Counter
from collections.abc import Collection
from statistics import median

import numpy as np

from torch_gradcode.codes import GradientCode, make_code
from torch_gradcode.protocol.actions import Publish, Send
from torch_gradcode.protocol.coordinator import Coordinator
from torch_gradcode.protocol.messages import Allotment, Cover, Message, Shape
from torch_gradcode.protocol.policy import Policy
from torch_gradcode.protocol.shares.batch import with_costs
from torch_gradcode.protocol.shares.placement import Placement
from torch_gradcode.simulate.clusters import DescribedCluster
from torch_gradcode.simulate.costs import MachineCost
from torch_gradcode.simulate.rank import Workload
from torch_gradcode.simulate.simulation import Simulation

RANKS = 1057
COSTED_RANKS, COSTED_SAMPLES = 1024, 8192
PHASES = {
    "decide": "the call that yields the mask and the weights",
    "take in": "all of a step's results and acknowledgements",
    "covers": "planning a step's covering passes",
    "shares": "splitting the batch anew when the shares change; every rank does this",
}


class Recording(Simulation):
    """Keeps the coordinator's input: a time, with a pickled rank and message or else None for a wake-up."""

    log: list[tuple[float, bytes | None]]

    def deliver(self, rank: int, message: Message) -> None:
        self.log.append((self.now, pickle.dumps((rank, message))))
        self.coordinator.receive(rank, message, self.now)
        super().advance()

    def advance(self) -> None:
        self.log.append((self.now, None))
        super().advance()


def record(code: GradientCode, policy: Policy, chosen: bool, steps: int) -> Recording:
    """Eight ranks are always slow, and about two more drop out in each step."""
    slow = dict.fromkeys(range(0, RANKS, 150), 8.0)
    cluster = DescribedCluster(RANKS, 1.0, slow, stall_seconds=100, stall_probability=0.002, jitter=0.03)
    workload = Workload(steps, 64 * RANKS)
    run = Recording(
        Placement(code, policy.on_demand, chosen), policy, workload, MachineCost(cluster, 64 * RANKS)
    )
    run.log = []
    run.run()
    return run


def replay(run: Recording, chosen: bool) -> dict[str, Counter[int]]:
    """Seconds by phase and step."""
    policy, steps = run.coordinator.policy, run.workload.steps
    # Unpickling gives a code that has forgotten the late sets of the recorded run.
    placement = Placement(
        pickle.loads(pickle.dumps(run.coordinator.placement.code)), policy.on_demand, chosen
    )
    coordinator = Coordinator(placement, policy, steps + 1)
    seconds: dict[str, Counter[int]] = {phase: Counter() for phase in PHASES}
    masks = []
    gc.collect()
    for now, data in run.log:
        received = None if data is None else pickle.loads(data)
        step, plans, start = coordinator.step, placement.plan.cache_info().misses, time.perf_counter()
        if received is not None:
            coordinator.receive(*received, now)
        actions = coordinator.advance(now)
        elapsed, phase = time.perf_counter() - start, "take in"
        if decided := [action.decision.late for action in actions if isinstance(action, Publish)]:
            masks += decided
            phase = "decide"
        elif any(isinstance(action, Send) and isinstance(action.message, Cover) for action in actions):
            phase = "covers"
        elif placement.plan.cache_info().misses > plans:
            phase = "shares"
        if step < steps:
            seconds[phase][step] += elapsed
        del actions
    assert masks == [report.late for report in run.reports]
    return seconds


def plan_with_costs(padded: bool, even: bool, steps: int) -> list[float]:
    """Seconds from each batch's costs to one rank's samples, which every rank spends in every step."""
    random = np.random.default_rng(0)
    placement = Placement(make_code("auto", COSTED_RANKS, replication=3), on_demand=True, chosen=False)
    allotment = Allotment(loads=() if even else tuple(random.integers(4, 13, COSTED_RANKS).tolist()))
    seconds = []
    for _ in range(steps):
        costs, start = random.lognormal(0, 0.9, COSTED_SAMPLES).clip(max=8), time.perf_counter()
        plan = placement.plan(with_costs(Shape(COSTED_SAMPLES), costs, padded), allotment)
        plan.tasks.get(0)
        seconds.append(time.perf_counter() - start)
        assert sum(plan.loads.values()) == COSTED_SAMPLES
    return seconds


def cell(seconds: Collection[float]) -> str:
    text = f"{1e3 * median(seconds):.2f} ({1e3 * max(seconds):.2f})" if seconds else "-"
    return f"{text:>18}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=12)
    steps = parser.parse_args().steps
    print(f"Milliseconds a step: median (and most) of {steps} steps. The target for deciding is 5.")
    print("\n".join(f"  {phase}: {meaning}" for phase, meaning in PHASES.items()))
    print(f"\n{'code':42}{'mode':10}{'late':>5}" + "".join(f"{phase:>18}" for phase in PHASES))
    for code, redundancy, chosen in (
        (make_code("pg", RANKS), "eager", True),
        (make_code("pg", RANKS), "on_demand", True),
        (make_code("auto", RANKS), "eager", False),
        (make_code("auto", RANKS, replication=3), "on_demand", False),
    ):
        run = record(code, Policy(RANKS, redundancy), chosen, steps)
        late = median(len(report.late) for report in run.reports)
        row = f"{code.name if chosen else 'auto':42}{redundancy:10}{late:5.0f}"
        print(row + "".join(cell(times.values()) for times in replay(run, chosen).values()), flush=True)
    del run
    print(
        f"\nPlanning a step with costs at {COSTED_RANKS:,} ranks and {COSTED_SAMPLES:,} samples. The target "
        "is 10."
    )
    print(f"{'':10}{'even loads':>18}{'uneven loads':>18}")
    for name, padded in (("packed", False), ("padded", True)):
        print(f"{name:10}" + "".join(cell(plan_with_costs(padded, even, steps)) for even in (True, False)))


if __name__ == "__main__":
    main()
