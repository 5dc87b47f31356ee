"""The white level that raw values show: a sensor may clip below its largest value, and bend before that."""

import numpy as np

from grrd.arrays import Array, Counts
from grrd.model.sensor import Sensor
from grrd.model.shutter import Shutter
from grrd.solve.tiles import TileMatrix

_EVEN_RAMP = 0.3
"""A ramp counts as starting from 0 if its first row gets less than this share of the last one's exposure."""
_MEMORY = 100
"""Frames. A dim one shows no pile, and its few saturated samples are still not to be believed."""
_FEW = 8


class WhiteMeter:
    """It reads the lit samples of so many tiles."""

    def __init__(self, matrix: TileMatrix, sensor: Sensor, tile_count: int) -> None:
        self._sensor, self._is_shuffled, tiles = sensor, matrix.is_shuffled, matrix.tiles
        chosen = np.random.default_rng(0).permutation(len(tiles.gains))[:tile_count]
        samples = tiles.first_samples[chosen, None] + matrix.shape.sample_offsets
        self.samples = np.sort(samples[(tiles.totals[chosen] > 0) & matrix.shape.used])
        """Their places in a flat frame."""
        self._top = self._white = sensor.white
        self._frames_left = 0

    def measure(self, counts: Counts, shutter: Shutter, *, follows: bool = False) -> int:
        """The lowest raw value that is to count as saturated."""
        sensor = self._sensor
        histogram = _histogram(counts.reshape(-1).take(self.samples), sensor)
        self._frames_left = max(self._frames_left - 1, 0) if follows else 0
        if not self._frames_left or histogram[self._top + 1 :].sum() >= _FEW:
            self._top = self._white = sensor.white

        white = clip = _pile(histogram, sensor)
        top = clip or int(np.searchsorted(histogram.cumsum(), max(len(self.samples) - _FEW, 0), "right"))
        is_even = self._is_shuffled and shutter.t0 < _EVEN_RAMP * shutter.longest(sensor.size.height)
        if is_even and top > sensor.black_level + sensor.span / 2:
            white = _knee(histogram, top, sensor) or clip
        if white is not None and white <= self._white:
            self._top, self._white, self._frames_left = top, white, _MEMORY
        return self._white


_LEAST_PILE = 8
_PILE_OVER_NEIGHBOURS, _PILE_OVER_HIGHER = 6.0, 4.0
_NEIGHBOURS = 4
_LOWEST, _LOWEST_IF_NOISELESS = 0.5, 0.9
"""As shares of the way from black to the stated white."""
_WINDOWS, _FIRST_WINDOW, _WINDOWS_COMPARED = 32, 12, 4
_RISE, _SIGNIFICANT = 1.25, 4.0


def clip_level(values: Array, sensor: Sensor) -> int | None:
    """The value at which samples pile up, with hardly any above it. Noise would spread any real light."""
    return _pile(_histogram(values, sensor), sensor)


def _histogram(values: Array, sensor: Sensor) -> Array:
    return np.bincount(np.minimum(values, sensor.white), minlength=sensor.white + 1)


def _pile(histogram: Array, sensor: Sensor) -> int | None:
    is_noisy = sensor.read_noise**2 + _LOWEST * sensor.span / sensor.electrons_per_count > 0.25
    lowest = int(sensor.black_level + (_LOWEST if is_noisy else _LOWEST_IF_NOISELESS) * sensor.span)
    level = lowest + int(histogram[lowest:].argmax())
    # With its lowest bits unused, a sensor fills only every so many values.
    below = histogram[max(level - (_NEIGHBOURS << (sensor.bits - 8)), 0) : level].max(initial=0)
    least = max(_LEAST_PILE, _PILE_OVER_NEIGHBOURS * below, _PILE_OVER_HIGHER * histogram[level + 1 :].sum())
    return level if histogram[level] >= least else None


def _knee(histogram: Array, top: int, sensor: Sensor) -> int | None:
    """Where the response starts to bend below `top`, for samples whose exposures are spread evenly from 0.

    Then a linear sensor's histogram can only fall, whatever the scene. A knee makes it rise again.
    """
    width = int(top - sensor.black_level) // _WINDOWS
    if width < 2:
        return None
    windows = histogram[top - _WINDOWS * width : top].reshape(_WINDOWS, width).sum(axis=1)
    means = np.convolve(windows, np.full(_WINDOWS_COMPARED, 1 / _WINDOWS_COMPARED))[:_WINDOWS]
    lowest = np.minimum.accumulate(means[_FIRST_WINDOW:-1])
    later = windows[_FIRST_WINDOW + 1 :]
    has_risen = later > _RISE * lowest + _SIGNIFICANT * np.sqrt(later + lowest)
    # A knee lasts up to the top. Sites that are stuck at one value make a rise that does not.
    if not has_risen[-2:].any():
        return None
    last = len(has_risen) - 1 - int(not has_risen[-1])
    risen = len(has_risen) - 1 - int(np.flatnonzero(~has_risen[:last]).max(initial=-1))
    # The bend is well under way where it first shows.
    return max(top - 3 * risen * width, int(top - 0.4 * (top - sensor.black_level)))
