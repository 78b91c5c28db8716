"""Private names stay in one package, and a torch that lacks one is found out before training."""

import ast
from pathlib import Path

import pytest
import torch
import toy
from ranks import run

import torch_gradcode as gradcode
from torch_gradcode.cli import trials
from torch_gradcode.torch_internals import names, restarts

PACKAGE = Path(gradcode.__file__).parent
OF_PYTHON = {
    "_replace",
    "_asdict",
    "_fields",
    "_field_defaults",
    "_make",
    "_getframe",
    "_args_from_interpreter_flags",
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_other_package_uses_a_private_name_that_is_not_its_own():
    # The integrations use those of their frameworks.
    files = [
        path
        for path in PACKAGE.rglob("*.py")
        if path.relative_to(PACKAGE).parts[0] not in ("torch_internals", "integrations")
    ]
    own, used = set(OF_PYTHON), set()
    for path, node in ((at, each) for at in files for each in ast.walk(ast.parse(at.read_text()))):
        match node:
            case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                own.add(name)
            case ast.Attribute(attr=name, ctx=ast.Store(), value=ast.Name(id="self")):
                own.add(name)
            case ast.Attribute(attr=name):
                used.add((name, path.name))
            case ast.Import() | ast.ImportFrom() if ast.unparse(node).split()[1].split(".")[0] == "torch":
                used.update((name, path.name) for name in ast.unparse(node).replace(".", " ").split())
    assert {(name, file) for name, file in used if is_private(name) and name not in own} == set()


def test_this_torch_has_all_that_training_needs():
    assert names.TRAINING not in names.lacking()
    assert (restarts.obstacle() is None) == (torch.__version__ >= "2.8")


def test_wrapping_and_the_check_name_what_is_missing_and_the_versions_that_work():
    def job(rank, signals):
        del torch._C._current_graph_task_id
        message = r"lacks torch._C._current_graph_task_id.* torch 2\.6 to"
        with pytest.raises(RuntimeError, match=message):
            gradcode.GradCodeDDP(toy.network())
        with pytest.raises(trials.Failed, match=message):
            trials.Checker(torch.device("cpu"), "auto", {}).internals()
        return True

    assert run(job, 2) == [True, True]


def test_a_name_that_only_restarts_need_turns_only_them_off():
    def job(rank, signals):
        del torch._C._dispatch_get_all_op_names
        return toy.train(signals, "steps", redundancy="on_demand", epochs=1), restarts.obstacle()

    runs, obstacles = zip(*run(job, 2), strict=True)
    toy.assert_exact(runs)
    assert "_dispatch_get_all_op_names" in obstacles[0] or torch.__version__ < "2.8"
