"""The white level of each frame, where the calibration's is too high or unknown."""

import numpy as np

from grrd.arrays import Counts
from grrd.model.sensor import Sensor
from grrd.model.shutter import Shutter
from grrd.model.white import clip_level, knee_level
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
        sensor, values = self._sensor, counts.reshape(-1)[self.samples]
        self._frames_left = max(self._frames_left - 1, 0) if follows else 0
        if not self._frames_left or np.count_nonzero(np.minimum(values, sensor.white) > self._top) >= _FEW:
            self._top = self._white = sensor.white

        white = clip = clip_level(values, sensor)
        top = clip or min(
            int(np.partition(values, -min(_FEW, len(values)))[-min(_FEW, len(values))]), sensor.white
        )
        is_even = self._is_shuffled and shutter.t0 < _EVEN_RAMP * shutter.longest(sensor.size.height)
        if is_even and top > sensor.black_level + sensor.span / 2:
            white = knee_level(values, top, sensor) or clip
        if white is not None and white <= self._white:
            self._top, self._white, self._frames_left = top, white, _MEMORY
        return self._white
