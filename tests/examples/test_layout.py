"""Imports point one way, in the order of CONTRIBUTING.md's table."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "torch_gradcode"


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                candidates = (base / f"{name.name}.py", base / name.name / "__init__.py")
                candidates += (base.with_suffix(".py"), base / "__init__.py")
                yield next(each for each in candidates if each.exists())


@pytest.fixture(scope="module")
def imports():
    # The top's own __init__ only loads public names on first use.
    files = [file for file in PACKAGE.rglob("*.py") if file.parent != PACKAGE]
    return {file: {each for each in imported_by(file) if each.parent != PACKAGE} for file in files}


def test_no_modules_import_each_other(imports):
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports) > 100


def test_a_package_imports_only_from_those_below_it(imports):
    layers = re.findall(r"^\| `(\w+)/`", (ROOT / "CONTRIBUTING.md").read_text(), re.MULTILINE)

    def layer(file):
        return layers.index(file.relative_to(PACKAGE).parts[0])

    assert not [(file, each) for file in imports for each in imports[file] if layer(each) < layer(file)]


def test_the_model_knows_nothing_of_the_job_or_the_loops(imports):
    training = PACKAGE / "training"
    used = {each for file in imports if file.parent == training / "model" for each in imports[file]}
    outside = {each.name for each in used if training in each.parents and each.parent != training / "model"}
    assert outside == {"adopt.py"}
