"""Reading traces, and replaying them in spite of their gaps."""

import pytest
from predictions import SCENARIOS, predict
from traces import read_trace

from torch_gradcode.codes import make_code
from torch_gradcode.formats.trace import Times, read_times
from torch_gradcode.monitor.trace import even_share_seconds
from torch_gradcode.protocol.actions import Timing
from torch_gradcode.protocol.policy import Policy
from torch_gradcode.protocol.shares.batch import count
from torch_gradcode.protocol.shares.placement import Placement
from torch_gradcode.simulate.costs import MachineCost, share_seconds
from torch_gradcode.simulate.recorded import RecordedCluster
from torch_gradcode.simulate.simulation import Simulation, Workload

CLEAN = "step,rank,seconds\n0,0,0.5\n0,1,1.25\n1,0,2\n1,1,0.75\n"
TIMES = {(0, 0): 0.5, (0, 1): 1.25, (1, 0): 2, (1, 1): 0.75}
SAVED = {
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "a title in a code page": ("Messung für März\n\n" + CLEAN).encode("cp1252"),
    "no header": CLEAN.split("\n", 1)[1].encode(),
    "joined files": b"step,rank,seconds\n1,1,0.75\n0,1,1.25\nstep,rank,seconds\n0,0,0.5\n1,0,2\n",
    "other columns": b"Time (ms),Host,Rank,Step\n500,a,0,0\n1250,b,1,0\n2000,a,0,1\n750,b,1,1\n",
    "an index column": b",step,rank,seconds\n0,0,0,0.5\n1,0,1,1.25\n2,1.0,0,2\n3,1,1,7.5e-1\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_a_trace_reads_the_same_however_it_was_saved(tmp_path, form):
    (tmp_path / "saved.csv").write_bytes(SAVED[form])
    assert read_trace(tmp_path / "saved.csv") == pytest.approx(TIMES)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2,0,fast", "'fast' for the time"),
        ("2,0,-1", "-1 for the time"),
        ("2,0,nan", "'nan' for the time"),
        ("2,0", "nothing for the time"),
        ("2,,1", "nothing for the rank"),
        ("2.5,0,1", "2.5 for the step"),
        ("2,0,1,5", "4 cells, not 3"),
        ("1,1,0.8", "second time for step 1 of rank 1"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, message):
    (tmp_path / "trace.csv").write_text(CLEAN + row + "\n")
    with pytest.raises(ValueError, match=rf"(?s)trace\.csv.*line 6 .*{message}"):
        read_trace(tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no header"),
        (b"step,rank,seconds\n", "no rows of data"),
        (b"a,b,c\n0,0,1\n", "line 1 .* does not name the columns"),
        (b"PK\x03\x04\x14\x00", "Save the trace as CSV"),
        (b"0,0,1\n1,0,1\n", "fewer than 2 ranks"),
        (b"0,1,1\n0,2,1\n", "no row for rank 0"),
    ],
)
def test_a_file_that_is_no_trace_is_refused(tmp_path, content, message):
    (tmp_path / "trace.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        RecordedCluster(read_times(tmp_path))


def replayed(rows, steps=30):
    """Rank 2's times, when it has only `rows` and the other two have a row of 0.1 for every step."""
    times = {(step, rank): 0.1 for step in range(steps) for rank in (0, 1)}
    cluster = RecordedCluster(Times.of(times | {(step, 2): seconds for step, seconds in rows.items()}))
    return [share_seconds(cluster, step, 0)[2] for step in range(steps)]


@pytest.mark.parametrize("stall", [0, 5, 25])
def test_a_stall_followed_by_a_gap_is_one_slow_step(stall):
    rows = {step: 0.1 for step in range(30) if not stall < step < stall + 10} | {stall: 1.1}
    assert replayed(rows) == pytest.approx([1.1 if step == stall else 0.1 for step in range(30)])


def test_a_rank_that_is_slow_in_every_row_is_slow_in_its_gaps():
    assert replayed(dict.fromkeys([2, 10, 18, 26], 0.8)) == pytest.approx([0.8] * 30)


def test_a_long_trace_is_sampled_from_end_to_end():
    times = {(step, rank): 1 + step / 1000 for step in range(1000) for rank in (0, 1)}
    cluster = RecordedCluster(Times.of(times), max_steps=50)
    assert (cluster.steps, cluster.pace(0, 0, 0), cluster.pace(0, 49, 0)) == (50, 1, 1.999)
    assert predict(cluster, "ddp", steps=50).step_seconds == pytest.approx(1.5, rel=0.01)


class Recording(Simulation):
    def perform(self, action):
        if isinstance(action, Timing):
            self.times[action.result.step, action.rank] = even_share_seconds(action, 7)
        super().perform(action)


@pytest.mark.parametrize("name", ["slow", "slow2x", "roaming", "stalls"])
def test_the_trace_of_a_coded_run_predicts_what_its_cluster_does(name):
    cluster, code, steps = SCENARIOS[name], make_code("pg", 7), 200
    workload = Workload(steps, 448)
    run = Recording(Placement(code, True), Policy(7, "on_demand"), workload, MachineCost(cluster, 448))
    run.times = {}
    seconds = run.run() / steps
    replay = RecordedCluster(Times.of(run.times))
    # A rank that is merely slower keeps a share, and so misses few steps.
    assert replay.gaps > 0 or name == "slow2x"
    assert predict(replay, "on_demand", steps=steps, code=code).step_seconds == pytest.approx(
        seconds, rel=0.15
    )
    ddp = predict(cluster, "ddp", steps=steps).step_seconds
    assert predict(replay, "ddp", steps=steps).step_seconds == pytest.approx(ddp, rel=0.15)


def test_a_stall_in_a_small_task_is_not_multiplied_in_the_trace():
    def seconds(rank, step, number, now, segments):
        return 0.1 * count(segments) / 64 * (4 if rank == 1 else 1) + ((rank, step) == (1, 20))

    run = Recording(Placement(make_code("pg", 7), True), Policy(7, "on_demand"), Workload(40, 448), seconds)
    run.times = {}
    run.run()
    assert run.reports[20].shares[1] < 0.3
    assert (run.times[19, 1], run.times[20, 1]) == pytest.approx((0.4, 1.4))
