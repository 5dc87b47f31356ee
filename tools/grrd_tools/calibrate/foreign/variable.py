"""A matrix in a file, before it is read."""

from collections.abc import Callable
from dataclasses import dataclass

from grrd.arrays import Sparse
from grrd.errors import InputError
from grrd.files.formats import check_claim
from grrd.model.matrix import MAX_ENTRIES


@dataclass(frozen=True)
class Variable:
    name: str
    shape: tuple[int, ...]
    read: Callable[[], Sparse]
    """Gives a sparse matrix of any layout, or a dense array."""


def check_entries(entries: int, bytes_each: int, stored_bytes: int) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(f"the matrix has {entries:,} entries, and the limit is {MAX_ENTRIES:,}")
    check_claim(entries * bytes_each, stored_bytes)
