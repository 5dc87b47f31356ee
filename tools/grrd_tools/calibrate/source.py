"""Where a calibration's photographs come from."""

from typing import NamedTuple, Protocol

from grrd.arrays import Counts


class Exposed(NamedTuple):
    """A frame whose rows all had this exposure."""

    seconds: float
    counts: Counts


class Source(Protocol):
    def darks(self) -> list[Exposed]: ...

    def bracket(self, index: int) -> list[Exposed]:
        """The frames of a pattern, from the shortest exposure to the longest."""

    def stamp(self, index: int | None) -> str:
        """It changes when the frames of that pattern, or with None the dark ones, are replaced."""
