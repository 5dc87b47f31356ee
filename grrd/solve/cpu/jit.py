"""How kernels are compiled."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np

from grrd.arrays import Array

Kernel = Callable[..., Any]
Helper = TypeVar("Helper", bound=Kernel)

log = logging.getLogger(__name__)


def kernel(function: Kernel) -> Kernel:
    """Compile on first use, keep the result on disk, and run without the GIL."""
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
def _warn_of_no_cache() -> None:
    log.warning(
        "No folder for compiled kernels is writable, so every start compiles them. Set NUMBA_CACHE_DIR."
    )
