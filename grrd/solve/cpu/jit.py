"""How kernels are compiled."""

import inspect
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import xxhash

from grrd.arrays import Array

Kernel = Callable[..., Any]
Helper = TypeVar("Helper", bound=Kernel)

log = logging.getLogger(__name__)


def kernel(function: Kernel) -> Kernel:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    # Numba's cache watches only the kernel's own file, and not the helpers and constants that it takes in.
    function.__qualname__ += f"_{_digest(Path(inspect.getfile(function)).parent)}"
    try:
        compiled: Kernel = numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        _warn_of_no_cache()
        compiled = numba.njit(function, nogil=True, error_model="numpy")
    return compiled


def inline(function: Helper) -> Helper:
    """A helper for kernels, so that vectors stay in registers across the call."""
    compiled: Helper = numba.njit(function, forceinline=True, error_model="numpy", no_cpython_wrapper=True)
    return compiled


@inline
def at(array: Array, index: int | np.uint64) -> Any:
    """An element of an integer array. The unsigned index spares Numba's test for negative ones."""
    return np.int64(array[np.uint64(index)])


@cache
def _digest(folder: Path) -> str:
    sources = sorted({*folder.glob("*.py"), *Path(__file__).parents[1].rglob("*.py")})
    return xxhash.xxh32_hexdigest(b"".join(path.read_bytes() for path in sources))


@cache
def _warn_of_no_cache() -> None:
    log.warning(
        "No folder for compiled kernels is writable, so every start compiles them. Set NUMBA_CACHE_DIR."
    )
