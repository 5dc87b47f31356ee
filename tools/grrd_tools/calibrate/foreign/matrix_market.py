"""Matrix Market files, plain or compressed."""

import bz2
import codecs
import gzip
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import scipy.io

from grrd.arrays import Sparse
from grrd.errors import InputError
from grrd.files.formats import check_claim, format_of
from grrd_tools.calibrate.foreign.variable import Variable, check_entries

_OPENERS: dict[str | None, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open}
_CHUNK = 1 << 22


def in_matrix_market(path: Path) -> list[Variable]:
    with _plain(path, only_start=True) as start:
        rows, columns, entries, *_ = scipy.io.mminfo(start)
    return [Variable("matrix", (rows, columns), partial(_read, path, entries))]


def _read(path: Path, entries: int) -> Sparse:
    check_entries(entries, 16, path.stat().st_size)
    with _plain(path) as whole:
        if entries > whole.stat().st_size:
            raise InputError(f"it is too short for the {entries:,} entries that it claims")
        return scipy.io.mmread(whole)


@contextmanager
def _plain(path: Path, *, only_start: bool = False) -> Iterator[Path]:
    """A copy that SciPy reads safely. It goes by a file's suffix, and can crash on a Python stream, a last
    line without its end, or a zero byte."""
    with tempfile.TemporaryDirectory() as folder:
        with (
            _OPENERS.get(format_of(path), open)(path, "rb") as source,
            Path(folder, "P.mtx").open("wb") as copy,
        ):
            chunk = source.read(_CHUNK).removeprefix(codecs.BOM_UTF8)
            while chunk:
                if b"\0" in chunk:
                    raise InputError("it is not a Matrix Market text")
                copy.write(chunk)
                check_claim(copy.tell(), path.stat().st_size)
                chunk = b"" if only_start else source.read(_CHUNK)
            copy.write(b"\n")
        yield Path(folder, "P.mtx")
