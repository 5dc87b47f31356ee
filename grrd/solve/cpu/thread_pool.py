"""Threads that share a kernel's work.

Numba's own pool either spins while it waits, which starves capture and publishing on two cores,
or cannot serve two solvers at once.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

# Each thread has sums of its own, and beyond this many they cost more to add up than they save.
MAX_THREADS = 8

Item = TypeVar("Item")
Result = TypeVar("Result")


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, MAX_THREADS)


class ThreadPool:
    def __init__(self, size: int) -> None:
        self.size = size
        self._helpers = ThreadPoolExecutor(max(size - 1, 1), "grrd-kernel")

    def run(self, work: Callable[[int], Result]) -> list[Result]:
        """`work(thread)` for every thread at once. The caller's thread is thread 0."""
        futures = [self._helpers.submit(work, thread) for thread in range(1, self.size)]
        try:
            first = work(0)
        finally:
            wait(futures)
        return [first, *(future.result() for future in futures)]

    def map(self, work: Callable[[int, Item], Result], items: Sequence[Item]) -> list[Result]:
        """`work(thread, item)` for every item, dealt out in turn. The results keep the items' order."""
        dealt = self.run(lambda thread: [work(thread, item) for item in items[thread :: self.size]])
        return [dealt[index % self.size][index // self.size] for index in range(len(items))]

    def split(self, count: int, kernel: Callable[..., Result], *arguments: object) -> list[Result]:
        """`kernel(first, stop, *arguments)` on equal shares of `range(count)`."""
        return self.run(lambda thread: kernel(*self.share(count, thread), *arguments))

    def share(self, count: int, thread: int) -> tuple[int, int]:
        """Its first number, and the one after its last."""
        return count * thread // self.size, count * (thread + 1) // self.size
