"""Designs as R, GAP, Sage, MATLAB, numpy, pandas and scipy print and save them."""

import ast
import gzip
import io
import json
import logging
import re
from itertools import combinations

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from torch_gradcode.codes import load_code
from torch_gradcode.designs import affine_geometry, cyclic_design, hadamard_design
from torch_gradcode.designs.hadamard import hadamard_matrix

# The affine plane has more blocks than points, so a reading the wrong way round shows.
DESIGNS = {"fano": cyclic_design(7, [0, 1, 3]).incidence, "affine": affine_geometry(3, 2).incidence}
FANO, AFFINE = (incidence.astype(int).tolist() for incidence in DESIGNS.values())


def lines(rows, line="{}", gap=" ", cell="{}", end="\n"):
    cells = [gap.join(map(cell.format, row)) for row in rows]
    return end.join(line.format(text, n=n, m=n + 1) for n, text in enumerate(cells))


def names(count, name="{}", gap=" ", start=1):
    return gap.join(name.format(start + at) for at in range(count))


def plots(blocks, line, by_point=False):
    pairs = [(block, point) for block, points in enumerate(blocks, 1) for point in points]
    pairs.sort(key=lambda pair: pair[by_point])
    return "\n".join(line.format(b=b, p=p, n=n, m=n + 1, y=20 + n / 7) for n, (b, p) in enumerate(pairs))


def panels(matrix, heading, line):
    parts = [(start, [row[start : start + 5] for row in matrix]) for start in range(0, len(matrix[0]), 5)]
    return "\n".join(heading(len(part[0]), start) + "\n" + lines(part, line) for start, part in parts)


def saved(save, *values, **options):
    save(stream := io.BytesIO(), *values, **options)
    return stream.getvalue()


def flat(rows):
    return [value for row in rows for value in row]


def transposed(rows):
    return np.transpose(rows).tolist()


# Each writes the blocks, with points from 1.
BLOCK_LAYOUTS = {
    "R print": lambda b: f"> d\n     {names(3, '[,{}]')}\n" + lines(b, "[{m:>2},] {}"),
    "R list": lambda b: lines(b, "[[{m}]]\n[1] {}\n"),
    "R named list": lambda b: lines(b, "$B{m}\n[1] {}\n", cell='"t{}"'),
    "R result": lambda b: (
        "$v\n[1] 7\n\n$design\n [,1] [,2] [,3]\n" + lines(b, "Block-{m} {}") + "\n\n$Aeff\n[1] 1"
    ),
    "R write.table": lambda b: '"V1" "V2" "V3"\n' + lines(b, '"{m}" {}'),
    "R write.csv": lambda b: '"","V1","V2","V3"\n' + lines(b, '"{m}",{}', ","),
    "R padding": lambda b: "V1,V2,V3,V4\n" + lines(b, "{},NA", ","),
    "R dput list": lambda b: (
        "list(" + lines(b, "c({})", ", ", "{}L", ", ").replace("c(1L, 2L, 3L)", "1:3") + ")"
    ),
    "R dput matrix": lambda b: (
        f"structure(c({lines([flat(transposed(b))], gap=', ')}), dim = c({len(b)}L, 3L))"
    ),
    "R matrix": lambda b: f"d <- matrix(c({lines(b, gap=',', end=', ')}), ncol = 3, byrow = TRUE)",
    "R rbind": lambda b: "d <- rbind(" + lines(b, "c({})", ",", end=",\n") + ")",
    "GAP list": lambda b: f"gap> blocks := {b};;".replace("[1, 2, 3]", "[ 1 .. 3 ]"),
    "GAP record": lambda b: (
        f"rec( autGroup := Group([ (1,2)(3,4), (2,3) ]), blockSizes := [ 3 ],\n blocks := {b},"
        "\n isBlockDesign := true, tSubsetStructure := rec( lambdas := [ 1 ], t := 2 ), v := 7 )"
    ),
    "GAP call": lambda b: f"D := BlockDesign( 7, {b} );",
    "GAP file": lambda b: "return [\n" + lines(b, "[ {} ]", ", ", end=",\n") + "\n];",
    "Sage session": lambda b: (
        f"sage: D = designs.ProjectiveGeometryDesign(2, 1, GF(2))\nsage: D.blocks()\n{b}"
    ),
    "Sage call": lambda b: f"IncidenceStructure({list(range(1, 8))}, {b})",
    "Sage coordinates": lambda b: str([[divmod(point, 4) for point in block] for block in b]),
    "Python sets": lambda b: str([set(block) for block in b]),
    "Python frozensets": lambda b: str([frozenset(block) for block in b]),
    "Python tuples": lambda b: f"BLOCKS = {tuple(map(tuple, b))}",
    "Python dict": lambda b: str(dict(enumerate(b))),
    "numpy scalars": lambda b: str([list(row) for row in np.array(b)]),
    "numpy arrays": lambda b: str(list(np.array(b))),
    "numpy print": lambda b: str(np.array(b)),
    "numpy savetxt": lambda b: saved(np.savetxt, b, header="a plane"),
    "Magma": lambda b: "D := Design<2, 7 | " + lines(b, "{{{}}}", ",", end=", ") + ">;",
    "sets in a line": lambda b: lines(b, "{{{}}}", ",", end=", "),
    "named sets": lambda b: lines(b, "B{m} = {{{}}}", ", "),
    "MATLAB": lambda b: f"% a plane\nB = [{lines(b, end='; ')}];",
    "MATLAB continued": lambda b: "B = [ ...\n" + lines(b, end="; ...\n") + "];",
    "MATLAB cells": lambda b: "B = {" + lines(b, "[{}]", end=", ") + "};",
    "MATLAB display": lambda b: ">> B\n\nB =\n\n" + lines(b, "     {}", "     "),
    "pandas print": lambda b: "   0  1  2\n" + lines(b, "{n}  {}") + f"\n\n[{len(b)} rows x 3 columns]",
    "pandas lists": lambda b: ",points\n" + lines(b, '{n},"[{}]"', ", "),
    "pandas Series": lambda b: ",0\n" + lines(b, '{n},"[{}]"', ", "),
    "pandas Series without an index": lambda b: "0\n" + lines(b, '"[{}]"', ", "),
    "pandas JSON": lambda b: json.dumps({at: dict(enumerate(c)) for at, c in enumerate(transposed(b))}),
    "pandas split": lambda b: json.dumps({"columns": [0, 1, 2], "index": list(range(len(b))), "data": b}),
    "pandas records": lambda b: json.dumps([{"block": n, "points": block} for n, block in enumerate(b)]),
    "JSON names": lambda b: json.dumps({f"B{n}": block for n, block in enumerate(b)}),
    "Markdown": lambda b: "| block | a | b | c |\n|---|---|---|---|\n" + lines(b, "| {m} | {} |", " | "),
    "LaTeX": lambda b: "\\begin{tabular}{ccc}\n" + lines(b, "{} \\\\", " & ") + "\n\\end{tabular}",
    "replicates": lambda b: "rep,block,plot1,plot2,plot3\n" + lines(b, "1,{m},{}", ","),
    "a block a column": lambda b: lines(transposed(b)),
    "headed columns": lambda b: names(len(b), "B{}", ",") + "\n" + lines(transposed(b), gap=","),
    "column strings": lambda b: lines(transposed(np.subtract(b, 1)), gap=""),
    "row strings": lambda b: lines(np.subtract(b, 1), gap=""),
    "words": lambda b: lines([["_ABCDEFGHI"[p] for p in block] for block in b], gap="", end=", "),
    "five parameters": lambda b: f"{np.max(b)} {len(b)} 3 3 1\n" + lines(b),
    "a count": lambda b: f"{len(b)}\n" + lines(b),
    "named parameters": lambda b: "v = 7\nk = 3\n" + lines(b),
    "long": lambda b: "site,variety\n" + plots(b, "S{b},V{p}"),
    "long under a title": lambda b: (
        "Spring trial\nsite,variety,yield\n" + plots(b, 'S{b},V{p},"1,2{n:02}.5"')
    ),
    "long by point": lambda b: "treatment,block\n" + plots(b, "{p},{b}", by_point=True),
    "long with yields": lambda b: '"","loc","gen","yield"\n' + plots(b, '"{m}","B{b}","G{p}",{y}'),
    "long field book": lambda b: "   plots block trt\n" + plots(b, "{m} 1{m:02} {b} {p}"),
    "long with other names": lambda b: "taster,wine,score\n" + plots(b, "{b},{p},{y}"),
    "long without a header": lambda b: plots(b, "{b} {p}"),
    "a block a cell": lambda b: lines(b, end="; "),
    "XML": lambda b: "<blocks>\n" + lines(b, "<block>{}</block>", "", "<z>{}</z>") + "\n</blocks>",
    "JSON lines": lambda b: "\n".join(json.dumps({"block": n, "points": x}) for n, x in enumerate(b)),
    "gzip": lambda b: gzip.compress(lines(b).encode()),
}
MATRIX_LAYOUTS = {
    "digits": lambda m: lines(m, gap=""),
    "digits under sizes": lambda m: f"{len(m)} {len(m[0])}\n" + lines(m, gap=""),
    "numpy repr": lambda m: repr(np.array(m, dtype=np.int8)),
    "numpy wrapped": lambda m: np.array2string(np.array(m, dtype=float), max_line_width=20),
    "numpy booleans": lambda m: repr(np.array(m, dtype=bool)),
    "Sage print": lambda m: lines(m, "[{}]"),
    "Sage call": lambda m: f"M = matrix(ZZ, {m})",
    "GAP dots": lambda m: lines(m, " {}").replace("0", "."),
    "R panels": lambda m: panels(m, lambda count, at: names(count, "[,{}]", start=at + 1), "[{m},] {}"),
    "R table": lambda m: f"   block\ntrt {names(len(m[0]))}\n" + lines(m, "  {m} {}"),
    "R cbind": lambda m: "cbind(" + lines(transposed(m), "c({})", ",", end=",") + ")",
    "pandas panels": lambda m: panels(m, lambda count, at: names(count, start=at) + " \\", "{n} {}"),
    "pandas crosstab": lambda m: f"block {names(len(m[0]), 'B{}')}\ntrt\n" + lines(m, "T{m} {}"),
    "melted": lambda m: "point,block,Freq\n" + "\n".join(f"{p},{b},{x}" for (p, b), x in np.ndenumerate(m)),
    "MATLAB panels": lambda m: "A =\n" + panels(m, lambda n, at: f" Columns {at + 1} through {at + n}", "{}"),
    "MATLAB sparse": lambda m: lines(np.argwhere(m) + 1, "   ({})   1", ","),
    "crosses": lambda m: lines(np.where(m, "x", ".")),
    "triplets": lambda m: lines(np.argwhere(m) + 1, "{} 1"),
    "Octave": lambda m: "# name: A\n# type: matrix\n" + lines(m, " {}"),
    "scipy print": lambda m: str(scipy.sparse.csr_matrix(m)),
    "sparse Matrix Market": lambda m: saved(scipy.io.mmwrite, scipy.sparse.coo_matrix(m)),
    "pattern Matrix Market": lambda m: saved(scipy.io.mmwrite, scipy.sparse.coo_matrix(m), field="pattern"),
    "dense Matrix Market": lambda m: saved(scipy.io.mmwrite, np.array(m)),
    "sparse npz": lambda m: saved(scipy.sparse.save_npz, scipy.sparse.csr_matrix(m)),
    "npz": lambda m: saved(np.savez, incidence=m),
    "MAT-file": lambda m: saved(scipy.io.savemat, {"A": m, "v": 7}),
}


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (tmp_path / "design").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_code(tmp_path / "design", **options).matrix.tolist()

    return load


def blocks_of(incidence):
    return [(np.flatnonzero(column) + 1).tolist() for column in np.transpose(incidence)]


def matrix_of(blocks):
    return [[int(point in block) for block in blocks] for point in sorted(set(flat(blocks)))]


BLOCKS = blocks_of(FANO)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("layout", BLOCK_LAYOUTS)
def test_blocks_in_every_layout(load, layout, design):
    blocks = blocks_of(DESIGNS[design])
    assert sorted(blocks_of(load(BLOCK_LAYOUTS[layout](blocks)))) == sorted(blocks)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("layout", MATRIX_LAYOUTS)
def test_a_matrix_in_every_layout(load, layout, design):
    matrix = DESIGNS[design].astype(int).tolist()
    assert load(MATRIX_LAYOUTS[layout](matrix)) == matrix


def test_matrix_market_keeps_coefficients_and_symmetry(load):
    for matrix in ([[0.25, 0, 0.75], [1, 1, 0], [0, -1, 2]], [[1, 2], [2, 0]]):
        assert load(saved(scipy.io.mmwrite, scipy.sparse.coo_matrix(matrix))) == matrix


def test_what_a_design_is_made_from_gives_the_design(load):
    signs = lines(np.where(hadamard_matrix(12) > 0, "+", "-"), gap="")
    assert load(signs) == load("Order 12\n" + signs) == hadamard_design(12).incidence.tolist()
    assert load("0 1 3") == load("{0, 1, 3} (mod 7)") == FANO
    shifts = [[(x + shift) % 13 for x in base] for base in ([0, 1, 4], [0, 2, 7]) for shift in range(13)]
    assert load("0 1 4\n0 2 7\nmod 13") == matrix_of(shifts)
    assert load("Cyclic mod 7\n" + lines(BLOCKS)) == FANO


def test_a_column_of_lists_need_not_be_balanced(load):
    blocks = [*BLOCKS[:5], BLOCKS[0]]
    assert load(BLOCK_LAYOUTS["pandas lists"](blocks)) == matrix_of(blocks)


YOUDEN = lines([[(x + shift) % 7 for x in range(7)] for shift in (0, 1, 3)])
SHUFFLED = [[6, 3, 1], [4, 1, 2], [2, 5, 3], [5, 4, 6], [1, 6, 5]]  # 6 points in blocks of 3
SORTED = [[4, 5, 6], [1, 2, 3], [1, 4, 5], [2, 4, 6], [3, 5, 6]]


@pytest.mark.parametrize(
    ("content", "likely", "other"),
    [
        (YOUDEN, FANO, [[1] * 3] * 7),
        (lines(FANO, "Block{m} {}"), FANO, transposed(FANO)),
        (f"rank {names(7, 'p{}')}\n" + lines(FANO, "{n} {}"), FANO, transposed(FANO)),
        (lines(SHUFFLED), matrix_of(SHUFFLED), matrix_of(SHUFFLED[1:])),
    ],
    ids=range(4),
)
def test_a_likely_reading_loads_and_a_warning_names_the_other(load, caplog, content, likely, other):
    assert load(content) == likely
    (warning,) = caplog.messages
    assert f"{len(likely[0])} ranks, {len(likely)} partitions" in warning
    name, value = re.search(r"(\w+)=(\S+) \(--", warning).groups()
    assert load(content, **{name: ast.literal_eval(value)}) == other
    assert len(caplog.messages) == 1


def test_plain_files_load_without_a_warning(load, caplog):
    assert load(names(12, "rank{}") + "\n" + lines(AFFINE, "block{m} {}")) == AFFINE
    assert load(lines(SORTED)) == matrix_of(SORTED)
    assert load("0 1 3", format="blocks") == load('{"blocks": [[0, 1, 3]]}') == [[1]] * 3
    assert load("0 1 3", format="matrix") == [[0, 1, 3]]
    assert not caplog.messages


def test_sizes_above_a_shuffled_covering_are_not_taken_for_a_block(load):
    with pytest.raises(ValueError, match="header=1"):
        load("7 3 2\n" + lines([*(block[::-1] for block in BLOCKS), [1, 5, 2]]))


def test_blocks_within_replicates_and_parallel_classes(load):
    classes = [[[1, 2], [3, 4]], [[1, 3], [2, 4]], [[1, 4], [2, 3]]]
    table = "\n".join(plots(blocks, f"R{rep},B{{b}},{{p}}") for rep, blocks in enumerate(classes))
    assert load("rep,block,gen\n" + table) == load(str(classes)) == matrix_of(flat(classes))


def test_pairs_that_could_be_a_long_table_stay_blocks(load):
    tournament = [[x, (x + gap) % 7] for x in range(7) for gap in (1, 2, 4)]
    for pairs in (tournament, list(combinations(range(5), 2)), [[0, 2], [0, 3], [1, 2], [1, 3]]):
        assert load(lines(pairs)) == load("first second\n" + lines(pairs)) == matrix_of(pairs)


@pytest.mark.parametrize(
    ("content", "doubt", "expected"),
    [
        ("7 3 2\n" + lines(BLOCKS), "line 1 .* sizes", FANO),
        ("A covering\n7 3 2\n" + lines(BLOCKS[:5]), "line 2 .* sizes", matrix_of(BLOCKS[:5])),
        (lines(hadamard_matrix(8)), "Hadamard matrix of order 8", hadamard_design(8).incidence.tolist()),
        (saved(np.save, hadamard_matrix(8)), "Hadamard", hadamard_design(8).incidence.tolist()),
        (saved(scipy.io.savemat, {"B": BLOCKS}), "may list blocks", FANO),
        (lines(transposed(AFFINE), "Block{m} {}"), "labelled as blocks", AFFINE),
        (plots(BLOCKS[:5], "S{b},V{p}"), "one of its points", matrix_of(BLOCKS[:5])),
        (">> d\n7 3 2\n" + lines(BLOCKS), "header=2", FANO),
        (plots(BLOCKS, "{b} {p} {y}"), "measurements or coefficients", FANO),
        (lines(BLOCKS, "3 {}"), "holds no points", FANO),
        ("1 1 2 1\n2 3 3 4\n", "twice", matrix_of([[1, 2], [1, 3], [2, 3], [1, 4]])),
    ],
    ids=range(11),
)
def test_the_first_option_that_a_doubt_suggests_gives_the_design(load, content, doubt, expected):
    with pytest.raises(ValueError, match=doubt) as refusal:
        load(content)
    name, value = re.search(r"(\w+)=(\S+) \(--", str(refusal.value)).groups()
    assert load(content, **{name: ast.literal_eval(value)}) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (repr(np.eye(50, dtype=int)), "leaves out part"),
        (lines(FANO) + "\n\n" + lines(FANO), "line 9 .* second design"),
        (lines(BLOCKS) + "\n7", "line 8 .* footer"),
        ("0 1 2", "0 1 3 mod 7"),
        (lines(BLOCKS[:4], gap=""), "commas or spaces.$"),
        ("++-\n+-+\n-++", "no Hadamard matrix"),
        (f"a := {BLOCKS}; b := {BLOCKS[1:]};", "2 lists of lists"),
        (str([BLOCKS, BLOCKS[1:]]), "three deep"),
        (str(BLOCKS)[:-12].replace("], ", "],\n", 2), "part of a program"),
        ("block,a,b\n" + plots(BLOCKS[:5], "{b},{p},{y}"), "'block', and that of points 'point'"),
        ("rank,partition,weight\n" + plots(BLOCKS, "{b},{p},{y}"), "may hold coefficients"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 1\n", "damaged"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1,5\n", "with a point"),
        ("%%MatrixMarket matrix coordinate real general\n900000 900000 1\n1 1 1\n", "limit"),
        (saved(np.savez, a=FANO, b=FANO), "2 arrays"),
        (saved(scipy.io.savemat, {"A": FANO, "B": FANO}), "2 matrices"),
        (gzip.compress(b"0 1 3")[:-6], "decompressed"),
    ],
    ids=range(17),
)
def test_what_cannot_be_read_is_refused_with_the_cause(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_loading_logs_what_it_understood(load, caplog):
    with caplog.at_level(logging.INFO, "torch_gradcode"):
        load(lines(blocks_of(DESIGNS["affine"])))
    assert "a block a row: 12 ranks, 9 partitions, a 2-(9, 3, 1) design" in caplog.text
