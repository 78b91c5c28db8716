import json
import subprocess
import sys

import pytest

from torch_gradcode import __version__
from torch_gradcode.cli import main
from torch_gradcode.codes import load_code, make_code


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command):
        assert main(command.split()) == 0
        output = capsys.readouterr().out
        return json.loads(output) if "--json" in command else output

    return run


def test_list(run):
    codes = {code["family"]: code for code in run("list 8 --late 1 2 --json")["codes"]}
    assert {"auto", "pairs", "dual_ag", "frc", "uncoded"} <= codes.keys() and "pg" not in codes
    assert (codes["pairs"]["cost"], codes["dual_ag"]["cost"]) == (2, 4)
    assert [case["relative_error"] for case in codes["frc"]["worst_case"]] == [0, 0.25]
    assert "auto: pairs 28 7 2x 0.0577 0.1250" in " ".join(run("list 8").split())
    assert "uncoded" in run("list 1")


def test_show(run):
    shown = run("show pg q=2 m=2 --json")
    assert shown == run("show pg 7 --json")
    assert shown["balanced"] and shown["second_eigenvalue"] == pytest.approx(2**0.5)
    assert [case["error"] for case in shown["worst_case"][:3]] == pytest.approx([0, 1 / 4, 4 / 7])
    assert "the dual of a balanced design" in run("show pairs 5")
    assert "step loop" in run("show cyclic_mds 4")
    assert "never computed" in run("show bernoulli 16")
    assert ">= marks a lower bound" in run("show auto 40")


@pytest.mark.parametrize(("family", "ranks"), [("ag", 12), ("cyclic_mds", 5), ("bernoulli", 12)])
def test_shown_json_loads_as_the_same_code(run, tmp_path, family, ranks):
    (tmp_path / "saved.json").write_text(json.dumps(run(f"show {family} {ranks} --json")))
    assert load_code(tmp_path / "saved.json") == make_code(family, ranks)


def test_show_names_a_miscounted_pair_and_what_it_skipped(run, tmp_path):
    (tmp_path / "mine.csv").write_text("Our plan\na,b\na,c\nb,c\nc,d\na,d\n")
    shown = run("show mine.csv")
    assert "points b and d are together in 0" in shown
    assert "line 1 (Our plan)" in shown and "least squares" in shown
    assert run("show mine.csv --dual --header 1 --no-row-labels --json")["world_size"] == 4


def test_attack(run):
    attack = run("attack pg 13 --late 4 --eta 3 --json")
    assert attack["worst_case"]["exact"] and attack["worst_case"]["error"] == pytest.approx(1)
    late, code = set(attack["threshold"]["late"]), make_code("pg", 13)
    assert len(late) == attack["threshold"]["at_least"] == 9
    assert sum(set(code.holders(partition)) <= late for partition in range(13)) >= 3
    assert "5.37" in run("attack pg --eta 3 q=3")
    assert "a lower bound" in run("attack auto 40 --late 12")
    assert "--time-limit" in run("attack pg 91 --eta 20 --time-limit 0.01")


def test_plot_gives_the_papers_curves(run, tmp_path):
    panels = run("plot --json")["panels"]
    assert not list(tmp_path.iterdir())
    for q, panel in zip((5, 9), panels, strict=True):
        curves = {curve["label"]: curve for curve in panel["curves"]}
        assert len(curves) == 7
        ranks = q * q + q + 1
        expected = [s / (q + 1 + (q + 1 - s) / q) / ranks for s in range(ranks)]
        assert curves["PG"]["relative_error"][:-1] == pytest.approx(expected)
        assert curves["Uncoded"]["relative_error"] == pytest.approx(curves["Uncoded"]["relative_late"])
        assert curves["Lower bound"]["relative_error"] == [s // (q + 1) / ranks for s in range(ranks + 1)]


def test_plot_draws(run, tmp_path):
    pytest.importorskip("matplotlib")
    assert "worst-case-error.png" in run("plot --q 3")
    assert (tmp_path / "worst-case-error.png").read_bytes().startswith(b"\x89PNG")
    run("plot auto 8 -o one.svg")
    assert "pairs(world_size=8)" in (tmp_path / "one.svg").read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("show pg q=1009 m=5", "past the limit"),
        ("show pg 8", "7 and 13"),
        ("show pg q=three", "whole number"),
        ("show pg 7 13", "twice"),
        ("show pg 7 --dual", "design files only"),
        ("show plane 7", "The families are"),
        ("show absent.csv", "absent.csv"),
        ("list 0", "at least 1"),
        ("list 100000000000000000000000", "past the limit"),
        ("list 4 --late 5", "from 0 to 4"),
        ("attack pg 7 --eta 8", "eta"),
        ("plot --q 6 --json", "prime power"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(command, message, capsys):
    assert main(command.split()) == 2
    output = capsys.readouterr()
    assert not output.out and message in output.err and output.err.count("\n") == 1


def test_the_version_is_the_packages(capsys):
    with pytest.raises(SystemExit) as ended:
        main(["--version"])
    assert ended.value.code == 0
    assert capsys.readouterr().out == f"gradcode {__version__}\n"


@pytest.mark.parametrize(("command", "heading"), [("show", "Long tables"), ("plan", "How a profile is read")])
def test_the_help_has_the_rules_for_files(command, heading, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"\n{heading}:\n" in capsys.readouterr().out


def test_the_command_runs_without_the_heavy_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "torch_gradcode", "list", "7", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "numpy" in imported and not imported & {"torch", "scipy", "matplotlib"}
    assert json.loads(done.stdout)["world_size"] == 7


@pytest.mark.parametrize("command", ["show", "attack", "plot -o one.svg"])
def test_each_command_says_what_it_understood_of_a_file(run, tmp_path, command):
    if "plot" in command:
        pytest.importorskip("matplotlib")
    (tmp_path / "base.txt").write_text("0 1 3\n")
    assert "modulo 7: 7 ranks, 7 partitions, a 2-(7, 3, 1) design" in run(f"{command} base.txt")


def test_coefficients_are_not_called_balanced(run, tmp_path):
    (tmp_path / "signs.csv").write_text("1,1,1,1\n1,-1,1,-1\n1,1,-1,-1\n1,-1,-1,1\n")
    assert not run("show signs.csv --format matrix --json")["balanced"]


def test_balance_goes_by_who_holds_what(run):
    shown = run("show cyclic_mds 4 replication=3 --json")  # every 3 of 4 partitions
    assert not shown["is_binary"] and shown["balanced"] and shown["dual_balanced"]
    assert "coefficients aside" in run("show cyclic_mds 4 replication=3")
