"""The light that every pattern has in common: stray light, room light and dark current."""

import numpy as np

from grrd.arrays import Array, Floats
from grrd.model.sensor import Sensor
from grrd_tools.calibrate.source import Exposed

_BLOCK = 16
_ROWS_PER_BAND = 4 * _BLOCK


def background_flux(frames: list[Exposed], sensor: Sensor) -> Floats:
    """In counts a second, from frames of sparse patterns, in few of which any one site is lit."""
    flux = np.empty(sensor.frame_shape, np.float32)
    shortest = min(frame.seconds for frame in frames)
    for top in range(0, sensor.size.height, _ROWS_PER_BAND):
        rows, black = slice(top, top + _ROWS_PER_BAND), np.float32(sensor.black_level)
        stack = np.array(
            [(frame.counts[rows] - black) * np.float32(shortest / frame.seconds) for frame in frames]
        )
        middle = np.median(stack, axis=0)
        noise = np.sqrt(sensor.dark_variance + np.maximum(middle, 0) / sensor.electrons_per_count)
        # The median of whole counts is too coarse, so it only says which values to average.
        own = stack.mean(axis=0, where=stack <= middle + 3 * noise)
        flux[rows] = _smoothed(own, 4 * noise / np.sqrt(len(frames))) / shortest
    return flux.ravel()


def _smoothed(own: Array, tolerance: Array) -> Array:
    """A site takes its neighbourhood's mean, which has no noise, unless it stands out from that."""
    smooth = np.empty_like(own)
    for top in range(0, len(own), 2 * _BLOCK):
        for place in np.ndindex(2, 2):
            part = np.s_[top + place[0] : top + 2 * _BLOCK : 2, place[1] :: 2]
            if own[part].size:
                columns = np.minimum(own[part], np.median(own[part]) + 2 * tolerance[part]).mean(axis=0)
                starts = np.arange(0, len(columns), _BLOCK)
                widths = np.diff(starts, append=len(columns))
                smooth[part] = (np.add.reduceat(columns, starts).T / widths).T.repeat(widths, axis=0)
    return np.where(np.abs(own - smooth) > tolerance, own, smooth)
