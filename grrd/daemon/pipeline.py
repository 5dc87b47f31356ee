"""Capture, solve and deliver, each on a thread of its own, with at most one frame waiting between them."""

import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import TYPE_CHECKING

from grrd.arrays import Picture
from grrd.camera.camera import RawFrame
from grrd.daemon.monitoring.status import Status
from grrd.daemon.monitoring.watchdog import Heartbeat
from grrd.daemon.outputs.output import Job, Output
from grrd.daemon.setup import Change, Setup
from grrd.daemon.threads import Closed, Slot, TaskQueue, Workers
from grrd.errors import GrrdError
from grrd.model.choices import Preset
from grrd.model.drift import Drift
from grrd.wire.control import Result

if TYPE_CHECKING:
    from grrd.adapt.assessment import Assessment
    from grrd.daemon.drift_tracker import DriftTracker

MOMENT = 0.1
_PAPER_ALLOWANCE = 900.0
"""The published solver takes minutes for a frame, which is no hang."""

log = logging.getLogger(__name__)


class Pipeline:
    def __init__(
        self, setup: Setup, outputs: Sequence[Output], status: Status, workers: Workers, changes: TaskQueue
    ) -> None:
        self.setup = status.setup = setup
        self.heartbeats = {"capture": Heartbeat(), "solve": Heartbeat()}
        self.shutter = setup.camera.own_shutter.but(setup.settings.t0, setup.settings.line_time)
        """Of the last frame."""
        self.stopping = threading.Event()
        self._outputs, self._status, self._workers, self._changes = outputs, status, workers, changes
        self._captured: Slot[Job] = Slot()
        self._solved: Slot[tuple[Job, Picture]] = Slot()
        self._offers: Slot[tuple[Change, Future[int]]] = Slot()
        self._last_solved = 0

    def capture_frames(self) -> None:
        due = began = time.monotonic()
        try:
            while not self.stopping.wait(min(max(due - time.monotonic(), 0), MOMENT)):
                with self.heartbeats["capture"].working():
                    due = min(due, began + self.setup.period(self.shutter)) if self._adopt_offer() else due
                    job = self._capture() if time.monotonic() >= due else None
                if job is None:
                    continue
                began, due = due, max(due + job.setup.period(job.frame.shutter), time.monotonic())
                self._hand_on(job)
        finally:
            self.setup.camera.close()

    def solve_frames(self) -> None:
        while True:
            job = self._captured.take()
            picture = job.setup.pictures.take()
            found = self._solve(job, picture)
            self._solved.put((job, picture), wait=True)
            self._track_drift(job.setup)
            self._workers.ring()
            job.setup.drift_tracker.give_way(found)

    def deliver_frame(self) -> None:
        """Hand the solved frame to the outputs, if there is one."""
        if solved := self._solved.poll():
            job, picture = solved
            for output in self._outputs:
                output.solved(job, picture)
            job.setup.pictures.give_back(picture)
            job.setup.raw_buffers.give_back(job.frame.counts)
            self._status.count_published()

    def apply(self, change: Change) -> int:
        """Wait until it has taken over, and give its first frame's `seq`, or raise why its camera refused."""
        outcome: Future[int] = Future()
        self._offers.put((change, outcome), wait=True)
        while not wait([outcome], MOMENT).done:
            if self.stopping.is_set():
                raise Closed
        return outcome.result()

    def stop(self) -> None:
        self.stopping.set()
        for slot in (self._captured, self._solved, self._offers):
            slot.close()

    def _capture(self) -> Job | None:
        counts, offset_before = self.setup.raw_buffers.take(), _wall_clock_offset()
        frame = self.setup.camera.capture(counts)
        if frame is None:
            self.setup.raw_buffers.give_back(counts)
            return None
        # If the wall clock was set meanwhile, the frame's time is by the clock before that, or after.
        starts = (frame.time_ns / 1e9 - offset for offset in (offset_before, _wall_clock_offset()))
        exposure_began = min(starts, key=lambda start: abs(time.perf_counter() - start))
        job = Job(self._status.run, self._status.captured, frame, self.setup, exposure_began)
        job.ends("capture")
        self._status.captured += 1
        self.shutter = frame.shutter
        self._steer(frame)
        return job

    def _hand_on(self, job: Job) -> None:
        """A dropped frame must not outlive this call: it may be the last to hold a replaced set-up."""
        for output in self._outputs:
            output.captured(job)
        if dropped := self._captured.put(job, wait=job.setup.settings.is_lossless):
            self._status.dropped += 1
            dropped.setup.raw_buffers.give_back(dropped.frame.counts)

    def _steer(self, frame: RawFrame) -> None:
        exposure, camera = self.setup.auto_exposure, self.setup.camera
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
        change, outcome = offer
        try:
            change.take_over()
        except GrrdError as error:
            outcome.set_exception(error)
            return False
        self.setup = self._status.setup = change.setup
        outcome.set_result(self._status.captured)
        return True

    def _solve(self, job: Job, picture: Picture) -> "Assessment":
        setup, frame = job.setup, job.frame
        frames, self._last_solved = max(job.seq - self._last_solved, 1), job.seq
        job.ends("wait")
        with self.heartbeats["solve"].working(_PAPER_ALLOWANCE * (setup.settings.preset is Preset.PAPER)):
            found = setup.imager.reconstruct(
                frame.counts, frame.shutter, picture, follows=True, frames=frames
            )
        found = setup.drift_tracker.note(found)
        if setup.auto_exposure is not None:
            setup.auto_exposure.note(found.motion, frame.shutter)
        job.assessed = found.facts()
        self._status.note(found, frame.shutter)
        job.ends("solve")
        return found

    def _track_drift(self, setup: Setup) -> None:
        tracker = setup.drift_tracker
        if setup.settings.track_drift and (drift := tracker.begin_correction()) is not None:
            self._changes.add(partial(self._correct_drift, tracker, drift), always=True)

    def _correct_drift(self, tracker: "DriftTracker", drift: Drift) -> Result:
        """It is a change like any other, so it starts from whatever set-up those before it have left."""
        setup = self.setup
        if setup.drift_tracker is not tracker or not setup.settings.track_drift:
            tracker.abandon_correction()
        elif corrected := tracker.correct(drift, setup.with_drift):
            self.apply(Change(corrected))
        return {}


def _wall_clock_offset() -> float:
    return time.time_ns() / 1e9 - time.perf_counter()
