"""Totals are never a rank, a partition or a step, and data that equals a sum by chance is kept."""

import gzip
import json
import re

import numpy as np
import pytest
from traces import read_trace

from torch_gradcode.codes import load_code

BLOCKS = [[1, 2, 4], [2, 3, 5], [3, 4, 6], [4, 5, 7], [1, 5, 6], [2, 6, 7], [1, 3, 7]]
REAL = [[0.5, 1, 0], [0, 1.25, -1], [0.5, 0, 1], [1, 1, 0.25]]
SECONDS = [[0.11, 0.12, 0.31], [0.1, 0.14, 0.33], [0.12, 0.11, 0.29], [0.13, 0.1, 0.3], [0.1, 0.1, 0.32]]
TIMES = {(step, rank): time for step, row in enumerate(SECONDS) for rank, time in enumerate(row)}
LONG = [["step", "rank", "seconds"], *([*key, time] for key, time in TIMES.items())]
LABELS = ["Total", "Grand total", "Summe", "All", "\u5408\u8a08", ""]


def matrix_of(blocks):
    return [[int(point in block) for block in blocks] for point in sorted(set().union(*blocks))]


FANO = matrix_of(BLOCKS)


def text(rows, gap=","):
    return "".join(gap.join(map(str, row)) + "\n" for row in rows)


def with_sums(rows, where):
    if where != "below":
        rows = [[*row, round(sum(row), 6)] for row in rows]
    return rows if where == "beside" else [*rows, np.sum(rows, axis=0).round(6).tolist()]


def sheet(rows, where, label, side="B{}", top="p{}", corner="name"):
    """With a header and a column of labels, in which the totals go by `label`."""
    summed = with_sums(rows, where)
    header = [corner, *(top.format(at) if at < len(rows[0]) else label for at in range(len(summed[0])))]
    return [header, *([side.format(at) if at < len(rows) else label, *row] for at, row in enumerate(summed))]


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file"

    return write


@pytest.fixture
def load(write):
    return lambda content, **options: load_code(write(content), **options).matrix.tolist()


@pytest.mark.parametrize("label", LABELS)
@pytest.mark.parametrize("where", ["below", "beside", "both"])
@pytest.mark.parametrize(("rows", "matrix"), [(BLOCKS, FANO), (FANO, FANO), (REAL, REAL)])
def test_labelled_totals_are_left_out(load, caplog, rows, matrix, where, label):
    content = text(sheet(rows, where, label, side="x{}"))
    assert load(content) == load("A plan, 2024\n\n" + content) == matrix
    assert load(content, format="blocks" if rows is BLOCKS else "matrix") == matrix
    assert not caplog.messages


@pytest.mark.parametrize("where", ["below", "beside", "both"])
@pytest.mark.parametrize("rows", [BLOCKS, FANO])
def test_unlabelled_totals_are_left_out_with_a_warning(load, caplog, rows, where):
    summed = with_sums(rows, where)
    numbered = [["id", *(f"p{at}" for at in range(len(summed[0])))], *([n, *x] for n, x in enumerate(summed))]
    in_series = [numbered[0], *([f"B{n}", *row] for n, row in enumerate(summed))]
    for content in (text(summed), json.dumps(summed), text(numbered), text(in_series)):
        caplog.clear()
        assert load(content) == FANO
        assert "without the totals in" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        text(
            [
                ["block", "p1", "p2", "p3"],
                ["Total", 14, 28, 42],
                *([f"B{n}", *b] for n, b in enumerate(BLOCKS)),
            ]
        ),
        text([*BLOCKS, ["Total", 14, 28, 42]]),
        text([*sheet(BLOCKS, "below", "Total")[:-1], ["Total", 14, 28, 41]]),
        text(sheet(BLOCKS, "below", "", corner="block"), " "),
        text(sheet(FANO, "both", "All", "{}", "{}", "")),
        text(sheet(FANO, "both", "Sum", "T{}", "B{}", ""), " "),
        text(with_sums(np.transpose(BLOCKS).tolist(), "below")),
        "site,variety,yield\n"
        + text([f"S{n}", f"V{point}", 2.5] for n, block in enumerate(BLOCKS) for point in block)
        + "Overall,,52.5",
    ],
    ids=["above", "shifted", "stale", "spaces", "crosstab", "R margins", "a block a column", "plots"],
)
def test_totals_in_other_layouts(load, content):
    assert load(content) == FANO


def test_totals_of_an_array_of_short_blocks_and_of_rounded_fractions(load, tmp_path):
    np.save(tmp_path / "design.npy", with_sums(FANO, "both"))
    assert load_code(tmp_path / "design.npy").matrix.tolist() == FANO
    assert load("a1,a2,a3,Total\n1,2,,3\n1,3,4,8\n2,4,,6\n") == matrix_of([[1, 2], [1, 3, 4], [2, 4]])
    assert load("x,a,b\nP1,0.33,1\nP2,0.33,0\nP3,0.33,1\nAll,1.00,2\n") == [[0.33, 1], [0.33, 0], [0.33, 1]]


@pytest.mark.parametrize(
    ("content", "matrix"),
    [
        ("1,2\n2,3\n3,5\n1,5\n", matrix_of([[1, 2], [2, 3], [3, 5], [1, 5]])),
        ("1,2,3\n2,3,4,5\n1,3,4\n2,4,5\n", matrix_of([[1, 2, 3], [2, 3, 4, 5], [1, 3, 4], [2, 4, 5]])),
        ("1,2\n2,3\n3,5\n", matrix_of([[1, 2], [2, 3], [3, 5]])),
        ("1,2,3\n1,4,5\n2,4,6\n", matrix_of([[1, 2, 3], [1, 4, 5], [2, 4, 6]])),
        ("0.5,1,0\n0,1,-1\n0.5,0,1\n", [[0.5, 1, 0], [0, 1, -1], [0.5, 0, 1]]),
        ("1,0,0,1\n0,1,0,1\n0,0,1,1\n", [[1, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1]]),
    ],
    ids=range(6),
)
def test_a_line_that_equals_a_sum_by_chance_is_kept(load, caplog, content, matrix):
    assert load(content) == matrix and "totals" not in caplog.text


@pytest.mark.parametrize(
    ("content", "options", "shape", "doubt"),
    [
        ("0,1\n0,2\n1,2\n1,5\n", {}, (4, 4), "line 4"),
        ("r0,r1,r2,spare\n1,0,0,1\n0,1,0,1\n0,0,1,1\n", {}, (3, 4), "column 4"),
        (text(with_sums(REAL, "below")), {}, (5, 3), "line 5"),
        (text(with_sums(BLOCKS, "below")), {"format": "blocks"}, (10, 8), "line 8"),
        (text([*sheet(BLOCKS, "below", "")[:-2], ["Total", *BLOCKS[-1]]]), {}, (7, 7), "line 8"),
        ("block,point\n1,1\n1,2\n1,Sum\n2,1\n2,3\n2,Sum\n", {"header": 1}, (4, 2), "'Sum'"),
    ],
    ids=range(6),
)
def test_a_line_with_one_sign_of_totals_is_kept_and_named(load, caplog, content, options, shape, doubt):
    assert np.shape(load(content, **options)) == shape
    assert re.search(f"{doubt} .* totals, remove", caplog.text)


@pytest.mark.parametrize("label", LABELS)
def test_labelled_totals_are_no_step_or_rank(write, label):
    by_rank, where = np.transpose(SECONDS).tolist(), "both" if label else "below"
    for rows in (
        [*LONG, [label, "", round(sum(TIMES.values()), 6)]],
        sheet(SECONDS, where, label, "{}", "rank{}", "step"),
        sheet(SECONDS, "below", label, "{}", "rank{}", ""),
        sheet(by_rank, where, label, "{}", "{}", "rank"),
    ):
        assert read_trace(write(text(rows))) == TIMES


def test_each_step_may_have_its_total(write):
    content = text([*LONG, *([step, "total", sum(row)] for step, row in enumerate(SECONDS))])
    assert read_trace(write(content)) == read_trace(write(gzip.compress(content.encode()))) == TIMES


@pytest.mark.parametrize(
    "rows",
    [
        [*LONG, np.sum(LONG[1:], axis=0).tolist()],
        [*LONG, *([step, 3, sum(row)] for step, row in enumerate(SECONDS))],
        sheet(SECONDS, "beside", "rank3", "{}", "rank{}", "step"),
        sheet(SECONDS, "below", 10, "{}", "rank{}", "step"),
        [[f"rank{rank}" for rank in range(4)], *with_sums(SECONDS, "both")],
    ],
    ids=range(5),
)
def test_totals_that_pass_for_a_step_or_rank_are_left_out_with_a_warning(write, caplog, rows):
    assert read_trace(write(text(rows))) == TIMES
    assert "left out as totals" in caplog.text


def test_a_rank_as_slow_as_the_others_together_is_kept_and_named(write, caplog):
    times = {(step, rank): (1 + step % 3) * (3 if rank == 3 else 1) for step in range(9) for rank in range(4)}
    assert read_trace(write(text([LONG[0], *([*key, time] for key, time in times.items())]))) == times
    assert "rank 3 is the sum of the other ranks. If it holds totals" in caplog.text


def test_a_row_without_a_step_is_refused_unless_it_adds_up(write):
    with pytest.raises(ValueError, match=r"line 17 .* for the step"):
        read_trace(write(text([*LONG, ["late", 0, 0.5]])))
