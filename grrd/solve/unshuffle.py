"""A raw frame put back in the scene's order, with no solving."""

import numpy as np

from grrd.arrays import Counts, Picture
from grrd.model.calibration import Calibration

_ROWS_PER_BAND = 64


def unshuffle(calibration: Calibration, counts: Counts) -> Picture:
    """Each point as its own rows exposed it: `P' b / P' 1` by colour, with `b` as a share of white."""
    sensor = calibration.sensor
    sums = np.zeros((calibration.scene.area, 6))
    for top in range(0, sensor.size.height, _ROWS_PER_BAND):
        band = np.atleast_3d(counts[top : top + _ROWS_PER_BAND]).astype(np.float32)
        reads = np.ones((*band.shape[:2], 3), np.float32)
        if sensor.cfa.is_bayer:
            for place, channel in enumerate(sensor.cfa.quad_channels):
                reads[place // 2 :: 2, place % 2 :: 2] = np.eye(3)[channel]
        shares = (band - sensor.black_level) / sensor.span
        samples = np.concatenate([shares * reads, reads], axis=2).reshape(-1, 6)
        sums += calibration.valid_rows(top, top + len(band)).T @ samples
    view = np.divide(sums[:, :3], sums[:, 3:], out=np.zeros((len(sums), 3)), where=sums[:, 3:] > 0)
    return np.clip(view, 0, 1).astype(np.float32).reshape(*calibration.scene.shape, 3)
