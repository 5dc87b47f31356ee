"""Capture, solve and publish, each on a thread of its own, with at most one frame waiting between them."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from grrd.arrays import Counts, Picture
from grrd.daemon.handover import Pool, Slot
from grrd.daemon.settings import Settings
from grrd.daemon.startup import Head
from grrd.daemon.status import Status
from grrd.model.frame import RawFrame
from grrd.solve.solver import new_picture
from grrd.wire.messages import picture_fields
from grrd.wire.publisher import Publisher


@dataclass(eq=False)
class _Job:
    """A frame on its way through the stages."""

    seq: int
    frame: RawFrame
    saturated: float = 0.0
    timings: dict[str, float] = field(default_factory=dict)
    since: float = field(default_factory=time.perf_counter)

    def ends(self, stage: str) -> None:
        now = time.perf_counter()
        self.timings[stage], self.since = now - self.since, now


class Pipeline:
    def __init__(self, head: Head, settings: Settings, status: Status, on_solved: Callable[[], None]) -> None:
        self._head, self._settings, self._status, self._on_solved = head, settings, status, on_solved
        sensor, scene = head.calibration.sensor, head.calibration.scene
        self._raw_buffers: Pool[Counts] = Pool(sensor.new_frame)
        self._pictures: Pool[Picture] = Pool(lambda: new_picture(scene))
        self._captured: Slot[_Job] = Slot(lossless=settings.is_lossless)
        self._solved: Slot[tuple[_Job, Picture]] = Slot(lossless=True)
        self._stopping = threading.Event()

    def capture_frames(self) -> None:
        due = time.monotonic()
        while not self._stopping.wait(max(due - time.monotonic(), 0)):
            started = time.perf_counter()
            job = _Job(
                self._status.captured, self._head.camera.capture(self._raw_buffers.take()), since=started
            )
            job.ends("capture")
            self._status.captured += 1
            due = max(due + self._period(job.frame), time.monotonic())
            if dropped := self._captured.put(job):
                self._status.dropped += 1
                self._raw_buffers.give_back(dropped.frame.counts)

    def solve_frames(self) -> None:
        follows = False
        while True:
            job, picture = self._captured.take(), self._pictures.take()
            job.ends("wait")
            job.saturated = self._head.solver.solve(
                job.frame.counts, job.frame.shutter, picture, follows=follows
            )
            job.ends("solve")
            self._raw_buffers.give_back(job.frame.counts)
            self._solved.put((job, picture))
            self._on_solved()
            follows = True

    def publish_frame(self, publisher: Publisher) -> None:
        """Send the solved frame, if there is one."""
        if solved := self._solved.poll():
            job, picture = solved
            pixels = picture_fields(picture, self._settings.dtype)
            job.ends("encode")
            publisher.send("hdr", self._facts(job) | pixels)
            self._pictures.give_back(picture)
            self._status.count_published()

    def stop(self) -> None:
        self._stopping.set()
        self._captured.close()
        self._solved.close()

    def _period(self, frame: RawFrame) -> float:
        """Without a set rate, frames come as fast as a sensor could expose them."""
        fps = self._settings.fps
        if fps is None:
            return frame.shutter.longest(self._head.calibration.sensor.size.height)
        return 1 / fps if fps else 0.0

    def _facts(self, job: _Job) -> dict[str, Any]:
        return {
            "run": self._status.run,
            "seq": job.seq,
            "time_ns": job.frame.time_ns,
            "t0": job.frame.shutter.t0,
            "line_time": job.frame.shutter.line_time,
            "saturated": job.saturated,
            "calibration": self._head.calibration.id,
            "source": job.frame.source,
            "preset": self._settings.preset.value,
            "timings": job.timings,
        }
