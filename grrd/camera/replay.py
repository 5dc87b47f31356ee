"""A folder of raw frames, played in a loop."""

import itertools
import time
from pathlib import Path

import numpy as np

from grrd.arrays import Counts
from grrd.camera.camera import Health
from grrd.errors import InputError
from grrd.files.raw import raw_frames_in, read_counts, read_shutter
from grrd.model.frame import RawFrame
from grrd.model.sensor import Sensor
from grrd.model.shutter import Shutter

# Decoding a full-size PNG takes about as long as solving it, so a loop that fits in this is decoded once.
_KEPT_BYTES = 200 << 20


class ReplayCamera:
    line_times = None

    def __init__(
        self, folder: Path, sensor: Sensor, t0: float | None = None, line_time: float | None = None
    ) -> None:
        paths = raw_frames_in(folder)
        self.description = f"{len(paths)} frame{'s' * (len(paths) > 1)} of {folder}"
        self._playlist = itertools.cycle([(path, read_shutter(path, t0, line_time)) for path in paths])
        self._sensor, self.health = sensor, Health()
        self._decoded: dict[Path, Counts] = {}
        # Reading one frame now refuses a folder from another head before the long start.
        self._loop_fits = len(paths) * read_counts(paths[0], sensor).nbytes <= _KEPT_BYTES

    def capture(self, counts: Counts) -> RawFrame:
        started = time.time_ns()
        path, shutter = next(self._playlist)
        stored = self._decoded[path] if path in self._decoded else read_counts(path, self._sensor)
        if self._loop_fits and path.suffix.lower() != ".npy":
            self._decoded[path] = stored
        np.copyto(counts, stored)
        return RawFrame(counts, shutter, path.name, started)

    def set_shutter(self, shutter: Shutter) -> None:
        raise InputError("replayed frames are exposed already, so their shutter cannot change")

    def close(self) -> None:
        pass
