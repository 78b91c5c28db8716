"""Predictions against arithmetic that can be done on paper."""

import subprocess
import sys
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from predictions import SCENARIOS, predict, predict_scenario

from torch_gradcode.codes import make_code
from torch_gradcode.simulate.clusters import DescribedCluster
from torch_gradcode.simulate.job import PlannedJob, Prediction, Settings
from torch_gradcode.simulate.planner import recommend
from torch_gradcode.simulate.rank import Workload

FANO = make_code("pg", 7)
SEVEN_SIXTHS = 0.1 * 75 / 64  # 448 samples on six ranks.


def test_a_healthy_cluster_pays_only_for_eager_redundancy():
    predictions = predict_scenario("healthy", steps=10, overhead=0.03)
    seconds = {method: each.step_seconds for method, each in predictions.items()}
    assert seconds == pytest.approx({"ddp": 0.13, "dropping": 0.13, "eager": 0.33, "on_demand": 0.13})
    assert not any(each.error or each.late_ranks for each in predictions.values())
    assert recommend(predictions.values()).method == "ddp"


@pytest.mark.parametrize(("name", "step_loop"), [("slow", True), ("slow0", False)])
def test_one_slow_rank_costs_ddp_its_time_and_the_others_its_samples_or_its_share(name, step_loop):
    ddp, dropping, eager, on_demand = predict_scenario(name, steps=150, step_loop=step_loop).values()
    assert ddp.step_seconds == pytest.approx(0.8)
    # The slow rank's last pass may end up to 8 steps after the others'.
    for prediction, seconds in [(dropping, 0.1), (eager, 0.3), (on_demand, SEVEN_SIXTHS)]:
        assert seconds < prediction.step_seconds < seconds * 1.1
    assert (dropping.error, eager.error) == pytest.approx((1 / 7, 1 / 4 / 7))
    assert on_demand.error == pytest.approx(0 if step_loop else 1 / 7 / 150, rel=0.1)
    assert recommend([ddp, dropping, eager, on_demand]) is on_demand
    assert recommend([ddp, dropping, eager, on_demand], max_error=0.2) is dropping


def test_time_runs_until_the_slow_rank_is_done_and_micro_batches_let_it_give_up():
    def one_step(**options):
        return predict(SCENARIOS["slow"], "dropping", steps=1, grace=0.05, **options).step_seconds

    assert one_step() == pytest.approx(0.8)
    assert one_step(micro_batch_size=8) == pytest.approx(0.2)


def test_stalls_come_at_the_stated_rate_and_independently_on_each_rank():
    expected = 0.1 + 1 - 0.98**7
    assert predict(SCENARIOS["stalls"], "ddp", steps=1000).step_seconds == pytest.approx(expected, rel=0.03)


def test_roaming_slowness_moves_on_with_the_clock():
    cluster = SCENARIOS["roaming"]
    slowest = [max(range(7), key=lambda rank: cluster.pace(rank, 0, now)) for now in (0, 4.9, 5, 10, 15)]
    assert slowest == [4, 4, 5, 6, 0]


def test_a_cover_gains_nothing_when_slowness_follows_the_data():
    def on_demand(name, **options):
        return predict(SCENARIOS[name], "on_demand", steps=40, **options)

    assert on_demand("slow2x").step_seconds < 0.13
    assert on_demand("slow2x", follows_data=True).step_seconds >= 0.2 - 1e-9
    # With a chosen code, a sample so slow that it makes each of its holders late in turn is lost.
    assert on_demand("slow", code=FANO).error == 0 < on_demand("slow", code=FANO, follows_data=True).error
    # Where any rank may cover it, it is waited for.
    free = on_demand("slow", follows_data=True)
    assert free.error == 0 and free.step_seconds >= 0.8


def test_shares_follow_speed_up_to_the_sum_of_the_speeds():
    cluster = DescribedCluster(4, 0.2, slow={0: 2, 1: 2})
    limit = 0.2 * 4 / (0.5 + 0.5 + 1 + 1)
    assert limit < predict(cluster, "on_demand", steps=100).step_seconds < 1.05 * limit


def overlapped(cluster, exchange, steps=12):
    """The seconds of each step but the first, for DDP and on demand."""
    job = PlannedJob(cluster, Workload(steps, 448), exchange)
    runs = job.run_ddp(), job.run(Settings("on_demand", grace=0.05), FANO, binds=False)
    return [np.diff([end for end, _, _ in run.steps]) for run in runs]


@pytest.mark.parametrize(("exchange", "step"), [(0.1, 0.3 + 0.01), (0.5, 0.1 + 0.5)])
def test_a_right_guess_hides_behind_the_backward_as_ddps_exchange_does(exchange, step):
    for seconds in overlapped(DescribedCluster(7, 0.3), exchange):
        assert seconds == pytest.approx(step)


def test_a_wrong_guess_costs_one_more_exchange():
    class OneStall(DescribedCluster):
        def stall(self, rank, step, number):
            return 30.0 * ((rank, step) == (3, 6))

    (_, free), (_, dear) = (overlapped(OneStall(7, 0.3), exchange, steps=9) for exchange in (0, 0.03))
    assert free[5] > 0.3 + 0.05 + 0.3 / 7  # The grace and the cover.
    # The covers hide the guess. Before and after, it is right, and only its last bucket shows.
    assert dear - free == pytest.approx([0.003] * 5 + [0.03] + [0.003] * 2)


def test_a_wrong_guess_is_survived_in_every_method_and_loop():
    cluster = DescribedCluster(7, 0.1, {4: 8}, 1, stall_seconds=1, stall_probability=0.05, jitter=0.1)
    for method, step_loop in product(("eager", "on_demand"), (True, False)):
        job = PlannedJob(cluster, Workload(30, 448, step_loop=step_loop), exchange=2.0)
        prediction = job.run(Settings(method), FANO, binds=True).prediction()
        assert prediction.late_ranks > 0
        assert 2 < prediction.step_seconds < 5


def test_predictions_repeat_for_a_seed_and_differ_between_seeds():
    cluster = DescribedCluster(7, 0.1, jitter=0.2)
    first, again, other = (
        predict(replace(cluster, seed=seed), "on_demand", steps=10, code=FANO) for seed in (0, 0, 1)
    )
    assert first == again != other


@pytest.mark.parametrize(("seconds", "best"), [(0.5, "on_demand"), (0.505, "on_demand"), (0.52, "dropping")])
def test_no_samples_are_given_up_for_a_tie(seconds, best):
    ddp, dropping = Prediction("ddp", None, 1.0), Prediction("dropping", "uncoded", 0.5, error=1 / 4096)
    assert recommend([ddp, dropping, Prediction("on_demand", "pg", seconds)]).method == best


def test_a_small_gain_is_not_recommended():
    ddp = Prediction("ddp", None, 1.0)
    assert recommend([ddp, Prediction("on_demand", "pg", 0.95)]) is ddp
    assert recommend([ddp, Prediction("on_demand", "pg", 0.85)]).method == "on_demand"


def test_planning_needs_no_torch():
    script = (
        "import sys; from torch_gradcode.cli import main\n"
        "sys.exit(main('plan --ranks 2 --seconds 1 --steps 2'.split()) or 'torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
