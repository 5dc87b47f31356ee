"""Keeps the C library from holding on to memory that grrd has freed. Without glibc, it does nothing."""

import ctypes

_M_ARENA_MAX = -8

_libc = ctypes.CDLL(None)


def use_one_arena() -> None:
    """Call it before any thread starts. In glibc, each reload's thread would leave 50 MB in its own arena."""
    if hasattr(_libc, "malloc_trim"):
        _libc.mallopt(_M_ARENA_MAX, 1)


def give_back_free_memory() -> None:
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)
