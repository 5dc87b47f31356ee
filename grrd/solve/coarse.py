"""The coarse grid of the preset `fast`: each square of four points is solved as one, and then enlarged."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from grrd.arrays import Array, Floats, Picture, Sparse
from grrd.model.calibration import Calibration
from grrd.model.size import Size
from grrd.solve.cpu.jit import kernel
from grrd.solve.cpu.simd import LANES, at_most, load, store
from grrd.solve.finish import radiance

COARSENESS = 2
_LARGEST_LOG = 80.0
_TAPS = -0.045, 0.225, 0.945, -0.125
"""For the second half of a point, from the two points after it to the one before. They sharpen a little,
since a point's value is the mean over it."""


def coarse_size(scene: Size) -> Size:
    return Size(-(-scene.width // COARSENESS), -(-scene.height // COARSENESS))


def coarsened(calibration: Calibration) -> Calibration:
    """What lies outside the bundle is left to `Enlarger`, which knows it point by point."""
    scene = coarse_size(calibration.scene)
    return replace(
        calibration,
        scene=scene,
        matrix=_CoarseMatrix(calibration, scene),
        outside_points=np.empty(0, np.int32),
    )


class _CoarseMatrix:
    """A row may name a point several times. SciPy and the tiles both add such entries up."""

    def __init__(self, calibration: Calibration, scene: Size) -> None:
        self._source = calibration.matrix
        self.shape, self.entries = (self._source.shape[0], scene.area), self._source.entries
        rows, columns = np.indices(calibration.scene.shape, np.int32).reshape(2, -1) // COARSENESS
        self._points: Array = rows * scene.width + columns

    def rows(self, start: int, stop: int) -> Sparse:
        band = self._source.rows(start, stop)
        parts = band.data, self._points.take(band.indices), band.indptr
        return sparse.csr_array(parts, shape=(stop - start, self.shape[1]))


class Enlarger:
    """It interpolates logarithms, so that a highlight does not ring into the dark beside it."""

    def __init__(self, calibration: Calibration) -> None:
        self.coarse: Picture = np.ones((*coarse_size(calibration.scene).shape, 3), np.float32)
        """For the solver to fill."""
        self._outside = calibration.outside_points
        self.apply(1.0, np.empty((*calibration.scene.shape, 3), np.float32))  # Compiles it before any frame.

    def apply(self, unit: float, picture: Picture) -> None:
        """`unit` is a radiance that is lost in the noise."""
        floor = np.float32(unit)
        logs = np.pad(np.log(self.coarse / floor + 1), ((2, 2), (2, 2), (0, 0)), "edge")
        _doubled(logs.reshape(len(logs), -1), floor, picture.reshape(len(picture), -1))
        picture.reshape(-1, 3)[self._outside] = 0


@kernel
def _doubled(padded: Floats, unit: float, fine: Floats) -> None:
    """From logarithms to radiance. Both are rows of R, G and B. `padded` has two more points on each side."""
    far, near, own, back = (
        np.float32(_TAPS[0]),
        np.float32(_TAPS[1]),
        np.float32(_TAPS[2]),
        np.float32(_TAPS[3]),
    )
    length = padded.shape[1] - 12
    line, halves = np.empty(length + 12, np.float32), np.zeros((2, -(-length // LANES) * LANES), np.float32)
    for row in range(len(fine)):
        middle, way = row // 2 + 2, 2 * (row % 2) - 1
        a, b, c, d = padded[middle + 2 * way], padded[middle + way], padded[middle], padded[middle - way]
        for place in range(len(line)):
            line[place] = far * a[place] + near * b[place] + own * c[place] + back * d[place]
        for half in range(2):
            step = 6 * half - 3
            a, b, c, d = line[6 + 2 * step :], line[6 + step :], line[6:], line[6 - step :]
            for place in range(length):
                halves[half, place] = far * a[place] + near * b[place] + own * c[place] + back * d[place]
        for place in range(0, halves.size, LANES):
            store(halves, place, radiance(at_most(load(halves, place), _LARGEST_LOG), unit))
        for column in range(fine.shape[1] // 3):
            for channel in range(3):
                fine[row, np.uint64(3 * column + channel)] = halves[
                    column & 1, np.uint64(3 * (column >> 1) + channel)
                ]
