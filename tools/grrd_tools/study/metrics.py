"""Every metric, under each way of putting two pictures on a display. docs/studies.md defines them."""

import math
from collections.abc import Iterator

import numpy as np
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from grrd.arrays import Array, Picture
from grrd.model.tone import luminance
from grrd_tools.quality import COMMON_WHITE, PU_PEAK, on_common_scale, pu21

TITLES = {
    "psnr": "PU21-PSNR",
    "psnr_y": "Luminance PSNR",
    "gamma_psnr": "Gamma PSNR",
    "ssim": "SSIM",
    "ms_ssim": "MS-SSIM",
    "vsi": "VSI",
    "fsim": "FSIM",
    "jod": "ColorVideoVDP JOD",
}
SCALES = {"": "On the common scale", "_max": "Normalised by the maximum", "_mean": "Normalised by the mean"}

_PAPER_PEAK = 100.0
_PAPER_BLACK = _PAPER_PEAK / 1000
_REFLECTED = 0.005 * 10 / math.pi
"""Of 10 lux, as in the PU21 toolbox's display."""
_GAMMA = 2.2
_HIGHEST_PSNR = 200.0
"""Stands for equal pictures, so that means stay finite."""


def scores(picture: Picture, truth: Picture, *, is_perceptual: bool) -> dict[str, float | None]:
    found: dict[str, float | None] = {}
    for suffix, (white, shown, true) in zip(SCALES, _displayed(picture, truth), strict=True):
        colours, greys = (pu21(shown), pu21(true)), (pu21(luminance(shown)), pu21(luminance(true)))
        coded = (np.minimum(each / white, 1) ** (1 / _GAMMA) for each in (shown, true))
        own: dict[str, float | None] = {
            "psnr": _psnr(*colours, peak=PU_PEAK),
            "psnr_y": _psnr(*greys, peak=PU_PEAK),
            "gamma_psnr": _psnr(*coded, peak=1),
            # These options are Wang's own definition.
            "ssim": float(
                structural_similarity(
                    *greys, data_range=PU_PEAK, gaussian_weights=True, use_sample_covariance=False
                )
            ),
        }
        if is_perceptual:
            from grrd_tools.study import perceptual

            own |= perceptual.scores((shown, true), colours, greys)
        found |= {name + suffix: value for name, value in own.items()}
    return found


def _displayed(picture: Picture, truth: Picture) -> Iterator[tuple[float, Picture, Picture]]:
    """The display's white and both pictures, in cd/m2, in the order of `SCALES`."""
    yield COMMON_WHITE, on_common_scale(picture, truth), on_common_scale(truth, truth)

    def shown(values: Array, white: float) -> Array:
        return values / (white or 1) * (_PAPER_PEAK - _PAPER_BLACK) + (_PAPER_BLACK + _REFLECTED)

    true = shown(truth, peak := float(truth.max()))
    yield _PAPER_PEAK, shown(picture, float(picture.max())), true
    yield _PAPER_PEAK, shown(picture, peak * float(picture.mean(dtype=float) / truth.mean(dtype=float))), true


def _psnr(*pair: Array, peak: float) -> float:
    with np.errstate(divide="ignore"):
        return min(float(peak_signal_noise_ratio(*pair, data_range=peak)), _HIGHEST_PSNR)
