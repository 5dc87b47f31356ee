"""HDR pictures in files."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from grrd.arrays import Picture
from grrd.errors import InputError
from grrd.files.images import read_pixels, write_pixels
from grrd.model.tone import linear_to_srgb, srgb_to_linear, tone_map

log = logging.getLogger(__name__)


def read_picture(path: Path) -> Picture:
    """Floats are taken as linear, and 8- or 16-bit values as sRGB."""
    pixels, _ = read_pixels(path)
    is_display_coded = pixels.dtype.kind == "u" and pixels.itemsize <= 2
    if pixels.ndim not in (2, 3) or not (is_display_coded or pixels.dtype.kind == "f"):
        raise InputError(f"{path}: {pixels.dtype} values of shape {pixels.shape} are not a picture")
    pixels = np.atleast_3d(pixels)
    colours = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., [0, 0, 0]]
    if is_display_coded:
        return srgb_to_linear((colours / np.iinfo(pixels.dtype).max).astype(np.float32))
    picture = colours.astype(np.float32)
    usable = np.isfinite(picture) & (picture >= 0)
    if not usable.all():
        log.warning("%s: %d values are negative, infinite or NaN, and were clipped", path, (~usable).sum())
        brightest = picture.max(initial=0, where=usable)
        picture = np.clip(np.nan_to_num(picture, nan=0), 0, brightest)
    return picture


def write_exr(path: Path, picture: Picture, attributes: dict[str, Any] | None = None) -> None:
    write_pixels(path, picture.astype(np.float32, copy=False), {"compression": "zip", **(attributes or {})})


def exr_attributes(facts: dict[str, Any], prefix: str = "grrd:") -> dict[str, Any]:
    """A frame's facts, flattened: `drift.x` for a key of a map, and nothing for a nil."""
    flat: dict[str, Any] = {}
    for name, value in facts.items():
        if isinstance(value, dict):
            flat |= exr_attributes(value, f"{prefix}{name}.")
        elif value is not None:
            # EXR's integers have 32 bits, which is too few for a time.
            is_plain = isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**31)
            flat[prefix + name] = value if is_plain else str(value)
    return flat


def write_tone_mapped(path: Path, picture: Picture, attributes: dict[str, Any] | None = None) -> None:
    write_pixels(path, tone_map(picture), {name: str(value) for name, value in (attributes or {}).items()})


def write_srgb(path: Path, picture: Picture) -> None:
    """For linear values from 0 to 1."""
    write_pixels(path, np.rint(255 * linear_to_srgb(picture)).astype(np.uint8))
