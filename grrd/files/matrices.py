"""`P` in the files of other programs."""

import zipfile
import zlib
from pathlib import Path

import numpy as np
from scipy import sparse

from grrd.arrays import Array, Sparse
from grrd.atomic import atomic_output
from grrd.errors import InputError, reason
from grrd.model.size import Size

_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    TypeError,
    NotImplementedError,
    zipfile.BadZipFile,
    zlib.error,
)


def read_matrix(path: Path) -> Sparse:
    """A real matrix from `scipy.sparse.save_npz`, in the layout that it was saved in."""
    try:
        with path.open("rb") as stream:
            is_zip = stream.read(2) == b"PK"
    except OSError as error:
        raise InputError(f"{path}: {reason(error)}") from error
    if not is_zip:
        raise InputError(f"{path}: not an .npz file; save the matrix with scipy.sparse.save_npz")
    try:
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            # SciPy's conversions trust the indices, and would write out of bounds.
            matrix.check_format(full_check=True)
    except _DAMAGE as error:
        raise InputError(
            f"{path}: not a sparse matrix from scipy.sparse.save_npz, or damaged: {error}"
        ) from error
    if matrix.dtype.kind not in "buif":
        raise InputError(f"{path}: the matrix holds {matrix.dtype} values, and must be real")
    return matrix


def from_column_order(matrix: Sparse, sensor: Size, scene: Size) -> Sparse:
    """Renumber sites and points that are counted column by column, as MATLAB does."""
    csr = sparse.csr_array(matrix)[_column_major_numbers(sensor)]
    points = np.argsort(_column_major_numbers(scene)).astype(csr.indices.dtype)
    return sparse.csr_array((csr.data, points[csr.indices], csr.indptr), shape=csr.shape)


def write_matrix(path: Path, matrix: Sparse) -> None:
    with atomic_output(path) as partial, partial.open("wb") as stream:
        sparse.save_npz(stream, sparse.csr_matrix(matrix), compressed=False)


def _column_major_numbers(size: Size) -> Array:
    """Each cell's number when counted by columns, listed row by row."""
    return np.arange(size.area).reshape(size.width, size.height).T.ravel()
