"""The iteration behind `live` and `best`, for any back end. docs/method.md gives the reasons.

With `A = S P`, weights `w` from the noise model, and `z = log(1 + x)`, each step is

    g = A' w (b - A x),   d = A' w A (x + 1)             one pass over P
    z = argmin  1/2 d (x + 1) (z - ahead - log(1 + g / d))^2 + prior(z)
    ahead = z + momentum (z - last z)
"""

import math
from enum import Enum, auto

import numpy as np

from grrd.arrays import Counts, Picture
from grrd.model.sensor import Cfa, Sensor
from grrd.model.shutter import Shutter
from grrd.solve.conditions import IDEAL, STRAY_GRID, Conditions
from grrd.solve.engine import Engine, Exposure
from grrd.solve.noise import SampleModel
from grrd.solve.schedule import Plan, Step
from grrd.solve.tiles import LANES, TileMatrix


class Effort(Enum):
    COLD = auto()
    WARM = auto()
    SETTLED = auto()
    RESTARTED = auto()


class FistaSolver:
    def __init__(self, engine: Engine, matrix: TileMatrix, sensor: Sensor, plan: Plan) -> None:
        self.backend = engine.backend
        self._engine, self._sensor, self._plan = engine, sensor, plan
        self._typical_total, self._lit_samples = matrix.typical_total, matrix.lit_samples
        self._model = SampleModel.of(sensor, matrix.entry_error, matrix.is_redundant)
        self._strip_rows = matrix.shape.strip_rows(sensor.size.height)
        self._stray = np.empty((math.prod(STRAY_GRID), 4), np.float32)
        self._last_shutter: Shutter | None = None
        self.effort = Effort.COLD
        """What the last frame took."""

    def solve(
        self,
        counts: Counts,
        shutter: Shutter,
        picture: Picture,
        *,
        follows: bool = False,
        conditions: Conditions = IDEAL,
    ) -> float:
        engine, plan, exposure = self._engine, self._plan, self._exposure(shutter, conditions)
        engine.load(self._sensor.as_counts(counts), exposure, self._model.saturates_at)
        if follows and plan.warm and shutter == self._last_shutter:
            self.effort, outcome = Effort.WARM, engine.perform(self._follow, picture)
            if outcome.unsettled_values > plan.cut * picture.size:
                self.effort, outcome = Effort.RESTARTED, engine.perform(self._restart, picture)
            elif outcome.unsettled_values > plan.most_unsettled * picture.size:
                self.effort, outcome = Effort.SETTLED, engine.perform(self._settle, picture)
        else:
            self.effort, outcome = Effort.COLD, engine.perform(self._start, picture)
        self._last_shutter = shutter
        if self._sensor.cfa is Cfa.MONO:
            picture[..., 0] = picture[..., 2] = picture[..., 1]  # They differ by rounding alone.
        return outcome.saturated_samples / self._lit_samples

    def _start(self) -> None:
        self._glimpse()
        self._restart()

    def _restart(self) -> None:
        self._engine.start_from_glimpse()
        self._take(self._plan.cold)

    def _follow(self) -> None:
        self._glimpse()
        self._engine.start_from_last(self._plan.carry)
        self._take(self._plan.warm)

    def _settle(self) -> None:
        self._take(self._plan.settling)

    def _glimpse(self) -> None:
        self._engine.glimpse(self._model.with_trust(self._plan.glimpse))

    def _take(self, steps: tuple[Step, ...]) -> None:
        for step in steps:
            self._engine.iterate(self._model.with_trust(step.trust), step)

    def _exposure(self, shutter: Shutter, conditions: Conditions) -> Exposure:
        rows, background = self._sensor.size.height, conditions.background
        per_second = math.sqrt(self._model.dark_variance) / shutter.longest(rows)
        strips = np.empty((len(self._strip_rows), 2, LANES), np.float32)
        strips[:, 0] = (conditions.exposures(shutter, rows) * per_second)[self._strip_rows]
        strips[:, 1] = np.tile(background.black, 4)
        stray = np.divide(background.stray.reshape(-1, 4), np.float32(per_second), out=self._stray)
        return Exposure(strips, stray, per_second / self._typical_total)
