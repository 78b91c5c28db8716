"""Matrices as numerical libraries save them: .npy, .npz, .mat and Matrix Market."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from ..designs.limits import MAX_ENTRIES, check_entries

NPY = b"\x93NUMPY"  # the first bytes of a .npy file

_NPY_REMEDY = "Save a two-dimensional array of numbers with numpy.save."
_NO_NUMBERS = ("cell", "struct", "char", "object")


def read_binary(data: bytes, suffix: str) -> NDArray | list[list[float]] | None:
    """The matrix or the blocks that a library saved, or None for another kind of file."""
    if data.startswith(NPY):
        return _read_matrix(data)
    if data.startswith(b"PK") and b".npy" in data[:200]:
        return _read_npz(data)
    # Version 4 of MAT-files has no signature, and Octave writes text under the same suffix.
    if re.match(rb"MATLAB .{0,5}MAT-file", data) or (suffix == ".mat" and b"\0" in data[:20]):
        return _read_mat(data)
    return None


@contextmanager
def _library_errors(kind: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except Exception as problem:  # a damaged file raises whatever the parser happens to meet
        raise ValueError(f"it is damaged, or no {kind} ({problem}). {remedy}") from None


def read_npy(data: bytes, remedy: str) -> NDArray:
    """The array of real numbers in a .npy file.

    A header that claims a huge array does no harm, since numpy never touches the memory that it reserves.
    """
    with _library_errors(".npy file of numbers", f"Nothing pickled is loaded. {remedy}"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"it holds {array.dtype}, not real numbers. {remedy}")
    return array


def _read_matrix(data: bytes) -> NDArray:
    if (array := read_npy(data, _NPY_REMEDY)).ndim != 2:
        raise ValueError(f"it holds an array of shape {array.shape}. {_NPY_REMEDY}")
    check_entries("the array", *array.shape)
    return array


def _read_npz(data: bytes) -> NDArray:
    from scipy.sparse import load_npz

    with _library_errors(".npz file", _NPY_REMEDY), zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if sum(member.file_size for member in archive.infolist()) > 9 * MAX_ENTRIES:
            raise ValueError(f"it is past the limit of {MAX_ENTRIES:,} entries")
        only = archive.read(names[0]) if len(names) == 1 else None
        sparse = load_npz(io.BytesIO(data)) if "format.npy" in names else None
        if sparse is not None:
            # Loading does not check that compressed indices lie within the shape.
            getattr(sparse, "check_format", lambda: None)()
            height, width = sparse.shape
    if only is not None:
        return _read_matrix(only)
    if sparse is None:
        raise ValueError(f"it holds {len(names)} arrays. {_NPY_REMEDY}")
    check_entries("the matrix", height, width)
    return sparse.toarray()


def _read_mat(data: bytes) -> NDArray | list[list[float]]:
    """The one matrix among the variables, or else the blocks in the one cell array."""
    from scipy.io import loadmat, whosmat

    remedy = "Save the code alone, as in save('design.mat', 'A', '-v7')."
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError(f"it is in HDF5, as MATLAB saves with -v7.3, which scipy cannot read. {remedy}")
    with _library_errors("MAT-file", remedy):
        variables = [
            (name, shape, kind) for name, shape, kind in whosmat(io.BytesIO(data)) if len(shape) == 2
        ]
    found = [(name, shape) for name, shape, kind in variables if min(shape) > 1 and kind not in _NO_NUMBERS]
    found = found or [(name, shape) for name, shape, kind in variables if kind == "cell" and min(shape) == 1]
    if len(found) != 1:
        listed = ", ".join(f"{name} ({shape[0]} x {shape[1]} {kind})" for name, shape, kind in variables[:8])
        raise ValueError(f"it holds {len(found)} matrices of numbers. It has {listed or 'nothing'}. {remedy}")
    name, shape = found[0]
    check_entries("the matrix", *shape)
    with _library_errors("MAT-file", remedy):
        matrix = loadmat(io.BytesIO(data), variable_names=[name])[name]
        if not isinstance(matrix, np.ndarray):
            return matrix.toarray()
    if not matrix.dtype.hasobject:
        return matrix
    if not all(isinstance(x, np.ndarray) and x.dtype.kind in "iuf" and 1 in x.shape for x in matrix.flat):
        raise ValueError(f"its cell array {name} is no list of blocks. Give each cell a vector of points.")
    return [block.ravel().tolist() for block in matrix.flat]


def read_matrix_market(text: str) -> NDArray:
    from scipy.io import mminfo, mmread

    data = "".join(" ".join(line.split()) + "\n" for line in text.splitlines() if line.strip()).encode()
    errors = "Matrix Market file", "Write it again with scipy.io.mmwrite."
    with _library_errors(*errors):
        height, width, entries, *_ = mminfo(io.BytesIO(data))
    check_entries("the matrix", height, width)
    if entries > len(data):  # scipy would reserve memory for all the entries that the header claims
        raise ValueError(f"it is cut short. {errors[1]}")
    # scipy reads a number up to its first odd character, so that 0,5 would pass for 0.
    if odd := re.search(rb"^(?!%).*[^-+.\deE\s].*", data, re.MULTILINE):
        raise ValueError(f"the entry {odd[0].decode()!r} is not plain numbers. Write decimals with a point.")
    with _library_errors(*errors):
        matrix = mmread(io.BytesIO(data))
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
