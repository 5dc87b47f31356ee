"""EXR files that hold Y, RY and BY. OpenImageIO does not read their subsampled channels."""

from pathlib import Path
from typing import Any

import numpy as np
import OpenEXR
from scipy import ndimage

from grrd.arrays import Array
from grrd.errors import InputError
from grrd.files.colour import REC709, to_xyz
from grrd.files.formats import check_image_size, first_bytes

_LONGEST_HEADER = 1 << 16

exr: Any = OpenEXR


def has_chroma(path: Path) -> bool:
    header = first_bytes(path, _LONGEST_HEADER).partition(b"channels\0chlist\0")[2]
    channels = header[4 : 4 + int.from_bytes(header[:4], "little")]
    return b"RY\0" in channels and b"BY\0" in channels


def read_luminance_chroma(path: Path) -> tuple[Array, tuple[float, ...]]:
    """Its RGB, and their chromaticities."""
    try:
        with path.open("rb") as stream:
            for part in exr.File(stream, header_only=True).parts:
                (left, top), (right, bottom) = (map(int, corner) for corner in part.header["dataWindow"])
                check_image_size(
                    path, (right - left + 1) * (bottom - top + 1) * len(part.header["channels"]), 4
                )
            stream.seek(0)
            file = exr.File(stream, separate_channels=True)
        chromaticities = tuple(file.header().get("chromaticities", REC709))
        luminance, *chroma = (file.channels()[name].pixels.astype(np.float32) for name in ("Y", "RY", "BY"))
    except InputError:
        raise
    except (RuntimeError, KeyError, IndexError, ValueError) as error:
        raise InputError(f"the image is damaged: {error}") from error
    with np.errstate(invalid="ignore", over="ignore"):
        red, blue = ((_enlarged(each, luminance.shape) + 1) * luminance for each in chroma)
        shares = to_xyz(chromaticities)[1]
        green = np.maximum((luminance - shares[0] * red - shares[2] * blue) / shares[1], 0)
    return np.stack([np.maximum(red, 0), green, np.maximum(blue, 0)], axis=2), chromaticities


def _enlarged(chroma: Array, shape: tuple[int, ...]) -> Array:
    """Its samples lie on every so many points, from the first."""
    steps = np.divide(chroma.shape, shape)
    return np.asarray(
        ndimage.affine_transform(chroma, np.diag(steps), output_shape=shape, order=1, mode="nearest")
    )
