"""Capture, solve and publish, each on a thread of its own, with at most one frame waiting between them."""

import logging
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from grrd.arrays import Picture
from grrd.daemon.handover import Slot
from grrd.daemon.head import Head
from grrd.daemon.pulse import Pulse
from grrd.daemon.status import Status
from grrd.daemon.workers import Workers
from grrd.errors import GrrdError
from grrd.model.choices import Preset
from grrd.model.frame import RawFrame
from grrd.wire.messages import picture_fields
from grrd.wire.publisher import Publisher

_MOMENT = 0.1
_PAPER_ALLOWANCE = 900.0
"""The published solver takes minutes for a frame, which is no hang."""

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Job:
    """A frame on its way through the stages, with the head that took it."""

    seq: int
    frame: RawFrame
    head: Head
    since: float
    assessed: dict[str, Any] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)

    def ends(self, stage: str) -> None:
        now = time.perf_counter()
        self.timings[stage], self.since = now - self.since, now

    def facts(self) -> dict[str, Any]:
        return {
            "seq": self.seq,
            "time_ns": self.frame.time_ns,
            "t0": self.frame.shutter.t0,
            "line_time": self.frame.shutter.line_time,
            **self.assessed,
            "calibration": self.head.calibration_id,
            "source": self.frame.source,
            "preset": self.head.settings.preset.value,
            "timings": self.timings,
        }


class Pipeline:
    def __init__(self, head: Head, status: Status, workers: Workers) -> None:
        self.head = status.head = head
        self.pulses = {"capture": Pulse(), "solve": Pulse()}
        self._status, self._workers = status, workers
        self._captured: Slot[_Job] = Slot()
        self._solved: Slot[tuple[_Job, Picture]] = Slot()
        self._offers: Slot[tuple[Head, Future[None]]] = Slot()
        self._stopping = threading.Event()

    def capture_frames(self) -> None:
        due = time.monotonic()
        try:
            while not self._stopping.wait(min(max(due - time.monotonic(), 0), _MOMENT)):
                with self.pulses["capture"].working():
                    due = time.monotonic() if self._adopt_offer() else due
                    job = self._capture() if time.monotonic() >= due else None
                if job is None:
                    continue
                due = max(due + job.head.period(job.frame.shutter), time.monotonic())
                if dropped := self._captured.put(job, wait=job.head.settings.is_lossless):
                    self._status.dropped += 1
                    dropped.head.raw_buffers.give_back(dropped.frame.counts)
        finally:
            self.head.camera.close()

    def solve_frames(self) -> None:
        while True:
            job = self._captured.take()
            head, frame, picture = job.head, job.frame, job.head.pictures.take()
            job.ends("wait")
            with self.pulses["solve"].working(
                _PAPER_ALLOWANCE if head.settings.preset is Preset.PAPER else 0
            ):
                found = head.follower.develop(frame, picture)
            job.assessed = found.facts()
            self._status.note(found, frame.shutter)
            job.ends("solve")
            head.raw_buffers.give_back(frame.counts)
            self._solved.put((job, picture), wait=True)
            self._workers.ring()
            if not self._workers.is_running("align") and (correction := head.follower.correction()):
                self._workers.spawn("align", correction)

    def publish_frame(self, publisher: Publisher) -> None:
        """Send the solved frame, if there is one."""
        if solved := self._solved.poll():
            job, picture = solved
            pixels = picture_fields(picture, job.head.settings.dtype)
            job.ends("encode")
            publisher.send("hdr", {"run": self._status.run} | job.facts() | pixels)
            job.head.pictures.give_back(picture)
            self._status.count_published()

    def replace_head(self, head: Head) -> None:
        """Wait until it has taken over between two frames, or raise why its camera refused."""
        outcome: Future[None] = Future()
        self._offers.put((head, outcome), wait=True)
        outcome.result()

    def stop(self) -> None:
        self._stopping.set()
        for slot in (self._captured, self._solved, self._offers):
            slot.close()

    def _capture(self) -> _Job | None:
        counts = self.head.raw_buffers.take()
        frame = self.head.camera.capture(counts)
        if frame is None:
            self.head.raw_buffers.give_back(counts)
            return None
        exposure_began = time.perf_counter() - (time.time_ns() - frame.time_ns) / 1e9
        job = _Job(self._status.captured, frame, self.head, exposure_began)
        job.ends("capture")
        self._status.captured += 1
        self._steer(frame)
        return job

    def _steer(self, frame: RawFrame) -> None:
        exposure, camera = self.head.exposure, self.head.camera
        if exposure is None or (line_times := camera.line_times) is None:
            return
        if shutter := exposure.steer(frame.counts, frame.shutter, line_times):
            try:
                camera.set_shutter(shutter)
            except GrrdError as error:
                log.warning("The exposure stays as it is: %s", error)

    def _adopt_offer(self) -> bool:
        if (offer := self._offers.poll()) is None:
            return False
        head, outcome = offer
        try:
            head.take_over()
        except GrrdError as error:
            outcome.set_exception(error)
            return False
        self.head = self._status.head = head
        outcome.set_result(None)
        return True
