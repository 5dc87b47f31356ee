"""Between linear radiance and what an ordinary display shows."""

import numpy as np
from numpy.typing import NDArray

from grrd.arrays import Floats, Picture

_LUMINANCE = np.array([0.2126, 0.7152, 0.0722], np.float32)


def srgb_to_linear(coded: Floats) -> Floats:
    return np.where(coded <= 0.04045, coded / 12.92, ((coded + 0.055) / 1.055) ** 2.4).astype(np.float32)


def linear_to_srgb(linear: Floats) -> Floats:
    return np.where(linear <= 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055).astype(
        np.float32
    )


def tone_map(picture: Picture) -> NDArray[np.uint8]:
    """8-bit sRGB that shows shadows and highlights together.

    Luminance is linear below its median and logarithmic above; each point keeps its hue.
    """
    levels = picture @ _LUMINANCE
    if not (levels > 0).any():
        return np.zeros(picture.shape, np.uint8)
    median, white = np.percentile(levels[levels > 0], [50, 99.9])
    knee = max(median, 1e-4 * white)
    luminance = np.maximum(levels, 1e-6 * knee)[..., None]
    shown = picture / luminance * (np.log1p(luminance / knee) / np.log1p(max(white / knee, 4)))
    shown /= np.maximum(shown.max(axis=2, keepdims=True), 1)
    return np.rint(255 * linear_to_srgb(shown)).astype(np.uint8)
