"""What a change of the set-up keeps, what it lets go of, and how new parts plug in."""

import logging
import threading
import time
import weakref
from contextlib import contextmanager

import pytest

import grrd
from grrd.camera import kinds
from grrd.camera.camera import Health, Opened, RawFrame, nothing
from grrd.camera.replay import ReplayCamera
from grrd.cli.common import _Formatter
from grrd.daemon import service
from grrd.daemon import setup as setups
from grrd.daemon.monitoring.status import Status
from grrd.daemon.outputs.output import Output
from grrd.daemon.pipeline import Pipeline
from grrd.daemon.service import Daemon
from grrd.daemon.settings import Settings
from grrd.daemon.setup import Setup, open_setup
from grrd.files.sidecars import write_raw
from grrd.model.shutter import Shutter
from tests.support import heads
from tests.support.commands import PATIENCE


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def serving(sockets, **given):
    """A daemon in this process, and a way to send it requests."""
    endpoints = {name: f"ipc://{sockets}/{name}" for name in ("publish", "control")}
    running = Daemon(Settings(backend="cpu", **endpoints, **given))
    thread = threading.Thread(target=running.run)
    thread.start()
    try:
        wait_until(lambda: running.status.published or not thread.is_alive())
        yield (
            running,
            lambda cmd, **rest: grrd.request({"cmd": cmd, **rest}, endpoints["control"], timeout=60),
        )
    finally:
        running.stop()
        thread.join()


@pytest.fixture
def knocked(tmp_path):
    calibration = heads.rig().calibration
    frame = grrd.simulate(calibration, faults="drift=1.3,-0.6", saturation=0.05)
    grrd.save_calibration(calibration, tmp_path / "head.h5")
    write_raw(tmp_path / "raw.npy", frame.raw, Shutter(frame.t0, frame.line_time), {})
    return {"calibration": tmp_path / "head.h5", "camera": f"replay:{tmp_path}"}


def test_a_dropped_frame_does_not_keep_a_replaced_solver_alive(knocked):
    settings = Settings(backend="cpu", fps=20, **knocked)
    status = Status(settings)
    pipeline = Pipeline(open_setup(settings).setup, [], status, workers=None, changes=None)
    replaced, capture = weakref.ref(pipeline.setup.imager), threading.Thread(target=pipeline.capture_frames)
    capture.start()
    try:
        wait_until(lambda: status.captured)
        # Nothing is solved, so the one frame that follows pushes out the last of the old ones.
        first = pipeline.apply(open_setup(Settings(backend="cpu", fps=0.001, **knocked)))
        wait_until(lambda: replaced() is None)
        assert status.captured == first + 1
    finally:
        pipeline.stopping.set()
        capture.join()


@pytest.mark.parametrize("change", ["smoothing", "reload"])
def test_a_change_during_a_correction_of_drift_keeps_both(knocked, sockets, monkeypatch, change):
    begun, go_on, corrections, with_drift = threading.Event(), threading.Event(), [], Setup.with_drift

    def slow(setup, drift):
        corrections.append(drift)
        begun.set()
        assert go_on.wait(PATIENCE)
        if len(corrections) > 1:
            raise grrd.GrrdError("only the first may count")
        return with_drift(setup, drift)

    monkeypatch.setattr(Setup, "with_drift", slow)
    with serving(sockets, **knocked) as (running, ask):
        assert begun.wait(PATIENCE)
        threading.Timer(0.5, go_on.set).start()
        running.reload() if change == "reload" else ask("set", values={"smoothing": 2})
        wait_until(lambda: running.status.reloads or change != "reload")
        imager = running.status.setup.imager
    assert (imager.drift, imager.method.smoothing) == (corrections[0], 1 if change == "reload" else 2)


def test_without_tracking_the_correction_in_force_stays_and_no_other_is_made(knocked, sockets):
    with serving(sockets, **knocked, track_drift=False) as (running, ask):
        wait_until(lambda: running.status.published > 8)
        assert (ask("status")["fault"], running.status.setup.imager.drift.x) == ("drift", 0)
        ask("set", values={"track_drift": True})
        wait_until(lambda: running.status.setup.imager.drift)
        for values in {"track_drift": False}, {"smoothing": 2}:
            ask("set", values=values)
            assert running.status.setup.imager.drift.x == pytest.approx(1.3, abs=0.05)
        running.reload()
        wait_until(lambda: running.status.reloads)
        assert running.status.setup.imager.drift.x == pytest.approx(1.3, abs=0.05)


def test_a_reload_closes_the_camera_that_it_replaces_or_else_its_own(replay, monkeypatch):
    closed = []
    monkeypatch.setattr(ReplayCamera, "close", lambda camera: closed.append(camera))
    settings = Settings(calibration=replay[0][1], camera=replay[0][3], backend="cpu")
    old = open_setup(settings).setup
    change = open_setup(settings, running=old)
    assert closed == []  # It runs on until the new one takes over.
    change.take_over()
    assert closed == [old.camera]
    monkeypatch.setattr(setups, "_steering", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        open_setup(settings, running=change.setup)
    assert len(set(closed) - {old.camera, change.setup.camera}) == len(closed) - 1 == 1


@pytest.mark.parametrize("lamp", [20, 1])
def test_a_head_whose_rows_are_exposed_alike_runs_and_is_steered(tmp_path, sockets, lamp):
    grrd.save_calibration(heads.head(first_exposure=0.01, last_exposure=0.01)[1], tmp_path / "even.h5")
    with serving(sockets, calibration=tmp_path / "even.h5", faults=f"lamp={lamp}") as (running, ask):
        wait_until(lambda: running.status.published > 20)
        status = ask("status")
    assert (status["line_time"], status["auto_exposure"]) == (0, True)
    assert status["saturated"] < 0.15
    assert status["t0"] < 0.011 / lamp * 2


@pytest.mark.parametrize("where", ["set", "get", "reload", "drift"])
def test_an_unforeseen_failure_is_logged_with_its_traceback(knocked, sockets, monkeypatch, caplog, where):
    def fail(*_, **__):
        raise KeyError("unforeseen")

    target = {
        "set": "grrd.daemon.setup.Setup.with_settings",
        "get": "grrd.daemon.control.commands.live_values",
        "reload": "grrd.daemon.service.check_reloadable",
        "drift": "grrd.daemon.setup.Setup.with_drift",
    }
    monkeypatch.setattr(target[where], fail)
    with serving(sockets, **knocked, track_drift=where == "drift") as (running, ask):
        with pytest.raises(grrd.GrrdError, match="turns"):
            ask("set", values={"turns": 9})
        if where == "reload":
            running.reload()
        elif where != "drift":
            with pytest.raises(grrd.GrrdError, match="unforeseen"):
                ask(where, **{"values": {}} if where == "set" else {})
        wait_until(lambda: any(record.levelno == logging.ERROR for record in caplog.records))
        assert ask("status")["published"]
    (record,) = (record for record in caplog.records if record.levelno == logging.ERROR)
    first, *rest = _Formatter().format(record).split("\n")
    assert (first.startswith("error: "), rest[-1]) == (True, "    KeyError: 'unforeseen'")
    assert any("in fail" in line for line in rest)


class BlackCamera:
    description, line_times, own_shutter, health = "a capped lens", None, Shutter(1e-3, 1e-5), Health()

    @classmethod
    def open(cls, settings, calibration, running, report):
        return Opened(cls(), calibration)

    @staticmethod
    def drift_source(settings):
        return None

    def prepare(self, settings, shutter, *, is_by_hand):
        return nothing

    def capture(self, counts):
        counts[...] = 0
        return RawFrame(counts, self.own_shutter, "black", time.time_ns())

    def close(self):
        pass


class Tally(Output):
    def __init__(self, commands, _):
        self.sources = []
        commands.by_name["tally"] = lambda _: {"sources": self.sources}

    def solved(self, job, picture):
        self.sources.append(job.frame.source)

    def status(self):
        return {"tallied": len(self.sources)}


def test_a_new_camera_and_a_new_output_each_take_one_class_and_one_line(
    calibration_path, sockets, monkeypatch
):
    kinds.KINDS.append(kinds.CameraKind("black", f"{__name__}:BlackCamera", has_shutter=False))
    monkeypatch.setattr(service, "OUTPUTS", [*service.OUTPUTS, Tally])
    try:
        with serving(sockets, calibration=calibration_path, camera="black") as (_, ask):
            ask("set", values={"mirror": True})
            status, sources = ask("status"), ask("tally")["sources"]
    finally:
        kinds.KINDS.pop()
    assert (status["camera"], status["tallied"], set(sources)) == ("black", status["published"], {"black"})
