"""Image files and NumPy arrays as plain pixel arrays, whatever they show."""

from pathlib import Path
from typing import Any

import numpy as np
import OpenImageIO

from grrd.arrays import Array
from grrd.atomic import atomic_output
from grrd.errors import GrrdError, InputError, reason

MAX_VALUES = 2**30

oiio: Any = OpenImageIO


def read_pixels(path: Path) -> tuple[Array, str]:
    """The values as they are stored, (height, width[, channels]), and the name of the file's format.

    A NumPy array is mapped, not read: copy what is to be kept.
    """
    try:
        with path.open("rb") as stream:
            is_npy = stream.read(6) == b"\x93NUMPY"
    except OSError as error:
        raise InputError(f"{path}: {reason(error)}") from error
    return (_read_npy(path), "npy") if is_npy else _read_image(path)


def write_pixels(path: Path, pixels: Array, attributes: dict[str, Any] | None = None) -> None:
    """Write in the format that the suffix names, keeping the array's type."""
    with atomic_output(path) as partial:
        if path.suffix.lower() == ".npy":
            with partial.open("wb") as stream:
                np.save(stream, pixels)
            return
        pixels = np.ascontiguousarray(np.atleast_3d(pixels))
        height, width, channels = pixels.shape
        spec = oiio.ImageSpec(width, height, channels, pixels.dtype.name.replace("float32", "float"))
        for name, value in (attributes or {}).items():
            spec.attribute(name, value)
        output = oiio.ImageOutput.create(str(partial))
        if output is None:
            oiio.geterror()
            raise InputError(f"{path}: no image format has the suffix {path.suffix!r}")
        if not (output.open(str(partial), spec) and output.write_image(pixels) and output.close()):
            raise GrrdError(
                f"{path}: cannot be written: {output.geterror().replace(str(partial), path.name)}"
            )


def _read_npy(path: Path) -> Array:
    try:
        # Mapping first shows that the file is as large as its header claims.
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError, SyntaxError) as error:
        raise InputError(f"{path}: not a readable NumPy array: {reason(error)}") from error
    _check_size(path, mapped.size)
    return np.asarray(mapped)


def _read_image(path: Path) -> tuple[Array, str]:
    config = oiio.ImageSpec()
    config.attribute("oiio:UnassociatedAlpha", 1)
    config.attribute("oiio:reorient", 0)
    image = oiio.ImageInput.open(str(path), config)
    if image is None:
        oiio.geterror()
        raise InputError(f"{path}: not an image file or NumPy array, or a damaged one")
    try:
        spec = image.spec()
        _check_size(path, spec.width * spec.height * spec.depth * spec.nchannels)
        pixels = image.read_image(0, 0, 0, spec.nchannels, spec.format)
        if pixels is None:
            raise InputError(f"{path}: the image is damaged: {' '.join(image.geterror().split())[:200]}")
        return pixels, image.format_name()
    finally:
        image.close()


def _check_size(path: Path, values: int) -> None:
    if not 0 < values <= MAX_VALUES:
        raise InputError(f"{path}: holds {values} values, and an image has 1 to {MAX_VALUES}")
