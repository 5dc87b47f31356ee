"""Raw frames in files, each with a JSON file of the same stem for its shutter times."""

import json
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field

from grrd.arrays import Array, Counts
from grrd.atomic import atomic_output, check_writable
from grrd.errors import InputError
from grrd.files.folders import files_in
from grrd.files.images import read_pixels, write_pixels
from grrd.files.text import Seconds, read_json, validated
from grrd.model.drift import NO_DRIFT, Drift
from grrd.model.sensor import Cfa, Sensor
from grrd.model.shutter import Shutter

RAW_SUFFIXES = (".npy", ".png", ".tif", ".tiff", ".pgm", ".ppm", ".pnm", ".bmp")
_WRITTEN_SUFFIXES = (".npy", ".png", ".tif", ".tiff", ".pgm", ".ppm")
_LOSSY_FORMATS = ("jpeg", "heif")
RECORDING_VERSION = 1


_Sites = Annotated[float, Field(ge=-100, le=100)]


class WrittenDrift(BaseModel):
    x: _Sites
    y: _Sites
    rotation: _Sites
    scale: _Sites

    @property
    def drift(self) -> Drift:
        return Drift(self.x, self.y, self.rotation, self.scale)


class _Times(BaseModel):
    t0: Seconds
    line_time: Seconds


def read_counts(path: Path, sensor: Sensor) -> Counts:
    """The frame in a file. That of a `.npy` file may be a read-only map of it."""
    pixels, file_format = read_pixels(path)
    try:
        if file_format in _LOSSY_FORMATS:
            raise InputError(
                f"{file_format.upper()} compression has changed the counts; save raw frames as PNG"
            )
        if pixels.itemsize == 1 and sensor.bits > 8:
            raise InputError(f"the frame has 8 bits, but the calibration's sensor gives {sensor.bits}")
        return sensor.as_counts(pixels if sensor.cfa is Cfa.RGB else _without_repeated_grey(pixels))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def read_shutter(raw: Path, t0: float | None = None, line_time: float | None = None) -> Shutter:
    """The times that are given, and the others from the frame's JSON file."""
    if t0 is not None and line_time is not None:
        return Shutter(t0, line_time)
    if (sidecar := _sidecar(raw)) is None:
        raise InputError(
            f"{raw}: its shutter times are unknown; give --t0 and --line-time, "
            f"or write t0 and line_time in {raw.with_suffix('.json').name}"
        )
    given = {name: value for name, value in (("t0", t0), ("line_time", line_time)) if value is not None}
    times = validated(_Times, _read_facts(raw) | given, sidecar)
    try:
        return Shutter(times.t0, times.line_time)
    except InputError as error:
        raise InputError(f"{sidecar}: {error}") from error


def recorded_drift(raw: Path, calibration_id: str) -> Drift:
    """What the daemon was correcting for, if it recorded this frame with this calibration."""
    facts = _read_facts(raw)
    if "grrd_recording" not in facts or facts.get("calibration") != calibration_id:
        return NO_DRIFT
    return validated(WrittenDrift, facts.get("drift", {}), f"{_sidecar(raw)}: drift").drift


def _read_facts(raw: Path) -> dict[str, Any]:
    """All that the frame's JSON file holds, if it has one."""
    facts = read_json(sidecar) if (sidecar := _sidecar(raw)) else {}
    version = facts.get("grrd_recording", RECORDING_VERSION)
    if not isinstance(version, int) or version > RECORDING_VERSION:
        raise InputError(
            f"{sidecar}: was recorded by a newer grrd, in version {version!r}; upgrade to read it"
        )
    return facts


def write_recorded(path: Path, counts: Counts, facts: dict[str, Any]) -> None:
    """The JSON file goes first, so that a kill never leaves a frame without one."""
    with atomic_output(path.with_suffix(".json")) as partial:
        partial.write_text(json.dumps({"grrd_recording": RECORDING_VERSION} | facts, indent=1) + "\n")
    write_pixels(path, counts)


def check_raw_destination(path: Path) -> None:
    if path.suffix.lower() not in _WRITTEN_SUFFIXES:
        raise InputError(f"{path}: a raw frame needs a lossless format: {', '.join(_WRITTEN_SUFFIXES)}")
    check_writable(path)
    check_writable(path.with_suffix(".json"))


def write_raw(path: Path, counts: Counts, shutter: Shutter, notes: dict[str, Any]) -> None:
    check_raw_destination(path)
    with atomic_output(path.with_suffix(".json")) as partial:
        partial.write_text(
            json.dumps({"t0": shutter.t0, "line_time": shutter.line_time, **notes}, indent=1) + "\n"
        )
        write_pixels(path, counts)


def raw_frames_in(folder: Path) -> list[Path]:
    frames = files_in(folder, RAW_SUFFIXES)
    if not frames:
        raise InputError(f"{folder}: holds no raw frames ({', '.join(RAW_SUFFIXES)})")
    return frames


def _sidecar(raw: Path) -> Path | None:
    return next((path for path in map(raw.with_suffix, (".json", ".JSON")) if path.exists()), None)


def _without_repeated_grey(pixels: Array) -> Array:
    if pixels.ndim == 3 and pixels.shape[2] in (3, 4) and (pixels[..., 1:3] == pixels[..., :1]).all():
        return pixels[..., 0]
    return pixels
