"""The file of `gradcode plan --costs`, as people save it."""

import gzip
import json

import pytest

from torch_gradcode.formats.costs import read_sample_costs

COSTS = [12.5, 1300, 45]


@pytest.mark.parametrize(
    "content",
    [
        b'sep=,\nSample lengths\n""\n"length"\n"12.5"\n"1300"\n"45"\n',
        "length\r\n12.5\r\n1300\r\n45".encode("utf-16"),
        gzip.compress(b"# tokens\n12.5 1300 45"),
        json.dumps(COSTS, indent=1).encode(),
    ],
    ids=["a spreadsheet", "UTF-16", "gzip", "JSON"],
)
def test_costs_read_the_same_however_they_were_saved(tmp_path, content):
    (tmp_path / "costs").write_bytes(content)
    assert read_sample_costs(tmp_path / "costs").tolist() == COSTS


@pytest.mark.parametrize("line", ["#DIV/0!", "1,300", "about 5"])
def test_a_doubtful_line_is_named(tmp_path, line):
    (tmp_path / "costs").write_text(f"length\n12\n{line}\n45\n")
    with pytest.raises(ValueError, match="line 3"):
        read_sample_costs(tmp_path / "costs")
