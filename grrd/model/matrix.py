"""The optical matrix `P`: one row for each sensor site, one column for each scene point."""

from typing import Protocol

import numpy as np
from scipy import sparse

from grrd.arrays import Array, Sparse
from grrd.errors import InputError

MAX_ENTRIES = 2**31 - 1


class OpticalMatrix(Protocol):
    """`P` in counts per second and unit of radiance, with sites and points numbered row by row.

    It is handed out in bands, since the whole is larger than everything else the daemon holds.
    """

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def entries(self) -> int: ...

    def rows(self, start: int, stop: int) -> Sparse:
        """These rows as float32 CSR that has passed `checked_csr`."""


class MatrixInMemory:
    def __init__(self, matrix: Sparse) -> None:
        with np.errstate(over="ignore"):  # What overflows is refused below, as not finite.
            csr = sparse.csr_array(matrix, dtype=np.float32)
        self._csr = checked_csr(csr.data, csr.indices, csr.indptr, csr.shape[1])
        self._csr.sum_duplicates()
        self.shape: tuple[int, int] = self._csr.shape
        self.entries: int = self._csr.nnz

    def rows(self, start: int, stop: int) -> Sparse:
        indptr = self._csr.indptr[start : stop + 1]
        span = slice(indptr[0], indptr[-1])
        parts = self._csr.data[span], self._csr.indices[span], indptr - indptr[0]
        return sparse.csr_array(parts, shape=(stop - start, self.shape[1]))


def checked_csr(data: Array, indices: Array, indptr: Array, columns: int) -> Sparse:
    """CSR that is safe to index with: neither SciPy's products nor the kernels check bounds."""
    if len(data) > MAX_ENTRIES:
        raise InputError(f"the matrix has more than the limit of {MAX_ENTRIES} entries")
    check_row_pointers(indptr, len(data))
    if len(indices) != len(data):
        raise InputError("the matrix has unequal numbers of values and column indices")
    if len(data):
        if indices.min() < 0 or indices.max() >= columns:
            raise InputError(f"the matrix has column indices outside 0..{columns - 1}")
        lowest, highest = data.min(), data.max()
        if not (np.isfinite(lowest) and np.isfinite(highest)):
            raise InputError("the matrix has entries that are NaN, infinite or too large for float32")
        if lowest < 0:
            raise InputError(
                f"the matrix has negative entries (down to {lowest:g}), and light is never negative"
            )
    parts = data, indices.astype(np.int32, copy=False), indptr.astype(np.int32, copy=False)
    return sparse.csr_array(parts, shape=(len(indptr) - 1, columns))


def check_row_pointers(indptr: Array, entries: int) -> None:
    if indptr[0] != 0 or indptr[-1] != entries or (indptr[1:] < indptr[:-1]).any():
        raise InputError("the matrix's row pointers do not rise from 0 to its number of entries")
