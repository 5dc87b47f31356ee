"""Whether the rows were exposed as the shutter says. Behind a shuffle, all rows see the same mix of light."""

import numpy as np

from grrd.adapt.assessment import Fault
from grrd.adapt.probe import MEASURED, Readings
from grrd.arrays import Array
from grrd.model.sensor import Sensor

_END_SHARE = 5
"""The first and the last fifth of the tiles are compared."""
_TOO_BRIGHT = 1.8
_REVERSED = 1.3
# In units of the dark noise. Without dark sites to measure it by, the black level may be off by more.
_LEAST_LIGHT, _LEAST_LIGHT_IF_BLIND = 0.15, 4.0


def ramp_fault(
    readings: Readings,
    exposures: Array,
    sensor: Sensor,
    white: int,
    before: Fault | None,
    *,
    knows_black: bool,
) -> Fault | None:
    """Scaled to the first rows' exposures, the last rows should look like them, if both clip alike.

    A camera's mode lasts, so a frame that is too dark to tell leaves the verdict from `before`.
    """
    count = len(readings.rows) // _END_SHARE  # The tiles come in the order of their rows.
    if count < 16:
        return None
    first, last = readings.values[:count, MEASURED], readings.values[-count:, MEASURED]
    ratios = (exposures[readings.rows[:count, 0]] / exposures[readings.rows[-count:, 0]]).astype(np.float32)
    ceiling = np.float32(0.9 * (white - sensor.black_level))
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
