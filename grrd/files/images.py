"""Reading image files and NumPy arrays as plain pixel arrays, whatever they show."""

import re
import tokenize
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import OpenImageIO
from PIL import BmpImagePlugin, Image, TiffImagePlugin

from grrd.arrays import Array
from grrd.errors import InputError, about, reason
from grrd.files.formats import check_image_size, first_bytes, format_of

IMAGE_FORMATS = "npy", "png", "tiff", "exr", "pnm", "pfm", "bmp", "hdr", "jpeg", "webp"

_ATTRIBUTES = "compression", "chromaticities", "Orientation", "oiio:ColorSpace"
_MOST_PAGES = 100_000
_LONGEST_HEADER = 1 << 16

oiio: Any = OpenImageIO


@dataclass(frozen=True, eq=False)
class Page:
    """One image of a file, as its header tells of it."""

    shape: tuple[int, ...]
    """(height, width, channels), or that of a NumPy array."""
    channels: tuple[str, ...] = ()
    attributes: dict[str, Any] = field(default_factory=dict)
    """As OpenImageIO names them."""


@dataclass(frozen=True, eq=False)
class Stored:
    pixels: Array
    """The values as they are in the file. A NumPy array is mapped, not read: copy what is to be kept."""
    white: int | None = None
    """The largest value, if the file declares one that is not its type's."""


def pages_of(path: Path) -> list[Page]:
    """Nothing is decoded."""
    kind = _image_format(path)
    with about(path):
        if kind == "npy":
            return [Page(_map_npy(path).shape)]
        if kind == "bmp":
            with _opened_by_pillow(path, kind) as bitmap:
                return [Page((bitmap.height, bitmap.width, 1 if bitmap.mode == "L" else 3))]
        with _opened(path) as image:
            pages: list[Page] = []
            while image.seek_subimage(len(pages), 0):
                spec = image.spec()
                attributes = {
                    each.name: each.value for each in spec.extra_attribs if each.name in _ATTRIBUTES
                }
                pages.append(Page((spec.height, spec.width, spec.nchannels), spec.channelnames, attributes))
                if len(pages) > _MOST_PAGES:
                    raise InputError(f"it holds more than the limit of {_MOST_PAGES:,} images")
            detail = image.geterror()  # Seeking past the last page leaves one too.
            if not pages:
                raise _damaged(detail)
            return pages


def read_page(path: Path, page: int = 0) -> Stored:
    kind = _image_format(path)
    with about(path):
        if kind == "npy":
            return Stored(_map_npy(path))
        if kind == "bmp":
            return _read_by_pillow(path, kind, page)
        with _opened(path) as image:
            if not image.seek_subimage(page, 0):
                raise _damaged(image.geterror())
            spec = image.spec()
            if spec.deep or spec.depth > 1:
                raise InputError("it is a deep image or a volume; flatten it")
            for height, width in (spec.height, spec.width), (spec.tile_height or 1, spec.tile_width or 1):
                check_image_size(path, height * width * spec.nchannels, spec.format.size())
            if spec.get_string_attribute("tiff:ColorSpace") == "palette":
                return _read_by_pillow(path, kind, page)
            if (pixels := image.read_image(page, 0, 0, spec.nchannels, spec.format)) is None:
                raise _damaged(image.geterror())
        return _unstretched(pixels, kind, spec.get_int_attribute("oiio:BitsPerSample"), path)


@contextmanager
def _name_in_utf8(path: Path) -> Iterator[str]:
    """OpenImageIO takes no other."""
    if str(path).encode(errors="replace").decode() == str(path):
        yield str(path)
    else:
        with path.open("rb") as stream:
            yield f"/proc/self/fd/{stream.fileno()}"


def _image_format(path: Path) -> str:
    if (kind := format_of(path)) not in IMAGE_FORMATS:
        raise InputError(f"{path}: not an image file or NumPy array, or a damaged one")
    return str(kind)


def _damaged(detail: str) -> InputError:
    return InputError(
        f"the image is damaged, or of a kind that cannot be read: {' '.join(detail.split())[:200]}"
    )


def _map_npy(path: Path) -> Array:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Mapping shows that the file is as large as its header claims, and takes no memory.
            return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except (
        OSError,
        ValueError,
        TypeError,
        EOFError,
        SyntaxError,
        OverflowError,
        tokenize.TokenError,
    ) as error:
        raise InputError(f"not a readable NumPy array: {reason(error)}") from error


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    config = oiio.ImageSpec()
    config.attribute("oiio:UnassociatedAlpha", 1)
    config.attribute("oiio:reorient", 0)
    try:
        with _name_in_utf8(path) as name:
            if (image := oiio.ImageInput.open(name, config)) is None:
                raise _damaged(oiio.geterror())
            try:
                yield image
            finally:
                image.close()
    except UnicodeDecodeError as error:
        raise _damaged("its header is not text") from error


@contextmanager
def _opened_by_pillow(path: Path, kind: str) -> Iterator[Image.Image]:
    """OpenImageIO refuses some sound run-length BMP files, and reads some TIFF palettes one count too low."""
    try:
        with (BmpImagePlugin.BmpImageFile if kind == "bmp" else TiffImagePlugin.TiffImageFile)(path) as image:
            check_image_size(path, 3 * image.width * image.height, 1)
            yield image
    except InputError:
        raise
    except (OSError, SyntaxError, ValueError, EOFError, TypeError, Image.DecompressionBombError) as error:
        raise _damaged(reason(error)) from error


def _read_by_pillow(path: Path, kind: str, page: int) -> Stored:
    with _opened_by_pillow(path, kind) as image:
        image.seek(page)
        return Stored(np.asarray(image if image.mode == "L" else image.convert("RGB")))


def _unstretched(pixels: Array, kind: str, bits: int, path: Path) -> Stored:
    """OpenImageIO stretches the values of a shallower file over their type's whole range."""
    if pixels.dtype.kind != "u" or pixels.itemsize > 2:
        return Stored(pixels)
    whole = np.iinfo(pixels.dtype).max
    if kind == "tiff" and 0 < bits < 8 * pixels.itemsize:
        return Stored(pixels >> (8 * pixels.itemsize - bits), 2**bits - 1)
    words = (
        re.sub(rb"#[^\r\n]*", b" ", first_bytes(path, _LONGEST_HEADER)).split()[:4] if kind == "pnm" else []
    )
    if len(words) == 4 and words[0] not in (b"P1", b"P4") and words[3].isdigit() and int(words[3]) < whole:
        white = int(words[3])
        return Stored((-(pixels.astype(np.int64) * white // -whole)).astype(pixels.dtype), white)
    return Stored(pixels)
