"""Codes as MATLAB and Octave save them."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from torch_gradcode.codes import load_code

BLOCKS = [[1, 2, 4], [2, 3, 5], [3, 4, 6], [4, 5, 7], [1, 5, 6], [2, 6, 7], [1, 3, 7]]
FANO = np.array([[point in block for block in BLOCKS] for point in range(1, 8)], dtype=float)
#: As MATLAB begins a file of version 7.3: a header of its own, then HDF5's.
VERSION_7_3 = b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\2IM" + bytes(384) + b"\x89HDF\r\n"


def saved(variables, **options):
    scipy.io.savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def cells(values):
    array = np.empty(len(values), dtype=object)
    array[:] = list(values)
    return array


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "code.mat").write_bytes(content)
        return load_code(tmp_path / "code.mat").matrix

    return load


@pytest.mark.parametrize(
    "content",
    [
        saved({"B": FANO, "n": 7, "note": "Fano", "errors": np.arange(5.0)}, do_compression=True),
        saved({"B": FANO}, format="4"),
        saved({"B": FANO.astype(bool)}),
        saved({"B": scipy.sparse.csc_matrix(FANO)}),
        saved({"blocks": cells([np.array(block, dtype=float) for block in BLOCKS])}),
        b"# name: B\n# type: matrix\n" + "\n".join(" ".join(map(str, row)) for row in FANO).encode(),
    ],
    ids=["workspace", "version 4", "logical", "sparse", "cell array", "Octave's text"],
)
def test_a_code_loads(load, content):
    assert np.array_equal(load(content), FANO)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (VERSION_7_3, r"-v7\.3.*save\('design.mat', 'A', '-v7'\)"),
        (saved({"B": FANO, "D": FANO[:3]}), r"B \(7 x 7 double\), D \(3 x 7 double\)"),
        (saved({"code": {"B": FANO}}), r"code \(1 x 1 struct\)"),
        (saved({"codes": cells([FANO, FANO[:3]])}), "cell array codes is no list of blocks"),
        (saved({"B": FANO * 1j}), "complex|real"),
        (saved({"B": FANO})[:-40], "damaged"),
    ],
    ids=["version 7.3", "two matrices", "struct", "several codes", "complex", "cut short"],
)
def test_a_refusal_says_what_the_file_holds(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)
