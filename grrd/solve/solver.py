"""What every solver offers."""

from typing import Protocol

import numpy as np

from grrd.arrays import Counts, Picture
from grrd.model.shutter import Shutter
from grrd.model.size import Size
from grrd.solve.conditions import IDEAL, Conditions


class Solver(Protocol):
    @property
    def backend(self) -> str: ...

    def solve(
        self,
        counts: Counts,
        shutter: Shutter,
        picture: Picture,
        *,
        follows: bool = False,
        conditions: Conditions = IDEAL,
    ) -> float:
        """Write the frame's radiance to `picture`, and give the share of its lit samples that saturated.

        `follows` allows a start from the frame before. Without it, the result depends on this frame alone.
        """


def new_picture(scene: Size) -> Picture:
    return np.zeros((*scene.shape, 3), np.float32)
