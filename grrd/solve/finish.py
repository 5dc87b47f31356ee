"""From the solver's logarithms to radiance, with the last touch that `Softening` describes."""

import numpy as np

from grrd.arrays import Floats, Picture
from grrd.model.size import Size
from grrd.solve.cpu.elementary import exp, log
from grrd.solve.cpu.jit import inline, kernel
from grrd.solve.cpu.simd import LANES, Lanes, at_least, at_most, load, splat, sqrt, store, where_below
from grrd.solve.engine import in_float32
from grrd.solve.schedule import Softening

_LARGEST_FLOAT = float(np.finfo(np.float32).max)


class Finish:
    def __init__(self, scene: Size) -> None:
        # Flat, with room for the last vector. The logarithms also get a border of one point.
        bordered = scene.height + 2, scene.width + 2, 3
        self._logs = np.zeros(np.prod(bordered) + LANES, np.float32)
        self._bordered = self._logs[:-LANES].reshape(bordered)
        self._results = np.zeros(3 * scene.area + LANES, np.float32)
        self._softened = self._results[:-LANES].reshape(*scene.shape, 3)
        self.logs = self._softened
        """For the caller to fill. `apply` uses them up."""

    def apply(
        self, unit: float, softening: Softening, detail_variance: float, haste: float, picture: Picture
    ) -> None:
        """Write `logs` to `picture`, softened and as radiance."""
        logs, strength = self._bordered, detail_variance**2 / (detail_variance**2 + softening.detail**4)
        logs[1:-1, 1:-1] = self.logs
        logs[0], logs[-1], logs[:, 0], logs[:, -1] = logs[1], logs[-2], logs[:, 1], logs[:, -2]
        numbers = np.float32(unit), in_float32(softening), np.float32(strength * softening.haste**haste)
        _finish(self._logs, *picture.shape[:2], *numbers, self._results)
        picture[...] = self._softened


@inline
def radiance(logs: Lanes, unit: float) -> Lanes:
    return at_most(at_least(exp(logs) - 1.0, 0.0) * unit, _LARGEST_FLOAT)


@kernel
def _finish(
    logs: Floats,
    height: int,
    width: int,
    unit: float,
    softening: Softening,
    strength: float,
    softened: Floats,
) -> None:
    pitch = 3 * (width + 2)
    for row in range(height):
        for column in range(0, 3 * width, LANES):
            place = (row + 1) * pitch + 3 + column
            own, pull, squares = load(logs, place), splat(0.0), splat(0.0)
            for offset in (-pitch, -3, 3, pitch):
                difference = load(logs, place + offset) - own
                pull += exp(difference * softening.power) - 1.0
                squares += difference * difference
            pull *= where_below(pull, 0.0, softening.peaks, softening.valleys) * strength
            change = log(1.0 + pull) / softening.power + sqrt(squares) * softening.lift * strength
            store(softened, 3 * row * width + column, radiance(own + change, unit))
