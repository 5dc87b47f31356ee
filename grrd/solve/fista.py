"""The iteration behind `live` and `best`, for any back end. docs/method.md gives the reasons.

With `A = S P`, weights `w` from the noise model, and `z = log(1 + x)`, each step is

    g = A' w (b - A x - halo),   d = A' w A (x + 1)      one pass over P
    z = argmin  1/2 d (x + 1) (z - ahead - log(1 + g / d))^2 + prior(z)
    ahead = z + momentum (z - last z)

Between steps, the noise model's levels, the halo, the stray light and the scene's motion are fitted to the
residuals. That motion is part of `A`.
"""

import math
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from grrd.arrays import Array, Counts, Floats, Picture
from grrd.model.calibration import Calibration
from grrd.model.sensor import Cfa
from grrd.model.shutter import Shutter
from grrd.solve.background import BackgroundMeter
from grrd.solve.conditions import IDEAL, NO_BACKGROUND, STRAY_GRID, Conditions
from grrd.solve.engine import Engine, Exposure
from grrd.solve.finish import Finish
from grrd.solve.model_error import SURVEYED_TILES, ModelErrorMeter
from grrd.solve.motion.frost import Defroster
from grrd.solve.motion.model import cells_of
from grrd.solve.motion.tracker import Tracker
from grrd.solve.noise import SampleModel
from grrd.solve.schedule import Plan, Sampling, Step, Work
from grrd.solve.solver import Explanation, Solution, new_picture
from grrd.solve.tiles import LANES, WHOLE, Subset, TileMatrix


class Effort(Enum):
    COLD = auto()
    WARM = auto()
    SETTLED = auto()
    RESTARTED = auto()


class FistaSolver:
    def __init__(self, engine: Engine, matrix: TileMatrix, calibration: Calibration, plan: Plan) -> None:
        self.plan = plan = plan.sparing() if matrix.is_large else plan
        self.backend, self._engine = engine.backend, engine
        self._sensor = sensor = calibration.sensor
        self._typical_total, self._lit_samples = matrix.typical_total, matrix.lit_samples
        self._calibrated_model = SampleModel.of(sensor, matrix.entry_error, matrix.is_redundant)
        self._errors, self._background_meter = (
            ModelErrorMeter(matrix, calibration.halo, SURVEYED_TILES // plan.sampling.every),
            BackgroundMeter(matrix, calibration),
        )
        self._finish, self._curvature = Finish(calibration.scene), new_picture(calibration.scene)
        self._tracker = Tracker(matrix, sensor.size.height, calibration.scene, plan.tracking)
        self._defroster = Defroster(calibration.scene)
        self._frosted = np.zeros(cells_of(calibration.scene), np.float32)
        self._strip_rows = matrix.shape.strip_rows(sensor.size.height)
        self._stray = np.empty((math.prod(STRAY_GRID), 4), np.float32)
        self._background = NO_BACKGROUND
        self._last_unit = self._last_mismatch = 0.0
        self._parts, self._turn, self._spread_subset = matrix.parts, 0, WHOLE
        self._every = min(plan.sampling.every, matrix.parts // 2)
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
    ) -> Solution:
        is_stream, follows = follows, follows and bool(self.plan.warm) and self._last_unit > 0
        self._load(self._sensor.as_counts(counts), shutter, conditions)
        if follows:
            self._expose()
        else:
            self._forget()
        self._engine.move(self._tracker.begin(shutter, follows=follows, is_stream=is_stream))
        shifts = self._backproject(follows, conditions.frames)
        if not follows:
            self.effort = Effort.COLD
            self._start(self.plan.cold, Sampling())
        else:
            self.effort = self._follow(shifts, self._last_unit / self._exposure.unit, picture.size)
        self._last_unit = self._exposure.unit
        explanation = self._finished(picture)
        saturated = self._engine.outcome().saturated_samples * self._every / self._lit_samples
        return Solution(min(saturated, 1.0), explanation)

    def _load(self, counts: Counts, shutter: Shutter, conditions: Conditions) -> None:
        rows = self._sensor.size.height
        self._counts, self._white = counts, conditions.white or self._sensor.white
        self._model = self._calibrated_model.with_white(self._white)
        self._exposures = conditions.exposures(shutter, rows)
        self._per_second = math.sqrt(self._model.dark_variance) / shutter.longest(rows)
        self._engine.load(counts, self._model.saturates_at, self._every)
        self._errors.load(counts)

    def _forget(self) -> None:
        self._errors.forget(self.plan.blind_levels if self._errors.is_blind else self.plan.levels)
        self._measure_background(None)

    def _backproject(self, follows: bool, frames: int) -> Floats:
        """Make the rough picture, and give how far each cell has come since the last one."""
        engine, tracker = self._engine, self._tracker
        subset = self._subset(-1, self._sampling.backprojection if follows else 1)
        self._turn = 0
        shifts = tracker.shift(
            engine.backproject(self._model.with_trust(self.plan.backprojection), subset), frames
        )
        self._move()
        return shifts

    def _start(self, steps: tuple[Step, ...], sampling: Sampling) -> None:
        self._engine.start_from_backprojection()
        self._take(steps, sampling)

    def _follow(self, shifts: Floats, stretch: float, values: int) -> Effort:
        engine, plan = self._engine, self.plan
        carry = plan.carry._replace(stretch=stretch)
        engine.start_from_last(shifts, self._tracker.doubt(self._frosted), carry)
        self._spread(self._sampling)
        if self._mismatch() >= plan.allowed_mismatch(self._motion.speed, self._last_mismatch):
            return self._restart()
        self._take(plan.warm, self._sampling)
        if (unsettled := engine.outcome().unsettled_values / values) > plan.cut:
            return self._restart()
        settling = plan.settling_for(unsettled, is_moving=self._is_moving(plan.sampling))
        self._take(settling, self._sampling)
        return Effort.SETTLED if settling else Effort.WARM

    def _mismatch(self) -> float:
        start = self._errors.predict(self._engine, roughly=True)
        return self._errors.mismatch(start, self._exposure, self._model)

    def _restart(self) -> Effort:
        self._tracker.cut()
        # Beyond a few steps, more pay only where the model is exact.
        if self._errors.levels.are_negligible:
            self._forget()
            self._start(self.plan.cold, Sampling())
        else:
            count = self.plan.sampling.restart
            self._start(self.plan.restart, Sampling(still=count, moving=count))
        return Effort.RESTARTED

    def _take(self, steps: tuple[Step, ...], sampling: Sampling) -> None:
        engine, errors = self._engine, self._errors
        for step in steps:
            self._move()
            count = sampling.moving if self._is_moving(sampling) else sampling.still
            step = step.over(self._subset(self._turn, count)).hastened(self._motion.haste)
            self._turn += 1
            if Work.SPREAD in step.work:
                self._spread(sampling)
            if self._spread_subset != WHOLE:
                step = replace(step, pull=None)  # It needs each tile's own flux.
            if Work.REFIT in step.work and not errors.is_blind:
                errors.refit(errors.predict(engine), self._exposure, self._model)
            if Work.BACKGROUND in step.work:
                self._measure_background(self._halo_at(*self._background_meter.places))
            engine.iterate(self._model.with_trust(step.trust, errors.levels), errors.halo, step)
            if step.steering and not self._motion.is_still:
                self._evidence = engine.evidence()
                self._tracker.refine(self._evidence, self._motion, step.steering)

    @property
    def _sampling(self) -> Sampling:
        """The samples of a fibre share the model's errors. Where those outweigh the noise, some will do."""
        return Sampling() if self._errors.levels.are_negligible else self.plan.sampling

    def _is_moving(self, sampling: Sampling) -> bool:
        return self._motion.speed >= sampling.moving_speed

    def _subset(self, turn: int, count: int) -> Subset:
        count = min(count * self._every, self._parts)
        return Subset(turn % (count // self._every), count)

    def _spread(self, sampling: Sampling) -> None:
        self._spread_subset = self._subset(0, sampling.spread if self._is_moving(sampling) else 1)
        self._engine.spread(self._spread_subset)

    def _move(self) -> None:
        self._motion = self._tracker.motion()
        self._engine.move(self._motion)

    def _finished(self, picture: Picture) -> Explanation:
        """The last step's residuals tell how far to soften the picture, and what the next frame inherits."""
        engine, errors, finish, unit = self._engine, self._errors, self._finish, self._exposure.unit
        prediction = errors.predict(engine)
        errors.refit(prediction, self._exposure, self._model)
        prediction = prediction.rough()  # The whole one need not stay in memory.
        if self.plan.warm:
            self._last_mismatch = errors.mismatch(prediction, self._exposure, self._model)
        engine.read(finish.logs, self._curvature)
        frost = self._frosted
        if not self._motion.is_still:
            white = self._model.saturated_bound / math.sqrt(self._model.dark_variance)
            frost = self._tracker.frost(self._evidence, self._motion, white)
            frost, self._frosted = self._defroster.apply(finish.logs, frost)
        finish.apply(unit, self.plan.softening, errors.levels.detail, self._motion.haste, picture)
        if self._sensor.cfa is Cfa.MONO:
            picture[..., 0] = picture[..., 2] = picture[..., 1]  # They differ by rounding alone.
        fitted = self._curvature, unit, errors.levels, self._background, errors.halo
        return Explanation(*fitted, self._halo_at, engine.predict, self._motion, frost)

    def _halo_at(self, rows: Array, columns: Array) -> Floats:
        shares = self._errors.halo * np.float32(self._per_second)
        return np.einsum("tsp,s->tp", self._engine.blurred_at(rows, columns), shares)  # type: ignore[no-any-return]

    def _measure_background(self, halo: Floats | None) -> None:
        self._background = self._background_meter.measure(self._counts, self._exposures, self._white, halo)
        self._expose()

    def _expose(self) -> None:
        strips = np.empty((len(self._strip_rows), 2, LANES), np.float32)
        strips[:, 0] = (self._exposures * self._per_second)[self._strip_rows]
        strips[:, 1] = np.tile(self._background.black, 4)
        np.divide(self._background.stray.reshape(-1, 4), np.float32(self._per_second), out=self._stray)
        self._exposure = Exposure(strips, self._stray, self._per_second / self._typical_total)
        self._engine.expose(self._exposure)
