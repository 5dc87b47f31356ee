"""Writing pictures, as HDR or for a display."""

from pathlib import Path
from typing import Any

import numpy as np

from grrd.arrays import Picture
from grrd.files.encoding import write_pixels
from grrd.model.tone import linear_to_srgb, tone_map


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
