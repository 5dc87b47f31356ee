"""All that a back end must offer to `live` and `best`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from grrd.arrays import Counts, Floats, Picture
from grrd.solve.motion import Carry
from grrd.solve.noise import SampleModel
from grrd.solve.schedule import Step

Numbers = TypeVar("Numbers", bound=tuple[Any, ...])


class Exposure(NamedTuple):
    """A frame's conditions in the solver's units, where `x = 1` is the faintest light that it can tell."""

    strips: Floats
    """(strips, 2, 16): for each row of tiles, its lanes' exposures, and then their added black level."""
    stray: Floats
    """(cells, 4): the stray light's flux."""
    unit: float
    """The radiance of `x = 1`."""


class Outcome(NamedTuple):
    saturated_samples: int
    unsettled_values: int
    """After the last step."""


class Engine(Protocol):
    """It holds a frame, the estimate `z = log(1 + x)`, and the point `ahead` where the next step begins."""

    @property
    def backend(self) -> str: ...

    def load(self, counts: Counts, exposure: Exposure, saturates_at: float) -> None:
        """Take a frame that has passed `Sensor.as_counts`."""

    def perform(self, routine: Callable[[], None], picture: Picture) -> Outcome:
        """Run a routine of the operations below, and write the estimate's radiance to `picture`.

        A routine makes the same calls every time, so an engine may record it once and replay it.
        """

    def glimpse(self, model: SampleModel) -> None:
        """Make a rough picture of the frame, `A' w b / A' w A 1`, and keep the one before."""

    def start_from_glimpse(self) -> None: ...

    def start_from_last(self, carry: Carry) -> None:
        """Start from the estimate, moved and changed as the last two glimpses tell."""

    def iterate(self, model: SampleModel, step: Step) -> None:
        """One pass over `P`, the prior's step, and the momentum."""


def in_float32(numbers: Numbers) -> Numbers:
    """A named tuple as kernels take it."""
    return type(numbers)(*np.array(numbers, np.float32))
