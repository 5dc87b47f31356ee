"""Between linear radiance and what an ordinary display shows."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from grrd.arrays import Floats, Picture

_LUMINANCE = np.array([0.2126, 0.7152, 0.0722], np.float32)
_ADAPTATION_SECONDS = 1.0


class Levels(NamedTuple):
    """Luminance is shown linearly below `knee`, and logarithmically from there to `white`."""

    knee: float
    white: float

    @classmethod
    def of(cls, picture: Picture) -> "Levels | None":
        """None for a black picture."""
        step = 1 + min(picture.shape[:2]) // 256
        levels = luminance(picture[::step, ::step])
        if not (lit := levels[levels > 1e-30]).size:
            return None
        median, white = np.percentile(lit, [50, 99.9]).tolist()
        knee = max(median, 1e-4 * white)
        return cls(knee, max(white, 4 * knee))


class SteadyLevels:
    """Follows a stream's levels slowly, so that a passing glint does not pump the whole picture."""

    def __init__(self) -> None:
        self._levels: Levels | None = None
        self._updated = 0.0

    def update(self, picture: Picture, now: float) -> Levels | None:
        if levels := Levels.of(picture):
            kept = math.exp((self._updated - now) / _ADAPTATION_SECONDS) if self._levels else 0
            pairs = zip(self._levels or levels, levels, strict=True)
            self._levels, self._updated = Levels(*(new * (old / new) ** kept for old, new in pairs)), now
        return self._levels


def luminance(picture: Picture) -> Floats:
    return picture @ _LUMINANCE


def srgb_to_linear(coded: Floats) -> Floats:
    return np.where(coded <= 0.04045, coded / 12.92, ((coded + 0.055) / 1.055) ** 2.4).astype(np.float32)


def linear_to_srgb(linear: Floats) -> Floats:
    return np.where(linear <= 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055).astype(
        np.float32
    )


def tone_map(picture: Picture, levels: Levels | None = None) -> NDArray[np.uint8]:
    """8-bit sRGB that shows shadows and highlights together. Each point keeps its hue."""
    if not (levels := levels or Levels.of(picture)):
        return np.zeros(picture.shape, np.uint8)
    relative = picture / np.float32(levels.knee)
    level = np.maximum(luminance(relative), 1e-6)[..., None]
    shown = relative * (np.log1p(level) / level / math.log1p(levels.white / levels.knee))
    shown /= np.maximum(np.maximum(shown[..., :1], shown[..., 1:2]), np.maximum(shown[..., 2:], 1))
    return np.rint(255 * linear_to_srgb(shown)).astype(np.uint8)
