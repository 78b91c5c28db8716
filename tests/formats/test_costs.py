"""The file of `gradcode plan --costs`, as people save it."""

import gzip
import io
import json

import numpy as np
import pytest

from torch_gradcode.formats.costs import MAX_BYTES, read_sample_costs

COSTS = [12.5, 1300, 45]


@pytest.mark.parametrize(
    "content",
    [
        b'sep=,\nSample lengths\n""\n"length"\n"12.5"\n"1300"\n"45"\n',
        "length\r\n12.5\r\n1300\r\n45".encode("utf-16"),
        "\u00c9tendue\r\n12.5\r\n1300\r\n45".encode("cp1252"),
        gzip.compress(b"# tokens\n12.5 1300 45"),
        json.dumps(COSTS, indent=1).encode(),
    ],
    ids=["a spreadsheet", "UTF-16", "a code page", "gzip", "JSON"],
)
def test_costs_read_the_same_however_they_were_saved(tmp_path, content):
    (tmp_path / "costs").write_bytes(content)
    assert read_sample_costs(tmp_path / "costs").tolist() == COSTS


@pytest.mark.parametrize("line", ["#DIV/0!", "1,300", "about 5"])
def test_a_doubtful_line_is_named(tmp_path, line):
    (tmp_path / "costs").write_text(f"length\n12\n{line}\n45\n")
    with pytest.raises(ValueError, match="line 3"):
        read_sample_costs(tmp_path / "costs")


@pytest.mark.parametrize("content", ["length\nn/a\n12\n", "length\nabout 12.5\n12\n", "[null, 12, 45]"])
def test_a_bad_first_cost_is_not_taken_for_a_heading(tmp_path, content):
    (tmp_path / "costs").write_text(content)
    with pytest.raises(ValueError, match="is no number"):
        read_sample_costs(tmp_path / "costs")


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ("length\n12\n1.300\n45\n", "1.300 was read as a decimal"),
        ("length\nabout 12\n45\n", "line 2 (about 12) was skipped"),
        ("lengths = [12, 1300,\n45, 7]", "line 1 (lengths = [12, 1300) was skipped"),
    ],
)
def test_a_doubtful_reading_is_named_in_a_warning(tmp_path, caplog, content, doubt):
    (tmp_path / "costs").write_text(content)
    read_sample_costs(tmp_path / "costs")
    assert doubt in caplog.text


def npy(descr, shape):
    np.lib.format.write_array_header_1_0(
        stream := io.BytesIO(), {"descr": descr, "fortran_order": False, "shape": shape}
    )
    return stream.getvalue() + bytes(32)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy("<f8", (10**13,)), "damaged"),
        (npy("<f8", (10**30,)), "damaged"),
        (npy("<f8", (5,)), "damaged"),
        (b"\x93NUMPY\x01\x00\x04\x00{'de", "damaged"),
        (npy("|O", (2,)), "pickled"),
        (npy("<c16", (2,)), "not real numbers"),
        (gzip.compress(b"1\n" * (MAX_BYTES // 2 + 1), 1), "past the limit of 32 MiB"),
    ],
    ids=range(7),
)
def test_a_damaged_or_oversized_file_is_refused_with_the_cause(tmp_path, content, message):
    (tmp_path / "costs").write_bytes(content)
    with pytest.raises(ValueError, match=f"costs: .*{message}"):
        read_sample_costs(tmp_path / "costs")
