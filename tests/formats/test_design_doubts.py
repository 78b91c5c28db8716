"""Unbalanced designs in files without marks: none is misread in silence, and plain ones raise no alarm."""

import ast
import re

import numpy as np
import pytest

from torch_gradcode.codes import load_code, make_code

BLOCKS = [[1, 2, 5], [3, 4, 6], [1, 4, 6], [2, 3, 7], [1, 5, 7], [2, 4, 7]]
CYCLIC = [[(x + shift) % 8 + 1 for x in (0, 1, 3)] for shift in range(8)]
PLOTS = [(block, point) for block, points in enumerate(BLOCKS, 1) for point in points]


def text(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def matrix_of(blocks):
    return [[int(point in block) for block in blocks] for point in sorted(set().union(*blocks))]


def options_in(message):
    return [(name, ast.literal_eval(value)) for name, value in re.findall(r"(\w+)=(\S+) \(--", message)]


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (tmp_path / "design").write_text(content)
        return load_code(tmp_path / "design", **options).matrix.tolist()

    return load


@pytest.mark.parametrize(
    ("rows", "blocks", "options"),
    [
        pytest.param([[0, 1, 2], *BLOCKS], BLOCKS, 1, id="numbered columns"),
        pytest.param([[10 * n, *block] for n, block in enumerate(BLOCKS, 1)], BLOCKS, 1, id="labels"),
        pytest.param(np.transpose(CYCLIC).tolist(), CYCLIC, 1, id="a block a column"),
        pytest.param([[b, 100 + p] for b, p in PLOTS], BLOCKS, 1, id="plots"),
        pytest.param([[100 + p, b] for b, p in PLOTS], BLOCKS, 2, id="plots, point first"),
    ],
)
def test_a_list_loads_as_it_stands_and_the_warning_s_options_give_the_other_design(
    load, caplog, rows, blocks, options
):
    assert load(text(rows)) == load(text(rows), format="blocks", header=0) == matrix_of(rows)
    (warning,) = caplog.messages
    found = load(text(rows), **dict(options_in(warning)[:options]))
    assert sorted(found) == sorted(matrix_of(blocks)) and len(caplog.messages) == 1


def test_a_long_table_may_start_with_its_yields(load):
    rows = [[20.5 + n, f"V{p}", f"S{b}"] for n, (b, p) in enumerate(PLOTS)]
    assert load("yield,variety,site\n" + text(rows)) == matrix_of(BLOCKS)


def test_plots_with_yields_are_no_silent_matrix(load, caplog):
    rows = [[b, p, 20.5 + n] for n, (b, p) in enumerate(PLOTS)]
    assert load(text(rows)) == rows
    assert load(text(rows), **dict(options_in(*caplog.messages)[:1])) == matrix_of(BLOCKS)


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (text([*BLOCKS, [6]]), "line 7 .* footer"),
        (text([*BLOCKS, [3, 5, 0]]), "0 was taken for a point"),
        (text(BLOCKS) + "\n" + text(BLOCKS[:4]), "line 8 starts a second design"),
        (text([*block, 0.5] for block in BLOCKS), "remove the other columns"),
        (text([*(f"P{p}" for p in block), f"B{n}"] for n, block in enumerate(BLOCKS)), "Column 4 .* notes"),
    ],
    ids=range(5),
)
def test_what_no_option_removes_is_pointed_out(load, caplog, content, doubt):
    load(content)
    assert re.search(doubt, caplog.text)


@pytest.mark.parametrize(
    "content",
    [
        "taster,wine,score\n" + text([b, p, 20.5 + n] for n, (b, p) in enumerate(PLOTS)),
        text([101 + n, b, p] for n, (b, p) in enumerate(PLOTS)),
        text([p, b, 1] for b, p in PLOTS),
    ],
    ids=["other names", "numbered plots", "sparse entries"],
)
def test_a_refusal_offers_the_long_format_which_needs_no_balance(load, content):
    with pytest.raises(ValueError) as refusal:
        load(content)
    assert ("format", "long") in options_in(str(refusal.value))
    assert load(content, format="long") == matrix_of(BLOCKS)


@pytest.mark.parametrize("fill", [0, -1])
def test_a_refusal_names_what_fills_short_rows(load, fill):
    with pytest.raises(ValueError, match=f"{fill} seems to fill short rows"):
        load(text([*BLOCKS, [3, fill, fill]]))


@pytest.mark.parametrize("family", ["auto", "frc", "pairs", "cyclic_mds", "expander"])
@pytest.mark.parametrize("world_size", [6, 12])
def test_the_package_s_own_codes_load_without_a_warning(load, caplog, family, world_size):
    code = make_code(family, world_size, **({} if family == "pairs" else {"replication": 3}))
    rows = map(code.block, range(world_size)) if code.is_binary else code.matrix.tolist()
    assert load(text(rows)) == code.matrix.tolist() and not caplog.messages
