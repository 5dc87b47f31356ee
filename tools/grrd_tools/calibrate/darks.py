"""What dark frames tell: the black level, the read noise, and the hot sites."""

import numpy as np
from scipy import optimize, special

from grrd.arrays import Array
from grrd.errors import InputError
from grrd.model.sensor import Sensor
from grrd_tools.calibrate.source import Exposed

_MOST_SAMPLES = 1 << 21
_LEAST_NOISE = 0.05
_CLEAR_EVIDENCE = 10.0
"""As a log of likelihoods."""


def black_level_and_read_noise(darks: list[Exposed], sensor: Sensor) -> tuple[float, float]:
    """The most likely Gaussian before rounding and the clip at 0, at the shortest exposure."""
    shortest = min(dark.seconds for dark in darks)
    frames = [dark.counts.ravel() for dark in darks if dark.seconds == shortest]
    values = np.concatenate(
        [frame[:: 1 + 2 * (len(frames) * frame.size // _MOST_SAMPLES)] for frame in frames]
    )
    middle, upper = np.percentile(values, [50, 90])
    if middle > sensor.full_scale / 2:
        raise InputError("the dark frames are not dark; black the display and the room")
    levels, counts = np.unique(values[values <= middle + 4 * (upper - middle) + 2], return_counts=True)
    if len(levels) == 1:
        return float(levels[0]), 0.0

    def cost(guess: Array) -> float:
        above = special.ndtr((levels + 0.5 - guess[0]) / guess[1])
        below = np.where(levels > 0, special.ndtr((levels - 0.5 - guess[0]) / guess[1]), 0)
        return float(-np.average(np.log(above - below + 1e-6), weights=counts))  # Allows for warm sites.

    start, bounds = [middle + 0.01, max(upper - middle, 0.4)], [(0, None), (_LEAST_NOISE, None)]
    black_level, noise = optimize.minimize(cost, start, method="Nelder-Mead", bounds=bounds).x
    # Where most noise is clipped at 0, many pairs fit alike. Offsets are usually whole, so that one wins.
    whole = int(middle)
    alike = optimize.minimize_scalar(
        lambda sigma: cost(np.array([whole, sigma])), bounds=(_LEAST_NOISE, 4 * noise + 1)
    )
    if counts.sum() * (alike.fun - cost(np.array([black_level, noise]))) < _CLEAR_EVIDENCE:
        black_level, noise = whole, alike.x
    return round(float(black_level), 3), round(float(noise), 3)


def hot_samples(darks: list[Exposed], sensor: Sensor) -> Array:
    """Those far above all others at the longest exposure. Room light lifts many, and makes none hot."""
    longest = max(dark.seconds for dark in darks)
    frames = [dark.counts.ravel() for dark in darks if dark.seconds == longest]
    mean = sum(frame.astype(np.float32) for frame in frames) / np.float32(len(frames))
    middle, upper = np.percentile(mean, [50, 97])
    margin = max(6 * np.hypot(sensor.read_noise, 0.3) / np.sqrt(len(frames)), 4 * (upper - middle), 2)
    return np.flatnonzero(mean > middle + margin)
