"""How far each sample is trusted."""

import math
from typing import NamedTuple

import numpy as np

from grrd.model.sensor import Sensor

OUTLIER_MISMATCH = 0.03
"""The relative error that the test for outliers allows for."""

_OUTLIER_LIMIT, _DEAD_RATIO = 3.0, 6.0
# In units of the dark noise.
_BLACK_BELOW, _LIT_ABOVE = 3.0, 8.0
_NEVER = 1e30


class Trust(NamedTuple):
    """What a step allows for beyond the sensor's noise."""

    mismatch: float
    """The model's relative error. Early steps allow more, since their estimate is still far off."""
    saturated_weight: float = 1.0
    saturated_level: float = 1.0
    """A saturated sample is taken to be at least this many times full scale."""
    spots_outliers: bool = False
    """It takes an estimate that is nearly right."""
    dead_ratio: float = _DEAD_RATIO
    """A lower one also drops some sound samples, which only a long solve makes up for."""


class SampleModel(NamedTuple):
    """With `b` in counts above black, a sample's variance is `dark + shot * b + mismatch * b^2`."""

    black_level: float
    dark_variance: float
    shot_variance: float
    mismatch_variance: float
    zero_stands_for: float
    """What a raw 0 stands for, in counts above black: it holds all the noise that was clipped."""
    saturates_at: float
    """Raw values above this are saturated. They count only while the prediction is below their bound."""
    saturated_bound: float
    saturated_weight: float
    entry_variance: float
    """Of a faint entry of `P`, in the tiles' units. Every point of a sample's tile adds its share."""
    black_below: float
    lit_above: float
    dead_ratio: float
    """A sample is dead if both the prediction and its tile's other samples expect more of it than
    `lit_above + dead_ratio * max(b - black_below, 0)`."""
    outlier_limit: float
    """A residual beyond this many times its noise plus its tile's mean loses its weight. 0 spares all."""

    @classmethod
    def of(cls, sensor: Sensor, entry_error: float = 0.0, is_redundant: bool = False) -> "SampleModel":
        threshold, dark_noise = sensor.full_scale - 0.5, math.sqrt(sensor.dark_variance)
        return cls(
            black_level=float(sensor.black_level),
            dark_variance=sensor.dark_variance,
            shot_variance=1 / sensor.electrons_per_count,
            mismatch_variance=0.0,
            zero_stands_for=_mean_of_clipped(sensor) - sensor.black_level,
            saturates_at=threshold,
            saturated_bound=threshold - sensor.black_level,
            saturated_weight=1.0,
            entry_variance=entry_error**2,
            black_below=_BLACK_BELOW * dark_noise,
            lit_above=_LIT_ABOVE * dark_noise if is_redundant else _NEVER,
            dead_ratio=_DEAD_RATIO,
            outlier_limit=_OUTLIER_LIMIT if is_redundant else 0.0,
        )

    def with_trust(self, trust: Trust) -> "SampleModel":
        return self._replace(
            mismatch_variance=trust.mismatch**2,
            saturated_weight=trust.saturated_weight,
            saturated_bound=self.saturated_bound * trust.saturated_level,
            dead_ratio=trust.dead_ratio,
            outlier_limit=self.outlier_limit * trust.spots_outliers,
        )


def _mean_of_clipped(sensor: Sensor) -> float:
    """What a converter without a floor would give on average where this one gives 0, for a faint signal."""
    if sensor.read_noise < 0.01:
        return 0.0
    values = -np.arange(math.ceil(6 * sensor.read_noise) + 1)
    exponents = -0.5 * ((values - sensor.black_level) / sensor.read_noise - 0.5) ** 2
    return float(np.average(values, weights=np.exp(exponents - exponents.max())))
