"""A folder of HDR scenes."""

from pathlib import Path

from grrd.errors import InputError
from grrd.files.folders import files_in

_HDR_SUFFIXES = ".exr", ".hdr", ".pic", ".pfm", ".tif", ".tiff", ".npy"
_DISPLAY_SUFFIXES = ".png", ".jpg", ".jpeg"
PICTURE_SUFFIXES = _HDR_SUFFIXES + _DISPLAY_SUFFIXES


def scene_files(folder: Path) -> dict[str, Path]:
    """By their stems, or their whole names if stems repeat. Beside HDR files, the others are thumbnails."""
    paths = files_in(folder, _HDR_SUFFIXES) or files_in(folder, _DISPLAY_SUFFIXES)
    if not paths:
        raise InputError(f"{folder}: holds no pictures ({', '.join(PICTURE_SUFFIXES)})")
    by_stem = {path.stem: path for path in paths}
    return by_stem if len(by_stem) == len(paths) else {path.name: path for path in paths}
