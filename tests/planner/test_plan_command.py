"""`gradcode plan`."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from predictions import predict, predict_scenario

from torch_gradcode.cli import main, plan_inputs
from torch_gradcode.cli import plan as command
from torch_gradcode.codes import make_code
from torch_gradcode.simulate.clusters import DescribedCluster

SEVEN = "--ranks 7 --seconds 0.1 --steps 30"


def plan(capsys, words):
    assert main(["plan", *words.split()]) == 0
    output = capsys.readouterr().out
    return json.loads(output) if "--json" in words else output


@pytest.mark.parametrize(
    ("name", "words"),
    [("slow2x", "--slow 4:2"), ("roaming", "--slow 4:8 --roam-every 5"), ("stalls", "--stalls 1:0.02")],
)
def test_the_command_describes_the_benchmarks_scenarios(capsys, name, words):
    printed = plan(capsys, f"{SEVEN} {words} --replication 3 --overhead 0.06 --json")["defaults"]
    for method, expected in predict_scenario(name, steps=30, overhead=0.06).items():
        assert printed[method]["step_seconds"] == pytest.approx(expected.step_seconds)


def test_the_hook_can_have_an_overhead_of_its_own(capsys):
    printed = plan(capsys, f"{SEVEN} --overhead 0.06 --coded-overhead 0.02 --json")["predictions"]
    assert printed["ddp"]["step_seconds"] == pytest.approx(0.16)
    assert printed["dropping"]["step_seconds"] == pytest.approx(0.12)


def test_a_healthy_cluster_is_told_to_keep_ddp(capsys):
    output = plan(capsys, f"{SEVEN} --jitter 0.05")
    assert "Plain DDP is best" in output
    assert "GradCodeDDP" not in output


def test_a_trace_gets_other_advice_when_its_slowness_follows_the_data(capsys, tmp_path):
    rows = [f"{step},{rank},{3 if rank == 1 else 1}\n" for step in range(20) for rank in range(4)]
    (tmp_path / "trace.csv").write_text("step,rank,seconds\n" + "".join(rows))
    assert "Best: on demand" in plan(capsys, f"{tmp_path} --steps 40")
    output = plan(capsys, f"{tmp_path} --steps 40 --follows-data")
    assert "Plain DDP is best" in output
    assert "takes 2.00x the mean. On demand, CodedLoader(costs=)" in output


def options_of(settings):
    compile(settings, "settings", "exec")
    names = {"gradcode": SimpleNamespace(GradCodeDDP=lambda _, **given: given, make_code=make_code), "net": 0}
    exec(settings.splitlines()[0], names)
    return names["model"]


def test_a_grace_that_wins_clearly_is_printed_and_gives_what_was_promised(capsys):
    result = plan(capsys, "--ranks 12 --seconds 1 --stalls 3:0.05 --steps 60 --json")
    options = options_of(result["settings"])
    assert options["grace"] < 0.25
    cluster = DescribedCluster(12, 1, stall_seconds=3, stall_probability=0.05)
    tuned = predict(cluster, "on_demand", steps=60, grace=options["grace"], quorum=options.get("quorum"))
    assert result["predictions"]["on_demand"]["step_seconds"] == pytest.approx(tuned.step_seconds)
    assert tuned.step_seconds < predict(cluster, "on_demand", steps=60).step_seconds / 1.05
    assert f"grace={options['grace']} " in command.render(result)


def test_a_quorum_that_wins_clearly_is_printed(capsys, tmp_path):
    # Five of eight ranks stall together, so the default quorum has to wait for one of them.
    rows = [f"{s},{r},{9 if s % 5 == 4 and r > 2 else 1}\n" for s in range(40) for r in range(8)]
    (tmp_path / "trace.csv").write_text("step,rank,seconds\n" + "".join(rows))
    result = plan(capsys, f"{tmp_path} --steps 40 --max-error 0.9 --json")
    assert options_of(result["settings"])["quorum"] <= 3


def test_a_plan_that_cannot_afford_everything_says_so(capsys, monkeypatch):
    monkeypatch.setattr(plan_inputs, "_RUN_EFFORT", 100)
    monkeypatch.setattr(command, "_EFFORT", 300)
    output = plan(capsys, "--ranks 7 --seconds 0.1 --slow 4:8")
    assert "the run is shortened" in output
    assert "only the default quorum and grace" in output
    # Neither the first steps' long grace nor the slow rank's last pass weighs on so few steps.
    assert "100.0 ms     8.00x" in output


@pytest.mark.parametrize(("name", "padded"), [("a.txt", False), ("a.json", False), ("a.npy", True)])
def test_costs_are_evened_out(capsys, tmp_path, name, padded):
    costs = np.random.default_rng(1).lognormal(0, 0.9, 1280).clip(max=8)
    np.savetxt(tmp_path / "a.txt", costs, header="length", comments="")
    (tmp_path / "a.json").write_text(json.dumps(costs.tolist()))
    np.save(tmp_path / "a.npy", costs)
    words = f"--ranks 4 --seconds 1 --batch-size 32 --steps 40 --costs {tmp_path / name} --json"
    result = plan(capsys, words + " --padded" * padded)
    assert f"costs=costs{', padded=True' * padded})" in result["settings"]
    shares = np.random.default_rng(0).permutation(costs).reshape(40, 4, 8)
    times = shares.max(axis=2) if padded else shares.mean(axis=2)
    ddp, on_demand = (result["predictions"][method]["step_seconds"] for method in ("ddp", "on_demand"))
    assert ddp == pytest.approx(times.max(axis=1).mean() / times.mean(), rel=1e-6)
    unpadded = costs.mean() / times.mean()
    assert unpadded * 0.999 < on_demand < unpadded * (1.6 if padded else 1.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no cost above 0"),
        ("1\n-2\n", "sample 1 a cost of -2"),
        ("nan\n1\n", "sample 0 a cost of nan"),
        ("1\nlong\n", "not a list of costs"),
        ("0,5\n1,7\n", "several columns"),
    ],
)
def test_a_bad_file_of_costs_is_refused(capsys, tmp_path, text, message):
    (tmp_path / "costs.csv").write_text(text)
    assert main(["plan", *SEVEN.split(), "--costs", str(tmp_path / "costs.csv")]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "options", "loop"),
    [
        ("--micro-batch-size 16", {"redundancy": "on_demand"}, "steps(micro_batch_size=16)"),
        ("--replication 3", {"code": make_code("pg", 7), "redundancy": "on_demand"}, "loader.steps():"),
        (
            "--replication 3 --pinned-shards",
            {"code": make_code("pg", 7), "redundancy": "on_demand"},
            "(shards,",
        ),
        ("--max-error 0.5 --plain-loop --steps 80", {"code": "uncoded"}, "for x, y in loader:"),
    ],
)
def test_the_settings_are_python_for_what_was_simulated(capsys, words, options, loop):
    settings = plan(capsys, f"{SEVEN} --slow 4:8 --batch-size 448 {words} --json")["settings"]
    assert options_of(settings) == options
    assert "batch_size=448" in settings
    assert loop in settings


@pytest.mark.parametrize(
    ("words", "strict"),
    [
        ("--slow 4:8", True),
        ("--slow 4:2 --plain-loop --steps 100", False),
        ("--slow 3:200 --slow 4:200 --replication 2 --pinned-shards --max-error 0.05", False),
    ],
)
def test_the_advice_names_what_its_prediction_needs(capsys, words, strict):
    result = plan(capsys, f"{SEVEN} {words} --json")
    assert result["best"] == "on_demand" and "whole_passes=False" in result["settings"]
    assert options_of(result["settings"]).get("strict", True) == strict
    assert "mean over independent samples" in command.render(result)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Give a trace, or describe the cluster"),
        ("missing.csv", "does not exist"),
        ("trace.csv --ranks 4", "Leave out --ranks"),
        ("--ranks 1 --seconds 1", "use 2 to"),
        ("--ranks 7 --seconds nan", "positive number of seconds"),
        (f"{SEVEN} --slow 7:2", "use ranks 0 to 6"),
        (f"{SEVEN} --slow 4", "RANK:FACTOR"),
        (f"{SEVEN} --stalls 1:2", "0.02 for 2%"),
        (f"{SEVEN} --roam-every 5", "name a slow rank"),
        (f"{SEVEN} --batch-size 3", "too small"),
        (f"{SEVEN} --overhead -1", "0 or more"),
        (f"{SEVEN} --max-error 5", "0.01 for 1%"),
        (f"{SEVEN} --plain-loop --micro-batch-size 4", "Only the step loop"),
        (f"{SEVEN} --exchange -1", "0 or more"),
        (f"{SEVEN} --padded", "--costs FILE"),
        ("--ranks 4097 --seconds 1", "use 2 to 4096"),
        ("--ranks 4096 --seconds 1 --costs costs.txt", "past the limit of 32,768"),
        (f"{SEVEN} --steps 0", "1 or more"),
    ],
)
def test_bad_input_names_the_remedy(capsys, words, message):
    assert main(["plan", *words.split()]) == 2
    assert message in capsys.readouterr().err
