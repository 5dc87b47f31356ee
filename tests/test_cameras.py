"""One contract for every camera, and what is special to each."""

import time

import numpy as np
import pytest

from grrd.camera.replay import ReplayCamera
from grrd.camera.simulated import SimulatedCamera
from grrd.errors import InputError
from grrd.files.raw import write_raw
from grrd.model.shutter import Shutter
from grrd.sim.endoscope import Endoscope
from grrd.sim.scenes import PannedPicture
from tests.support import heads


@pytest.fixture
def optics():
    return heads.head()[0]


@pytest.fixture
def folder(tmp_path, optics):
    for number in (2, 10):
        counts = heads.photograph(optics, heads.ripples(optics.scene, number))[1]
        write_raw(tmp_path / f"{number}.png", counts, optics.shutter, {})
    return tmp_path


@pytest.fixture(params=["built-in", "panned", "replay"])
def camera(request, optics, folder):
    if request.param == "replay":
        return ReplayCamera(folder, optics.sensor)
    scene = (
        Endoscope(optics.scene) if request.param == "built-in" else PannedPicture(heads.tube(), optics.scene)
    )
    return SimulatedCamera(optics, scene, optics.shutter)


def test_a_camera_fills_the_callers_buffer_and_tells_how_and_when(camera, optics):
    buffers, started = [optics.sensor.new_frame() for _ in range(2)], time.time_ns()
    first, second = map(camera.capture, buffers)
    assert first.counts is buffers[0]
    assert 0 < np.mean(first.counts == 255) < 0.05
    assert (first.counts != second.counts).any()
    assert first.shutter == optics.shutter
    assert started <= first.time_ns <= second.time_ns <= time.time_ns()
    assert first.source
    assert camera.description


def test_replay_loops_and_lets_flags_win_over_the_json(folder, optics):
    camera = ReplayCamera(folder, optics.sensor, t0=0.001)
    frames = [camera.capture(optics.sensor.new_frame()) for _ in range(3)]
    assert [frame.source for frame in frames] == ["2.png", "10.png", "2.png"]
    assert frames[0].shutter == Shutter(0.001, optics.shutter.line_time)
    np.testing.assert_array_equal(frames[0].counts, frames[2].counts)


def test_replay_refuses_another_heads_frames_at_once(folder):
    with pytest.raises(InputError, match=r"2\.png: the frame is"):
        ReplayCamera(folder, heads.head("bonded")[0].sensor)


def test_a_longer_exposure_saturates_more_of_the_simulated_frame(optics):
    def saturated(shutter):
        camera = SimulatedCamera(optics, Endoscope(optics.scene), shutter)
        return np.mean(camera.capture(optics.sensor.new_frame()).counts == 255)

    assert saturated(optics.shutter.but(0.3, None)) > 2 * saturated(optics.shutter)
