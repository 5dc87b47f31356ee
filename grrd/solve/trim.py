"""The last touch to a picture, for heads that need one."""

import numpy as np

from grrd.arrays import Counts, Picture
from grrd.model.calibration import Calibration
from grrd.model.shutter import Shutter
from grrd.solve.conditions import IDEAL, Conditions
from grrd.solve.solver import Solution, Solver


class _Trimmed:
    def __init__(self, solver: Solver, factors: Picture) -> None:
        self.backend, self._solver, self._factors = solver.backend, solver, factors

    def solve(
        self,
        counts: Counts,
        shutter: Shutter,
        picture: Picture,
        *,
        follows: bool = False,
        conditions: Conditions = IDEAL,
    ) -> Solution:
        solution = self._solver.solve(counts, shutter, picture, follows=follows, conditions=conditions)
        picture *= self._factors
        return solution


def trimmed(solver: Solver, calibration: Calibration) -> Solver:
    """Undo the channels' gains, and black out the outside, where the prior paints what no fibre saw."""
    factors = np.tile(np.reciprocal(calibration.channel_gains, dtype=np.float32), (calibration.scene.area, 1))
    factors[calibration.outside_points] = 0
    return solver if (factors == 1).all() else _Trimmed(solver, factors.reshape(*calibration.scene.shape, 3))
