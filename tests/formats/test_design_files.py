import json

import numpy as np
import pytest
import scipy.sparse

from torch_gradcode.codes import load_code
from torch_gradcode.formats.design import MAX_TEXT_BYTES

BLOCKS = [[0, 1, 2], [0, 3, 4], [0, 5, 6], [1, 3, 5], [1, 4, 6], [2, 3, 6], [2, 4, 5]]
MATRIX = [[int(point in block) for block in BLOCKS] for point in range(7)]
NAMES = ["Ana", "Béa", "Cem Ali", "Dan", "Eva", "Fay", "Gus"]
SERIES = [[f"G{point + 7}" for point in block] for block in BLOCKS]


def text(rows, line="{}"):
    return "".join(line.format(",".join(map(str, row)), n=n, m=n + 1) + "\n" for n, row in enumerate(rows))


FORMS = {
    "0-based": text(BLOCKS),
    "1-based": text(np.add(BLOCKS, 1)),
    "floats": text(np.add(BLOCKS, 1.0)),
    "series": text(SERIES),
    "names": text([[NAMES[point] for point in block] for block in BLOCKS]),
    "matrix": text(MATRIX),
}
SAVED = {
    "plain": lambda t: t.encode(),
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-le"),
    "utf-16 big-endian": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "semicolons": lambda t: ("sep=;\n" + t.replace(",", ";")).encode(),
    "padded": lambda t: t.replace(",", " , ").replace("\n", ",,\n").encode(),
    "blank lines": lambda t: ("\n" + t.replace("\n", "\n\n,,\n")).encode(),
    "comments": lambda t: ("# a plane\n" + t.replace("\n", " # checked\n")).encode(),
    "title": lambda t: ("Plane with 7 points\n\n" + t).encode(),
    "header": lambda t: ("first,second,third\n" + t).encode(),
    "title and header": lambda t: ("Trial plan, 2024\nplot1,plot2,plot3\n" + t).encode(),
}


@pytest.fixture
def load(tmp_path):
    def load(content, name="design.csv", **options):
        if isinstance(content, np.ndarray):
            np.save(tmp_path / "design.npy", content)
            return load_code(tmp_path / "design.npy", **options).matrix.tolist()
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_code(str(tmp_path / name), **options).matrix.tolist()

    return load


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_gives_the_same_code(load, form, saved):
    assert load(SAVED[saved](FORMS[form])) == MATRIX


@pytest.mark.parametrize(
    "content",
    [
        text(BLOCKS).replace(",", " "),
        "Fano plane 7 3 1\n" + text(BLOCKS).replace(",", "  "),
        text(BLOCKS, "{{{}}},"),
        "the plot plan\nplot plot plot\n" + text(SERIES).replace(",", " "),
        text(BLOCKS, "Block {m}: {}"),
        text(BLOCKS, "B{m},{}"),
        text(SERIES, "{m},{}"),
        text(SERIES, "B{m},{}"),
        "block,a,b,c\n" + text(BLOCKS, "{m},{}"),
        ",0,1,2\n" + text(BLOCKS, "{n},{}"),
        "0,1,2\n" + text(SERIES),
        "0,1,2,3,4,5,6\n" + text(MATRIX),
        ",0,1,2,3,4,5,6\n" + text(MATRIX, "{n},{}"),
        "partition,0,1,2,3,4,5,6\n" + text(MATRIX, "P{n},{}"),
        '"","V1","V2","V3"\n' + text(SERIES, '"{m}",{}'),
        text(np.array(MATRIX, dtype=bool)),
        text(np.array(MATRIX, dtype=float)).replace(",", ";").replace(".", ","),
        "Plan d'expérience\n".encode("cp1252") + text(BLOCKS).encode(),
        json.dumps({"name": "plane", "blocks": SERIES}, indent=1).encode("utf-16"),
        json.dumps({"matrix": MATRIX}),
        json.dumps(BLOCKS),
        np.array(MATRIX, dtype=bool),
        np.asfortranarray(MATRIX, dtype=">f4"),
    ],
    ids=range(23),
)
def test_other_layouts(load, content):
    assert load(content) == MATRIX


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("0,1\n1,0\n", {"format": "matrix"}, [[0, 1], [1, 0]]),
        ("2,0,0\n0,1,1\n", {"format": "matrix"}, [[2, 0, 0], [0, 1, 1]]),
        ("12\n13\n", {"format": "blocks"}, [[1, 0], [0, 1]]),
        (
            "1,2\n2,3\n3,x\n1,3\n",
            {"format": "blocks"},
            [[1, 0, 0, 1], [1, 1, 0, 0], [0, 1, 1, 1], [0, 0, 1, 0]],
        ),
        ("0,1,2\n" + text(BLOCKS), {"header": 1}, MATRIX),
        (text(BLOCKS, "{m},{}"), {"row_labels": True}, MATRIX),
        (FORMS["names"].encode("cp1252"), {"encoding": "cp1252"}, MATRIX),
        (np.array(BLOCKS), {"format": "blocks"}, MATRIX),
    ],
    ids=range(8),
)
def test_an_ambiguous_file_names_the_option_that_settles_it(load, content, options, expected):
    with pytest.raises(ValueError) as refusal:
        load(content)
    ((key, value),) = options.items()
    assert f"{key}={value!r}" in str(refusal.value)
    assert load(content, **options) == expected


@pytest.mark.parametrize("saved", ["utf-16", "utf-16-le", "utf-16-be"])
def test_naming_utf_16_needs_no_byte_order(load, saved):
    assert load(FORMS["names"].encode(saved), encoding="UTF-16") == MATRIX


def test_data_that_resembles_headings_is_kept(load):
    cyclic = [[(x + d) % 7 for d in (0, 1, 3)] for x in range(7)]
    assert load(text(cyclic)) == [[int(point in block) for block in cyclic] for point in range(7)]
    assert load("G1,G2\nG3,G4\nG3,G4\n") == [[1, 0, 0], [1, 0, 0], [0, 1, 1], [0, 1, 1]]
    assert load("ant,bee\n" * 2 + "cat,dog\n" * 4) == [[1, 1, 0, 0, 0, 0]] * 2 + [[0, 0, 1, 1, 1, 1]] * 2
    assert load("inf,0\ninf,1\n0,1\n") == [[1, 0, 1], [0, 1, 1], [1, 1, 0]]


def test_points_that_are_named_like_the_columns_of_a_long_table_are_kept(load):
    names = ["age", "brand", "colour", "product", "quality", "region", "site"]
    assert load(text([[names[point] for point in block] for block in BLOCKS])) == MATRIX


def test_unbalanced_real_and_dual_designs(load):
    assert load("a b c\na\nb c\n") == [[1, 1, 0], [1, 0, 1], [1, 0, 1]]
    assert load("0,5;1\n-1,5;0\n") == [[0.5, 1], [-1.5, 0]]
    assert load("1,2\n2,3\n1,3\n1,4\n", dual=True) == [[1, 1, 0, 0], [0, 1, 1, 0], [1, 0, 1, 0], [1, 0, 0, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("first,second\n", "only row"),
        ("1,0,1\n0,1\n1,1,0\n", "line 2.*2 cells"),
        ("1,0,1\n0,,1\n1,1,0\n", "line 2.*column 2"),
        ("a,b\nb,b\na,c\n", "line 2.*twice"),
        ("#REF!,1,2\n" + text(BLOCKS[1:]), "line 1.*#REF!"),
        (text(SERIES).replace("G7", "g7", 1), "may mean 'G7'"),
        (text(SERIES, "{},checked"), "column 4 looks like notes"),
        (text(SERIES) + "Source: our trial\n", "line 8"),
        ('"a\nb",c\nc,d\nd,e\n', "quote"),
        ("block,point\n1,a\n1,b\n2,a\n2,\n", "line 5.*lacks its block or its point"),
        (b"PK\x03\x04\x14\x00 and so on", "not a text file"),
        ('{"blocks": [[0, 1],]}', "not valid JSON"),
        ('{"lines": []}', "no key"),
        ('{"blocks": [[0, null]]}', "block 0 holds None"),
        (np.array([{}], dtype=object), "pickled"),
        (np.ones(3), "two-dimensional"),
        (b"\x93NUMPY\x01\x00\x04\x00{'de", "damaged"),
        (text([i, i + 1, i + 3] for i in range(5000)).replace("0,1,3", "1,2,7", 1), "limit"),
    ],
    ids=range(19),
)
def test_broken_files_are_refused_with_the_cause(load, content, message):
    with pytest.raises(ValueError, match=f"design.*{message}"):
        load(content)


def test_a_long_text_is_refused_unread_and_its_remedy_works(load, tmp_path):
    with pytest.raises(ValueError, match=r"limit of 8 MiB for text.*save_npz"):
        load("#REF!\n" + " " * MAX_TEXT_BYTES)
    matrix = np.eye(3000, dtype=bool)
    scipy.sparse.save_npz(tmp_path / "design.npz", scipy.sparse.csr_matrix(matrix))
    assert np.array_equal(load_code(tmp_path / "design.npz").matrix, matrix)


@pytest.mark.parametrize(
    ("block", "line"),
    [
        ("{}{}{}", "{blocks}"),
        ("{}{}{},", "D{n:02} {blocks}"),
        ("{},{},{}", "Design {n}: {blocks}"),
        ("{}-{}-{}", "{blocks}"),
        ("{} {} {};", "{blocks}"),
        ("{{{}, {}, {}}}", "{blocks}"),
    ],
)
def test_a_catalogue_with_a_design_a_line_is_refused(load, block, line):
    planes = [[[(x + shift) % 7 + 1 for x in points] for points in BLOCKS] for shift in range(3)]
    rows = [" ".join(block.format(*points) for points in plane) for plane in planes]
    with pytest.raises(ValueError, match="lines 2 and 3 each hold a whole design"):
        load("Planes\n" + "\n".join(line.format(n=n, blocks=row) for n, row in enumerate(rows)))


def test_points_that_are_named_by_pairs_are_no_catalogue(load):
    triangles = "12 13 23\n12 14 24\n13 14 34\n23 24 34\n"
    assert np.shape(load(triangles)) == (6, 4) and load(triangles) == load(triangles, format="blocks")


PLOTS = "block,variety\n" + text([f"B{n}", NAMES[point]] for n, block in enumerate(BLOCKS) for point in block)


@pytest.mark.parametrize(
    ("content", "usual", "odd", "times"),
    [
        (PLOTS, "Dan", "DAN", 1),
        (PLOTS, "Cem Ali", "Cem-Ali", 1),
        (PLOTS, "B3", "b3", 1),
        (FORMS["series"], "G8", "G08", 1),
        (FORMS["names"] * 2, "Dan", "dan", 2),
        (json.dumps({"blocks": SERIES}), "G8", "g8", 1),
    ],
    ids=range(6),
)
def test_two_spellings_of_one_name_are_refused(load, content, usual, odd, times):
    with pytest.raises(ValueError, match=f"'{odd}' may mean '{usual}'"):
        load(content.replace(usual, odd, times))


def test_names_that_are_alike_may_be_meant_to_differ(load):
    assert load(text([["ABCDabc"[point] for point in block] for block in BLOCKS])) == MATRIX
    assert len(load("G1.11,G2.2\nG11.1,G2.2\nG3.3,G2.2\n")) == 4
    assert len(load(FORMS["series"].replace("G8", "g8", 1), format="blocks")) == 8


def test_yields_are_not_taken_for_points(load):
    with pytest.raises(ValueError, match="that of points 'point'"):
        load("block,yield\n" + text([f"B{n // 3}", 20.5 + n] for n in range(21)))
