"""What every camera offers."""

from typing import Protocol

from grrd.arrays import Counts
from grrd.model.frame import RawFrame


class Camera(Protocol):
    @property
    def description(self) -> str: ...

    def capture(self, counts: Counts) -> RawFrame:
        """Take the next frame into `counts`, which the caller owns and uses again."""
