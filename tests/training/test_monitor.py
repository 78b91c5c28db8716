"""What TensorBoard, the trace and the log show, against the run's own record."""

import csv
import logging

import pytest
import torch
import toy
from ranks import launch, run
from tensorboard.backend.event_processing import event_accumulator as accumulator

from torch_gradcode.codes import make_code
from torch_gradcode.monitor.board import RANK_RUNS, Board
from torch_gradcode.monitor.monitor import Monitor
from torch_gradcode.protocol.actions import StepReport
from torch_gradcode.protocol.step.verdict import Audit


def curves(folder):
    events = accumulator.EventAccumulator(str(folder), {"scalars": 0}).Reload()
    scalars = {
        tag: {point.step: point.value for point in events.Scalars(tag)} for tag in events.Tags()["scalars"]
    }
    return scalars, events


def monitor_steps(folder, world_size, reports):
    monitor = Monitor(make_code("auto", world_size), ["node"] * world_size, str(folder))
    for step, fields in enumerate(reports):
        monitor.observe(
            StepReport(step, (), 0.0, 0.1, 0.1, {0: 0.1}, [0] * world_size, 0, 1.0)._replace(**fields)
        )
    monitor.close()


def test_curves_of_one_chart_are_runs_with_a_common_tag(tmp_path, caplog):
    uneven = {"speeds": (1.0, 0.5, 1.0), "shares": (1.2, 0.6, 1.2)}
    monitor_steps(tmp_path, 3, [{"late": (1,), "error": 0.6}] * 15 + [uneven] * 10)
    own = curves(tmp_path)[0]
    assert own["gradcode_speed/rank_1"] == {19: 0.5, 24: 0.5}
    assert own["gradcode_share/rank_2"] == pytest.approx({19: 1.2, 24: 1.2})
    for name in ("error", "worst_case_error", "uncoded_error"):
        assert curves(tmp_path / name)[0] == {"gradcode_compare/error": own[f"gradcode/{name}"]}
    for name in ("rank_0", "rank_1", "rank_2"):
        charts = {tag.split("/")[0].removeprefix("gradcode_"): own[tag] for tag in own if tag.endswith(name)}
        assert curves(tmp_path / name)[0] == {f"gradcode_compare/{chart}": charts[chart] for chart in charts}
    assert "even share: rank 1 on node (speed 0.50, share 0.60), rank 0" in caplog.text


def test_a_monitor_without_events_leaves_no_files_and_no_summary(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "torch_gradcode"):
        monitor_steps(tmp_path, 3, [])
    assert not caplog.messages and not list(tmp_path.iterdir())


def test_a_new_coordinator_that_cannot_write_its_files_still_gives_the_summary(tmp_path, caplog):
    (tmp_path / "file").touch()
    monitor_steps(tmp_path / "file" / "logs", 3, [{"late": (1,)}] * 4)
    assert "Cannot write to log_dir" in caplog.text and "Late: rank 1 on node in 4 (100%)" in caplog.text


def test_even_shares_are_not_worth_a_warning(tmp_path, caplog):
    monitor_steps(tmp_path, 3, [{"speeds": (1.0, 0.96, 1.03), "shares": (1.0, 1.0, 1.0)}] * 10)
    assert not caplog.messages and "gradcode_share/rank_0" in curves(tmp_path)[0]


def test_a_large_job_has_runs_for_the_ranks_that_fall_behind(tmp_path):
    monitor_steps(tmp_path, RANK_RUNS + 2, [{"late": (40,)}])
    assert sorted(path.name for path in tmp_path.glob("rank_*")) == ["rank_00", "rank_40"]
    assert f"gradcode_lag/rank_{RANK_RUNS + 1}" in curves(tmp_path)[0]


def test_curves_trace_warning_and_summary(tmp_path):
    def job(rank, signals):
        def in_pass(step, number):
            if (rank, step) == (1, 5):
                signals.wait("decided-49")

        return toy.train(signals, epochs=10, in_pass=in_pass, **toy.trio(log_dir=tmp_path))

    ended = launch(job, 3, fail_fast=True)
    history, (scalars, events) = ended[0].value.history, curves(tmp_path)
    errors = {info.step: toy.partition_weights(ended[0].value.matrix, info.late)[1] / 3 for info in history}
    assert scalars["gradcode/error"] == pytest.approx(errors, abs=1e-6)
    assert scalars["gradcode/worst_case_error"] == pytest.approx(errors, abs=1e-6)
    assert scalars["gradcode/late_ranks"] == {info.step: len(info.late) for info in history}
    assert scalars["gradcode/uncoded_error"][20] == pytest.approx(1 / 3)
    assert all(seconds > 0 for seconds in scalars["gradcode/step_seconds"].values())
    assert scalars["gradcode/grace_seconds"][20] == pytest.approx(toy.GRACE)
    assert scalars["gradcode/backlog_steps"][49] == 44
    assert scalars["gradcode/redundant_compute"][20] == pytest.approx(1 / 3, abs=0.03)
    assert (scalars["gradcode_drop_rate/rank_1"][49], scalars["gradcode_drop_rate/rank_2"][49]) == (1, 0)
    assert scalars["gradcode_lag/rank_1"][49] == pytest.approx(39.5)
    assert 49 in scalars["gradcode_arrival/rank_0"] and 49 not in scalars["gradcode_arrival/rank_1"]
    assert events.Images("gradcode/mask")[-1].step == 49
    with open(tmp_path / "trace.csv") as file:
        rows = list(csv.DictReader(file))
    assert {int(row["step"]) for row in rows if row["rank"] == "2"} >= set(range(5, 50))
    assert ended[0].output.count("is a persistent straggler") == 1
    assert "Late: rank 1 on " in ended[0].output


def test_an_audit_measures_the_real_error_and_leaves_the_update_alone(tmp_path):
    def job(rank, signals):
        def in_pass(step, number):
            if (rank, step) == (2, 0):
                signals.wait("mask-fixed")
            if (rank, step) == (2, 3):
                signals.wait("decided-3")

        if rank == 0:

            def begin(self, step, *arguments, original=Audit.begin):
                original(self, step, *arguments)
                if step.first.step == 0:
                    self._until += 60  # A busy machine must not turn this point into a skipped one.
                signals.set("mask-fixed")

            Audit.begin = begin
        return toy.train(signals, epochs=1, in_pass=in_pass, **toy.trio(log_dir=tmp_path, audit_every=3))

    runs = run(job, 3)
    toy.assert_replays(runs)
    assert runs[0].late[0] == runs[0].late[3] == (2,)
    start, weights = toy.weights_of(toy.network()), toy.partition_weights(runs[0].matrix, [2])[0]
    decoded, exact = (
        torch.cat([(a - b).flatten() for a, b in zip(toy.replay(1, weigh), start, strict=True)])
        for weigh in (lambda _: weights, None)
    )
    expected = float((decoded - exact).norm() / exact.norm())
    assert curves(tmp_path)[0]["gradcode/measured_error"] == {0: pytest.approx(expected, rel=1e-5)}


def test_a_stuck_or_failing_disk_does_not_hold_up_training(tmp_path):
    def job(rank, signals):
        def stuck_then_full(self, report):
            signals.set("writing")
            signals.wait("decided-9")
            raise OSError("No space left on device")

        def after_step(step, state):
            if step == 0:
                signals.wait("writing")

        Board.add = stuck_then_full
        return toy.train(signals, after_step=after_step, log_dir=tmp_path)

    (ended,) = launch(job, 1, fail_fast=True)
    toy.assert_exact([ended.value])
    assert "goes on without it: No space left" in ended.output


def test_the_debug_log_has_a_line_for_each_decision_and_transition_and_the_profiler_has_our_phases():
    def job(rank, signals):
        logging.basicConfig(format="%(levelname)s %(message)s", force=True)
        logging.getLogger("torch_gradcode").setLevel(logging.DEBUG)
        stall = toy.hold(signals, rank, {1: [2]})
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
            toy.train(signals, "steps", epochs=1, in_pass=stall, **toy.trio("on_demand"))
        return {event.name for event in profile.events() if event.name.startswith("gradcode::")}

    first, *_ = launch(job, 3)
    assert first.value == {"gradcode::report", "gradcode::await decision", "gradcode::take gradient"}
    assert first.output.count(" decided: error 0") == toy.STEPS
    assert "DEBUG Step 1 decided: error 0; late 2; covered by 0, 1; out next 2" in first.output
    assert "rank 2 was late: working -> probing" in first.output
