"""How frames pass between threads without a queue that could grow, or a buffer made for each."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Closed(Exception):
    """The daemon is stopping."""


class Slot(Generic[Item]):
    """Holds one item. A newer one takes its place, unless its giver chooses to wait."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._item: Item | None = None
        self._closed = False

    def put(self, item: Item, *, wait: bool) -> Item | None:
        """Give back the item that was pushed out, if any."""
        with self._changed:
            self._wait_until(lambda: not wait or self._item is None)
            displaced, self._item = self._item, item
            self._changed.notify_all()
            return displaced

    def take(self) -> Item:
        with self._changed:
            while (item := self.poll()) is None:
                self._wait_until(lambda: self._item is not None)
            return item

    def poll(self) -> Item | None:
        with self._changed:
            item, self._item = self._item, None
            self._changed.notify_all()
            return item

    def close(self) -> None:
        with self._changed:
            self._closed, self._item = True, None
            self._changed.notify_all()

    def _wait_until(self, ready: Callable[[], bool]) -> None:
        self._changed.wait_for(lambda: self._closed or ready())
        if self._closed:
            raise Closed


class Pool(Generic[Item]):
    """Buffers for one thread to take and any to give back. It grows to the most that are ever out."""

    def __init__(self, make: Callable[[], Item]) -> None:
        self._make = make
        self._free: deque[Item] = deque()

    def take(self) -> Item:
        return self._free.pop() if self._free else self._make()

    def give_back(self, item: Item) -> None:
        self._free.append(item)
