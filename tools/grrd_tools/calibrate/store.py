"""The work folder, in which a calibration that was cut off finds what it had done."""

import json
import re
from bisect import bisect_left
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from grrd.arrays import Array
from grrd.atomic import atomic_output
from grrd.errors import InputError, reason
from grrd.files.text import read_json
from grrd.model.sensor import Sensor
from grrd_tools.calibrate.responses import RESPONSE, Groundwork
from grrd_tools.calibrate.source import Exposed

_OWN_FILE = re.compile(r"(\w+-[0-9a-f]{16}|\.partial-\w+)\.(npz|lit|first|faint|json)|run\.json")


class Store:
    """Each file is named after a stamp of its inputs, so that none outlives a change to them."""

    def __init__(self, folder: Path, run: dict[str, Any]) -> None:
        self.folder = folder
        marker = folder / "run.json"
        try:
            folder.mkdir(exist_ok=True)
            is_foreign = not marker.exists() and any(
                not _OWN_FILE.fullmatch(path.name) for path in folder.iterdir()
            )
        except OSError as error:
            raise InputError(f"{folder}: the work folder cannot be made: {reason(error)}") from error
        if is_foreign or (marker.exists() and read_json(marker) != run):
            raise InputError(f"{folder}: holds other work; delete it, or choose another folder with --work")
        with atomic_output(marker) as partial:
            partial.write_text(json.dumps(run, indent=1))

    def path(self, name: str, stamp: str, suffix: str) -> Path:
        return self.folder / f"{name}-{xxhash.xxh3_64_hexdigest(stamp.encode(errors='replace'))}{suffix}"

    def remove(self) -> None:
        for path in self.folder.iterdir():
            if _OWN_FILE.fullmatch(path.name):
                path.unlink()
        with suppress(OSError):
            self.folder.rmdir()


def damaged(path: Path) -> InputError:
    return InputError(f"{path}: is damaged; delete it, and it will be made again")


def save_arrays(path: Path, **arrays: Any) -> None:
    with atomic_output(path) as partial:
        np.savez(partial, **arrays)


def load_arrays(path: Path) -> dict[str, Array]:
    try:
        with np.load(path, allow_pickle=False) as file:
            return dict(file)
    except Exception as error:  # A damaged archive fails in many ways.
        raise damaged(path) from error


def save_groundwork(path: Path, groundwork: Groundwork) -> None:
    sensor, (seconds, frames) = groundwork.sensor, zip(*groundwork.longest_frames.values(), strict=True)
    numbers = sensor.black_level, sensor.read_noise, sensor.electrons_per_count, sensor.white_level or 0
    longest = {"patterns": list(groundwork.longest_frames), "seconds": seconds, "frames": frames}
    save_arrays(
        path, numbers=numbers, hot=groundwork.hot_samples, background=groundwork.background, **longest
    )


def load_groundwork(path: Path, sensor: Sensor) -> Groundwork:
    arrays = load_arrays(path)
    black_level, read_noise, electrons, white = arrays["numbers"].tolist()
    measured = Sensor(
        sensor.size, sensor.cfa, sensor.bits, black_level, read_noise, electrons, int(white) or None
    )
    frames = map(Exposed, arrays["seconds"].tolist(), arrays["frames"])
    longest = dict(zip(arrays["patterns"].tolist(), frames, strict=True))
    return Groundwork(measured, arrays["hot"], arrays["background"], longest)


def save_response(path: Path, response: Array) -> None:
    with atomic_output(path) as partial:
        partial.write_bytes(response.data)


def load_response(path: Path, first: int = 0, stop: int = 2**32 - 1) -> Array:
    """Its part for the samples `first..stop`. Only that is read."""
    size = path.stat().st_size
    if size % RESPONSE.itemsize:
        raise damaged(path)
    if not size:
        return np.empty(0, RESPONSE)
    mapped = np.asarray(np.memmap(path, RESPONSE, "r"))
    part = mapped[bisect_left(mapped["sample"], max(first, 0)) : bisect_left(mapped["sample"], stop)].copy()
    # A kernel will index with these.
    samples = part["sample"].astype(np.int64)
    if len(part) and not (first <= samples[0] and samples[-1] < stop and (np.diff(samples) > 0).all()):
        raise damaged(path)
    return part
