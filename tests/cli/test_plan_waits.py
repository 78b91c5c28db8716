"""Step times that include the wait for the all-reduce get no advice, and compute times no warning."""

import json

import numpy as np
import pytest

from torch_gradcode.cli import main
from torch_gradcode.formats.trace import Times


def compute_times(random, cluster, size, steps):
    table = 0.1 * (1 + 0.03 * random.standard_normal((steps, size)))
    if cluster == "slow":
        table[:, 1] *= 8
    elif cluster == "stalls":
        table += random.random(table.shape) < 0.05
    elif cluster == "roaming":
        table[np.arange(steps), np.arange(steps) % size] *= 3
    elif cluster == "warming":
        table *= np.linspace(1, 1.5, steps)[:, None]
    return table


def as_times(table):
    return Times.of(dict(np.ndenumerate(table)))


def write(path, table, header="step,rank,seconds"):
    path.write_text("\n".join([header, *(f"{s},{r},{time:.6f}" for (s, r), time in np.ndenumerate(table))]))
    return str(path)


@pytest.mark.parametrize(("size", "steps"), [(2, 100), (4, 30), (32, 12)])
@pytest.mark.parametrize("cluster", ["healthy", "slow", "stalls", "roaming", "warming"])
def test_waiting_is_told_from_compute(cluster, size, steps):
    for random in map(np.random.default_rng, range(10)):
        own = compute_times(random, cluster, size, steps)
        waited = own.max(axis=1, keepdims=True) + 0.0003 * random.standard_normal(own.shape)
        assert as_times(waited).ranks_move_together()
        assert not as_times(own).ranks_move_together()


def test_a_steady_job_shows_its_waiting_in_that_no_rank_falls_behind():
    ends = 0.8 * np.arange(101)[:, None] + 0.01 * np.random.default_rng(0).random((101, 4))
    assert as_times(np.diff(ends, axis=0)).ranks_move_together()


def test_a_straggler_whose_slow_part_is_not_timed_hides_too():
    table = np.repeat(np.random.default_rng(0).uniform(0.7, 0.9, (40, 1)), 4, axis=1)
    table[:, 2] = 0.1
    assert as_times(table).ranks_move_together()


def test_batches_that_vary_on_all_ranks_alike_are_no_waiting_if_a_rank_stands_out_or_we_recorded_them(
    tmp_path, capsys
):
    random = np.random.default_rng(0)
    table = compute_times(random, "healthy", 4, 40) * random.uniform(1, 3, (40, 1))
    for path in (
        write(tmp_path / "a.csv", table * [1, 1, 1.08, 1]),
        write(tmp_path / "trace-rank0.csv", table),
    ):
        assert main(["plan", path, "--steps", "20"]) == 0
        output = capsys.readouterr().out
        assert "Plain DDP is best" in output and "TraceRecorder" not in output


def test_the_step_times_of_stock_ddp_get_no_advice(tmp_path, capsys):
    random = np.random.default_rng(0)
    own = 0.001 + np.outer(0.1 + 0.1 * (np.arange(21) % 3 == 0), [0, 1, 0])
    # Each rank leaves the all-reduce a moment after the slowest has entered it.
    ends = own.max(axis=1).cumsum()[:, None] + random.exponential(0.0005, own.shape)
    path = write(tmp_path / "log.csv", np.diff(ends, axis=0), "iter,rank,step_time")
    assert main(["plan", path, "--steps", "20"]) == 0
    output = capsys.readouterr().out
    assert "hide stragglers" in output and "TraceRecorder" in output and "is best" not in output
    assert main(["plan", path, "--steps", "20", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["best"] is None
