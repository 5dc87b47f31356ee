"""How well a picture explains its frame. docs/adaptation.md tells where the thresholds come from."""

from dataclasses import dataclass

import numpy as np

from grrd.adapt.probe import PREDICTED, RESIDUAL, USED, Readings

_LEAST_SAMPLES = 6
_LEAST_ENERGY = 30.0
"""Of a tile's light, in noise variances a sample. A dimmer tile fits any model."""
_LEAST_TILES = 24
_WRONG_SHAPE = 0.07
_UNEXPLAINED = 0.2


@dataclass(frozen=True)
class Fit:
    """Medians over the tiles that are bright enough to tell."""

    misfit: float = 0.0
    """The residual, in units of the noise."""
    unexplained: float = 0.0
    """What exceeds the noise, as a share of the light."""
    wrong_shape: float = 0.0
    """The same, if each tile may be brighter or dimmer as a whole. Motion leaves little of this."""
    is_certain: bool = False

    @classmethod
    def of(cls, readings: Readings) -> "Fit":
        products = readings.products
        samples, predicted = products[:, USED, USED], products[:, PREDICTED, PREDICTED]
        residual, shared = products[:, RESIDUAL, RESIDUAL], products[:, RESIDUAL, PREDICTED]
        light = np.maximum(predicted, predicted + 2 * shared + residual)
        bright = (samples >= _LEAST_SAMPLES) & (light > _LEAST_ENERGY * samples)
        if np.count_nonzero(bright) < _LEAST_TILES:
            return cls(float(np.sqrt(residual.sum() / max(samples.sum(), 1))))
        samples, predicted, residual, shared, light = (
            each[bright] for each in (samples, predicted, residual, shared, light)
        )
        left = residual - shared**2 / (predicted + 1e-30)
        squares = residual / samples, (residual - samples) / light, (left - samples + 1) / light
        misfit, unexplained, wrong_shape = np.sqrt(np.maximum(np.median(squares, axis=1), 0)).tolist()
        return cls(misfit, unexplained, wrong_shape, is_certain=True)

    @property
    def is_poor(self) -> bool:
        return self.wrong_shape > _WRONG_SHAPE or self.unexplained > _UNEXPLAINED
