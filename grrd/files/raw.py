"""Raw frames in files, however they were saved. docs/files.md lists the ways."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from grrd.arrays import Array, Counts
from grrd.errors import InputError, about, reason
from grrd.files.containers import check_depth, from_words
from grrd.files.folders import files_in
from grrd.files.formats import format_of
from grrd.files.headerless import Headerless
from grrd.files.images import IMAGE_FORMATS, Page, Stored, pages_of, read_page
from grrd.files.sidecars import sidecar_of
from grrd.model.choices import RawFormat
from grrd.model.sensor import Cfa, Sensor

HEADERLESS_SUFFIXES = ".raw", ".bin"
RAW_SUFFIXES = ".npy", ".png", ".tif", ".tiff", ".pgm", ".ppm", ".pnm", ".bmp", *HEADERLESS_SUFFIXES

_LOSSLESS_FORMATS = "npy", "png", "tiff", "pnm", "bmp"
_LONG_SIGNATURES = "npy", "png", "tiff", "exr"
"""A frame's first counts can spell one of the others by chance."""
_OWN_VIEWS = ".tonemapped.png", ".unshuffled.png"

log = logging.getLogger(__name__)


class RawFile:
    """One frame, or a stack of them. Opening it decodes none, and refuses another sensor's."""

    def __init__(self, path: Path, sensor: Sensor, raw_format: RawFormat = RawFormat.AUTO) -> None:
        self.path, self._sensor, self._format = path, sensor, raw_format
        self._headerless: Headerless | None = None
        self._is_array_stack = False
        self._pages: range | list[int]
        kind = format_of(path)
        self.is_mapped = kind == "npy"
        with about(path):
            if kind not in _LONG_SIGNATURES and (
                kind not in IMAGE_FORMATS or path.suffix.lower() in HEADERLESS_SUFFIXES
            ):
                try:
                    self._headerless = Headerless(path, sensor, raw_format)
                except InputError:
                    if kind not in IMAGE_FORMATS:
                        raise
            if self._headerless:
                self._pages = range(self._headerless.frames)
            else:
                self._find_pages(str(kind))

    def __len__(self) -> int:
        return len(self._pages)

    def read(self, frame: int = 0) -> Counts:
        """That of a `.npy` file may be a read-only map of it."""
        with about(self.path):
            try:
                counts = self._headerless.read(frame) if self._headerless else self._decoded(frame)
            except OSError as error:
                raise InputError(reason(error)) from error
            counts = self._sensor.as_counts(counts)
            check_depth(counts, self._sensor.bits)
            return counts

    def _find_pages(self, kind: str) -> None:
        pages = pages_of(self.path) if kind in _LOSSLESS_FORMATS else []
        if not pages or any(
            str(page.attributes.get("compression")).startswith(("jpeg", "webp")) for page in pages
        ):
            what = (
                "it is an HDR picture"
                if kind in ("exr", "hdr", "pfm")
                else "JPEG compression or the like has changed the counts"
            )
            raise InputError(f"{what}; save raw frames as PNG, TIFF or .npy")
        if (
            kind == "npy"
            and not self._fits(pages[0].shape)
            and self._fits(pages[0].shape[1:])
            and pages[0].shape[0]
        ):
            self._pages, self._is_array_stack = range(pages[0].shape[0]), True
            return
        self._pages = [number for number, page in enumerate(pages) if self._fits(page.shape)]
        if not self._pages:
            self._sensor.check_shape(_without_channels(pages[0]))
        if len(self._pages) < len(pages):
            log.warning(
                "%s: %d of its pages have another size, and are passed over",
                self.path,
                len(pages) - len(self),
            )

    def _fits(self, shape: tuple[int, ...]) -> bool:
        return shape[:2] == self._sensor.size.shape and shape[2:] in ((), (1,), (2,), (3,), (4,))

    def _decoded(self, frame: int) -> Array:
        stored = read_page(self.path, 0 if self._is_array_stack else self._pages[frame])
        if self._is_array_stack:
            stored = Stored(stored.pixels[frame])
        pixels, bits = self._samples_of(stored.pixels), self._sensor.bits
        depth = stored.white.bit_length() if stored.white else 8 * pixels.itemsize
        if depth < bits or bits < depth < 16:
            raise InputError(f"the frame has {depth} bits, but the calibration's sensor gives {bits}")
        if depth == bits or pixels.dtype.kind not in "uif":
            return pixels
        with np.errstate(invalid="ignore"):
            words = pixels.astype(np.uint16, copy=False)
        return from_words(words, bits, self._format) if words is pixels or (words == pixels).all() else pixels

    def _samples_of(self, pixels: Array) -> Array:
        """Without alpha, and with grey only once."""
        if pixels.ndim != 3:
            return pixels
        if self._sensor.cfa is Cfa.RGB:
            return pixels[..., :3]
        if pixels.shape[2] >= 3 and (pixels[..., 1:3] != pixels[..., :1]).any():
            raise InputError(
                "the frame has 3 channels that differ, so it was demosaiced or coloured; "
                "save the sensor's own counts, one for each site"
            )
        return pixels[..., 0]


@dataclass(frozen=True)
class StoredFrame:
    file: RawFile
    number: int

    @property
    def mark(self) -> str:
        """What tells it from the others of its stack."""
        return f"-{self.number:06d}" if len(self.file) > 1 else ""

    def read(self) -> Counts:
        return self.file.read(self.number)


def frames_of(file: RawFile) -> list[StoredFrame]:
    return [StoredFrame(file, number) for number in range(len(file))]


def read_counts(path: Path, sensor: Sensor, raw_format: RawFormat = RawFormat.AUTO) -> Counts:
    """Where a file must hold one frame."""
    if len(file := RawFile(path, sensor, raw_format)) > 1:
        raise InputError(f"{path}: is a stack of {len(file)} frames, where one is needed")
    return file.read()


def raw_files_in(folder: Path, sensor: Sensor, raw_format: RawFormat = RawFormat.AUTO) -> list[RawFile]:
    """In natural order. A file that is no frame is a stray one, unless a JSON file shows that it is meant."""
    files, refusals = [], []
    for path in files_in(folder):
        is_named_so = path.suffix.lower() in RAW_SUFFIXES
        if path.name.endswith(_OWN_VIEWS) or not (is_named_so or format_of(path) in _LOSSLESS_FORMATS):
            continue
        try:
            files.append(RawFile(path, sensor, raw_format))
        except InputError as error:
            if is_named_so and sidecar_of(path):
                raise
            refusals.append(error)
    if not files:
        advice = f"holds no raw frames ({', '.join(RAW_SUFFIXES)}); JPEG files are none"
        raise refusals[0] if refusals else InputError(f"{folder}: {advice}")
    for refusal in refusals:
        log.warning("Passing over %s", refusal)
    return files


def _without_channels(page: Page) -> tuple[int, ...]:
    """For an error's message, where they are not what is wrong."""
    return page.shape[:2] if len(page.shape) == 3 and page.shape[2] <= 4 else page.shape
