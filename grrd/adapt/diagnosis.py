"""From an inspected frame to its assessment: what is wrong with the head, if anything."""

from dataclasses import replace

import numpy as np

from grrd.adapt.assessment import Assessment, Fault
from grrd.adapt.drift.evidence import HARMFUL_DRIFT, DriftEvidence
from grrd.adapt.drift.registration import Registration
from grrd.adapt.inspection import Inspection
from grrd.adapt.residuals import MEASURED
from grrd.arrays import Array
from grrd.model.drift import Drift
from grrd.model.sensor import Cfa, Sensor
from grrd.solve.tiles import TileMatrix

_LARGE_DRIFT = 0.15
_MOSTLY_SATURATED = 0.9
_WILDEST_BLACK = 0.25
"""As a share of full scale."""
_TYPICAL_ERRORS = {Fault.OTHER_HEAD: 0.35, Fault.NO_RAMP: 0.2, Fault.REVERSED_RAMP: 0.15}
"""The estimate rests on the model, so it says nothing where that is another head's or another shutter's."""
_LEAST_ERROR_IF_OVEREXPOSED = 0.2

_END_SHARE = 5
"""The first and the last fifth of the tiles are compared."""
_TOO_BRIGHT = 1.8
_REVERSED = 1.3
# In units of the dark noise. Without dark sites to measure it by, the black level may be off by more.
_LEAST_LIGHT, _LEAST_LIGHT_IF_BLIND = 0.15, 4.0


class Diagnostician:
    def __init__(self, matrix: TileMatrix, sensor: Sensor, drift: Drift, coarseness: int) -> None:
        self._matrix, self._sensor, self._drift, self._coarseness = matrix, sensor, drift, coarseness
        self.sees_drift = matrix.is_redundant and sensor.cfa is not Cfa.RGB
        self._registration = Registration(matrix, sensor)
        self._ramp_fault: Fault | None = None

    @property
    def is_wary(self) -> bool:
        """Whether the next frame of a stream needs a close look."""
        return self._ramp_fault is not None

    def assess(
        self, inspection: Inspection, error: float, flicker: float | None, *, follows: bool
    ) -> Assessment:
        solved, explanation = inspection.solved, inspection.solved.explanation
        longest, background = solved.shutter.longest(self._sensor.size.height), explanation.background
        self._ramp_fault = self._ramp_fault if follows else None
        sound = Assessment(
            saturated=solved.saturated,
            misfit=inspection.fit.misfit,
            error=error,
            instant=explanation.motion.instant * longest,
            motion=explanation.motion.speed * self._coarseness,
            black=float(background.black.mean()),
            white=solved.white,
            stray=float(background.stray[::8, ::8].mean()) * longest,
            halo=float(explanation.halo.sum()),
            drift=self._drift,
            flicker=flicker,
        )
        if solved.saturated > _MOSTLY_SATURATED:
            return _with_fault(sound, Fault.OVEREXPOSED)
        if self._matrix.is_shuffled:
            self._ramp_fault = _ramp_fault(inspection, self._sensor, self._ramp_fault)
        return _with_fault(sound, self._ramp_fault) if self._ramp_fault else self._by_fit(sound, inspection)

    def _by_fit(self, sound: Assessment, inspection: Inspection) -> Assessment:
        solved, fit = inspection.solved, inspection.fit
        is_poor = fit.is_poor and self._matrix.is_redundant
        is_poor |= abs(sound.black) > _WILDEST_BLACK * self._sensor.full_scale
        if not self.sees_drift:
            return _with_fault(sound, Fault.MISFIT) if is_poor else sound
        if is_poor:
            if (offset := self._registration.find(solved.counts)) is None:
                return _with_fault(sound, Fault.OTHER_HEAD)
            if offset.reach > _LARGE_DRIFT:
                return replace(_with_fault(sound, Fault.DRIFT), offset=offset)
        evidence = DriftEvidence.of(inspection.residuals, solved.explanation) if fit.is_certain else None
        if evidence and evidence.beyond(HARMFUL_DRIFT):
            return replace(_with_fault(sound, Fault.DRIFT), evidence=evidence)
        return _with_fault(sound, Fault.MISFIT) if is_poor else replace(sound, evidence=evidence)


def _with_fault(sound: Assessment, fault: Fault) -> Assessment:
    """Any fault can look like flicker, so none is reported beside one."""
    error = max(sound.error, _LEAST_ERROR_IF_OVEREXPOSED * (fault is Fault.OVEREXPOSED))
    return replace(sound, fault=fault, flicker=None, error=_TYPICAL_ERRORS.get(fault, error))


def _ramp_fault(inspection: Inspection, sensor: Sensor, before: Fault | None) -> Fault | None:
    """Whether the rows were exposed as the shutter says. Behind a shuffle, all see the same mix of light.

    So the last rows, scaled to the first rows' exposures, should look like them if both clip alike. A
    camera's mode lasts, so a frame that is too dark to tell leaves the verdict from `before`.
    """
    residuals, solved = inspection.residuals, inspection.solved
    exposures, knows_black = (
        solved.shutter.exposures(sensor.size.height),
        solved.explanation.background.is_measured,
    )
    count = len(residuals.rows) // _END_SHARE  # The tiles come in the order of their rows.
    if count < 16:
        return None
    first, last = residuals.values[:count, MEASURED], residuals.values[-count:, MEASURED]
    ratios = (exposures[residuals.rows[:count, 0]] / exposures[residuals.rows[-count:, 0]]).astype(np.float32)
    ceiling = np.float32(0.9 * (solved.white - sensor.black_level))
    seen = np.minimum(first, ceiling * ratios[:, None]).mean(axis=1)
    expected = np.minimum(last, ceiling).mean(axis=1) * ratios
    excess = seen - _TOO_BRIGHT * expected
    least = (_LEAST_LIGHT if knows_black else _LEAST_LIGHT_IF_BLIND) * sensor.dark_variance**0.5
    if seen.mean() < least or not _is_positive(excess, 5.0):
        return None if _is_positive(-excess, 3.0) else before
    lead = first.mean(axis=1) - _REVERSED * last.mean(axis=1)
    return Fault.REVERSED_RAMP if _is_positive(lead, 3.0) else Fault.NO_RAMP


def _is_positive(values: Array, sigmas: float) -> bool:
    return bool(values.mean() > sigmas * values.std() / len(values) ** 0.5)
