"""A real `grrd run` in a process of its own, seen as a subscriber and the kernel see it."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import zmq

from grrd import request
from grrd.arrays import Counts, Picture
from grrd.errors import GrrdError
from grrd.model.choices import Preset
from grrd.wire.messages import decode, peek, pixels_of
from grrd_tools.bench.rig import Rig, Shot
from grrd_tools.usage import Usage

_FRAMES_TO_SETTLE = 4


class WatchedDaemon:
    def __init__(
        self, process: "subprocess.Popen[bytes]", subscriber: "zmq.Socket[bytes]", folder: str
    ) -> None:
        self._process, self._subscriber, self._folder = process, subscriber, folder
        self.publish, self.usage = f"ipc://{folder}/publish", Usage(process.pid)
        started = time.perf_counter()
        self.seconds_to_first_frame = self._next_frame() - started
        process.send_signal(signal.SIGSTOP)

    def run_frames(self, count: int) -> tuple[list[float], float]:
        """Unpause it for a while, and give each frame's seconds, and the mean of its newly touched pages."""
        while self._subscriber.poll(0):
            self._subscriber.recv()
        self.resume()
        started = [self._next_frame() for _ in range(_FRAMES_TO_SETTLE)][-1]
        faults = self.usage.page_faults
        ends = [self._next_frame() for _ in range(count)]
        self._process.send_signal(signal.SIGSTOP)
        return np.diff([started, *ends]).tolist(), (self.usage.page_faults - faults) / count

    def pictures(self) -> Iterator[tuple[int, Picture, float]]:
        """Unpause it, and give each frame's number in the replayed folder, its picture and its instant."""
        self.resume()
        while True:
            self._next_frame()
            fields = decode(self._message.buffer)
            yield int(Path(fields["source"]).stem), pixels_of(fields), fields["instant"]

    def delays(self, count: int) -> tuple[list[float], float]:
        """Unpause it, and give the seconds until each picture was decoded, and the share of frames dropped.

        A replayed frame's `time_ns` is when it was handed over, which stands for the end of its exposure.
        """
        self.run_frames(1)
        delays, numbers = [], []
        for _ in islice(self.pictures(), _FRAMES_TO_SETTLE + count):
            facts = peek(self._message.buffer)
            delays.append((time.time_ns() - facts["time_ns"]) / 1e9)
            numbers.append(facts["seq"])
        return delays[-count:], 1 - count / (numbers[-1] - numbers[-1 - count])

    def reload(self) -> None:
        """Unpause it, and wait until the stream has gone on from a reload."""
        self.resume()
        self._process.send_signal(signal.SIGHUP)
        ask = partial(request, {"cmd": "status"}, f"ipc://{self._folder}/control")
        while not (status := ask())["reloads"]:
            if status["reload_error"]:
                raise GrrdError(f"the daemon does not reload: {status['reload_error']}")
            self._next_frame()
        self.run_frames(1)

    def resume(self) -> None:
        self._process.send_signal(signal.SIGCONT)

    def _next_frame(self) -> float:
        while not self._subscriber.poll(200):
            check_alive(self._process, self._folder)
        self._message = self._subscriber.recv(copy=False)
        return time.perf_counter()


def to_and_fro(shots: list[Shot]) -> list[Counts]:
    return [shot.counts for shot in shots + shots[-2:0:-1]]


@contextmanager
def replaying(
    calibration: Path, rig: Rig, frames: list[Counts], fps: float | None = 0, preset: Preset = Preset.LIVE
) -> Iterator[WatchedDaemon]:
    """The frames play in a loop, by default as fast as they can be solved."""
    with (
        tempfile.TemporaryDirectory() as folder,
        zmq.Context() as context,
        context.socket(zmq.SUB) as subscriber,
    ):
        for number, counts in enumerate(frames):
            np.save(Path(folder, f"{number}.npy"), counts)
        subscriber.subscribe(b"hdr\0")
        subscriber.connect(f"ipc://{folder}/publish")
        arguments = [
            f"--calibration={calibration}", f"--camera=replay:{folder}", f"--backend={rig.backend.value}",
            f"--t0={rig.shutter.t0}", f"--line-time={rig.shutter.line_time}", f"--preset={preset.value}",
            *([] if fps is None else [f"--fps={fps}"]),
        ]  # fmt: skip
        with running_in(folder, arguments) as process:
            yield WatchedDaemon(process, subscriber, folder)


@contextmanager
def running_in(folder: str, arguments: list[str]) -> Iterator["subprocess.Popen[bytes]"]:
    """The folder gets its state, its `log`, and the sockets `publish` and `control`."""
    sockets = (f"--{name}=ipc://{folder}/{name}" for name in ("publish", "control"))
    command, environment = (
        [sys.executable, "-m", "grrd", "run", *arguments, *sockets],
        os.environ | {"STATE_DIRECTORY": folder},
    )
    with (
        Path(folder, "log").open("wb") as log,
        subprocess.Popen(command, stderr=log, env=environment) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def stalled_subscriber(endpoint: str) -> "zmq.Socket[bytes]":
    """It is never read, so the daemon's queue for it fills."""
    stalled: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
    stalled.rcvhwm, stalled.linger = 1, 0
    stalled.subscribe(b"hdr\0")
    stalled.connect(endpoint)
    return stalled


def check_alive(process: "subprocess.Popen[bytes]", folder: str) -> None:
    if process.poll() is not None:
        raise GrrdError(
            f"the daemon ended with {process.returncode}: {Path(folder, 'log').read_text().strip()[-2000:]}"
        )
