"""grrd's own estimate of a picture's RMS error, in PU21 values over 256 on the common scale.

Its square is a sum of five causes, each measured on the frame or the picture. Their factors were fitted on
simulated heads; docs/adaptation.md tells how, and how well they hold.
"""

import math

import numpy as np

from grrd.adapt.probe import PREDICTED, RESIDUAL, Readings
from grrd.arrays import Array, Floats, Picture
from grrd.model.quality import COMMON_BLACK, COMMON_WHITE, PU_PEAK, pu21, white_of
from grrd.model.size import Size
from grrd.solve.cpu.jit import at, kernel
from grrd.solve.solver import Explanation
from grrd.solve.tiles import TileMatrix, Tiles, padded_width

_POINTS = 2048
_NOISE, _UNMEASURED, _DETAIL, _GAIN, _TAILS, _MOTION = 1.3, 0.02, 0.05, 0.04, 1.1, 100.0
_FULL_DETAIL = 0.04**2
"""Beyond this level, the scene's detail counts in full."""
_LOOSE_CURVATURE = 3.0
_SLOPE_REACH = 2
_WELL_LIT = 100.0
"""A tile's light, as a sum of squares in units of the noise."""
_WILDEST_GAIN = 0.7


class ErrorEstimator:
    def __init__(self, matrix: TileMatrix, scene: Size) -> None:
        self._matrix, self._stride = matrix, 1 + math.isqrt(scene.area // 16384)
        rows, columns = np.divmod(np.random.default_rng(0).permutation(scene.area)[:_POINTS], scene.width)
        rows = np.clip(rows + np.array([[0], [-1], [1], [0], [0]]), 0, scene.height - 1)
        columns = np.clip(columns + np.array([[0], [0], [0], [-1], [1]]), 0, scene.width - 1)
        self._points = rows * scene.width + columns
        """(5, points): some points, and their neighbours."""
        # A compiler at work in a frame would look like a hang to the watchdog.
        _slopes_seen(matrix.tiles, np.zeros(0, np.uint32), np.zeros((1, 1, 3), np.float32), 1.0, 1)

    def estimate(self, picture: Picture, explanation: Explanation, readings: Readings) -> float:
        scale = COMMON_WHITE / white_of(picture[:: self._stride, :: self._stride])
        light = picture.reshape(-1, 3)[self._points].astype(float) * scale
        seen = pu21(light + COMMON_BLACK)
        slope = (pu21(1.01 * (light[0] + COMMON_BLACK)) - seen[0]) / (0.01 * (light[0] + COMMON_BLACK))
        contrast = np.mean((seen[1:] - seen[0]) ** 2, axis=0)

        # The prior averages noise away where the picture is smooth, and where it is not, loses its contrast.
        curvature = explanation.curvature.reshape(-1, 3)[self._points[0]]
        sensitivity = (slope * (light[0] + explanation.unit * scale)) ** 2
        noise = sensitivity / curvature
        square = _NOISE * np.mean(noise * contrast / (noise + contrast + 1e-30))
        square += _UNMEASURED * np.mean(sensitivity / (curvature + _LOOSE_CURVATURE))

        levels = explanation.levels
        detail = levels.detail / (levels.detail + _FULL_DETAIL)
        square += (_DETAIL * detail + _TAILS * math.sqrt(levels.tails)) * contrast.mean()
        relative = _GAIN * levels.gain + _MOTION * self._motion(explanation, readings)
        square += relative * np.mean((slope * light[0]) ** 2)
        return min(math.sqrt(square) / PU_PEAK, 1.0)

    def _motion(self, explanation: Explanation, readings: Readings) -> float:
        """The variance of the tiles' brightness that a pan, a turn or a zoom within the exposure explains.

        The picture soaks up nearly all of it. What is left follows the picture's slope times the row's time.
        """
        products, rows = readings.products, readings.rows[:, 0]
        energy = products[:, PREDICTED, PREDICTED].astype(float)
        weights = energy / (energy + _WELL_LIT)
        if not self._matrix.is_redundant or weights.sum() < 1:
            return 0.0
        gains = np.clip(products[:, RESIDUAL, PREDICTED] / (energy + 1e-30), -_WILDEST_GAIN, _WILDEST_GAIN)
        picture, pitch = explanation.fitted, padded_width(explanation.fitted.shape[1])
        design = _slopes_seen(self._matrix.tiles, readings.tiles, picture, 3.0 * explanation.unit, pitch)
        design = design * ((rows - np.average(rows, weights=weights)) / max(rows.max(), 1))[:, None]
        pulls = design * (weights * gains)[:, None]
        inverse = np.linalg.inv(design.T * weights @ design + 1e-6 * np.eye(design.shape[1]))
        by_chance = np.trace(inverse @ pulls.T @ pulls)
        explained = pulls.sum(axis=0) @ inverse @ pulls.sum(axis=0)
        return float(max(explained - by_chance, 0) / weights.sum())


@kernel
def _slopes_seen(tiles: Tiles, chosen: Array, picture: Picture, floor: float, pitch: int) -> Floats:
    """(chosen, 6): the mean slope of the log of what each tile sees, down and across, times 1, y and x."""
    height, width = picture.shape[:2]

    def light(row: int, column: int) -> float:
        y, x = min(max(row, 0), height - 1), min(max(column, 0), width - 1)
        return float(picture[y, x, 0]) + float(picture[y, x, 1]) + float(picture[y, x, 2]) + floor

    slopes, sums = np.zeros((len(chosen), 6), np.float32), np.zeros(6)
    for index, tile in enumerate(chosen):
        total, sums[:] = 1e-300, 0
        for block in range(at(tiles.starts, tile), at(tiles.strong_stops, tile)):
            row, column = divmod(at(tiles.points, block) // 4, pitch)
            weight = light(row, column) * tiles.means[block]
            down = math.log(light(row + _SLOPE_REACH, column) / light(row - _SLOPE_REACH, column))
            across = math.log(light(row, column + _SLOPE_REACH) / light(row, column - _SLOPE_REACH))
            for term, place in enumerate((1.0, 2 * row / height - 1, 2 * column / width - 1)):
                sums[term] += weight * down * place
                sums[3 + term] += weight * across * place
            total += weight
        for term in range(6):
            slopes[index, term] = sums[term] / total
    return slopes
