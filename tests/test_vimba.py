"""The real vmbpy and VmbC, on a simulated Alvium."""

import time
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest

from grrd.camera.vimba.camera import VimbaCamera
from grrd.camera.vimba.setup import Setup
from grrd.errors import GrrdError, InputError
from grrd.model.sensor import Cfa
from grrd.model.shutter import PROTOTYPE_SHUTTER, Shutter
from grrd.model.size import Size
from tests.support import heads
from tests.support.alvium.bench import SERIAL
from tests.support.frames import capture_until, next_frame


def sensor(**changes):
    return replace(heads.filmed()[0].sensor, **changes)


@pytest.fixture
def camera_with(alvium):
    with ExitStack() as stack:

        def make(**changes):
            setup = replace(Setup(sensor(), PROTOTYPE_SHUTTER, serial=SERIAL), **changes)
            return stack.enter_context(closing(VimbaCamera(setup)))

        yield make


def take(camera):
    """The next frame, which must be whole and match the shutter that it carries."""
    frame, (optics, _, truth) = next_frame(camera, camera.setup.sensor.new_frame()), heads.filmed()
    signal = (
        optics.flux(truth) * frame.shutter.exposures(len(frame.counts))[:, None] + camera.setup.black_level
    )
    np.testing.assert_allclose(frame.counts, np.minimum(signal, camera.setup.sensor.full_scale), atol=0.51)
    return frame


def trouble_of(camera, state, words=""):
    def is_there(_):
        return (trouble := camera.health.trouble) and trouble.state == state and words in trouble.detail

    capture_until(camera, camera.setup.sensor.new_frame(), is_there)
    return camera.health.trouble.detail


def test_everything_automatic_and_every_correction_goes_off(alvium, camera_with):
    take(camera_with(black_level=4.0))
    expected = {
        **dict.fromkeys(("ExposureAuto", "GainAuto", "BalanceWhiteAuto", "ConvolutionMode"), "Off"),
        **dict.fromkeys(("LUTEnable", "ContrastEnable", "ColorTransformationEnable", "ReverseX"), False),
        **{"Gain": 0, "Sharpness": 0, "Gamma": 1, "BinningHorizontal": 1, "OffsetX": 0, "BlackLevel": 4},
        **{"BalanceRatio": [1, 1], "CorrectionMode": ["Off", "Off"], "TriggerMode": ["Off", "On"]},
        **{"PixelFormat": "BayerRG8", "SensorShutterMode": "GlobalResetReleaseShutter"},
    }
    assert {name: alvium[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("changes", "pixel_format"), [({}, "BayerRG8"), ({"bits": 10}, "BayerRG10"), ({"cfa": Cfa.MONO}, "Mono8")]
)
def test_a_frame_carries_the_times_that_the_camera_took(alvium, camera_with, changes, pixel_format):
    frame = take(camera_with(sensor=sensor(**changes)))
    assert (alvium["PixelFormat"], frame.source) == (pixel_format, SERIAL)
    assert frame.shutter.line_time == pytest.approx(50.96e-6, rel=1e-4)
    assert frame.shutter.t0 == pytest.approx(4 * frame.shutter.line_time)


def test_a_line_time_out_of_reach_is_clipped_with_a_warning(camera_with, caplog):
    assert take(camera_with(shutter=Shutter(1e-4, 188e-6))).shutter.line_time == pytest.approx(
        94e-6, rel=0.01
    )
    assert "not 188.0us" in caplog.text


def test_a_measured_line_time_overrides_the_cameras(camera_with):
    assert next_frame(camera_with(measured_line_time=50e-6), sensor().new_frame()).shutter.line_time == 50e-6


def test_a_frames_time_is_the_start_of_its_exposure_in_unix_time(alvium, camera_with):
    frame = take(camera_with(shutter=Shutter(0.4, 51e-6)))
    began = alvium["exposure_began_ns"] + time.time_ns() - time.monotonic_ns()
    assert frame.time_ns == pytest.approx(began, abs=0.05e9)


def test_a_bracket_needs_no_restart_of_the_stream(alvium, camera_with):
    camera = camera_with(shutter=Shutter(0.001, 0))
    for exposure in (0.001, 0.004, 0.016):
        camera.set_shutter(Shutter(exposure, 0))
        assert take(camera).shutter.t0 == pytest.approx(exposure, rel=0.01)
    assert (alvium["SensorShutterMode"], alvium["stream_starts"]) == ("RollingShutter", 1)


def test_triggers_never_fall_into_an_exposure(alvium, camera_with):
    camera = camera_with(shutter=Shutter(0.15, 51e-6))
    for _ in range(4):
        take(camera)
    assert (alvium["early_triggers"], alvium["stream_starts"], camera.health.trouble) == (0, 1, None)


def test_a_hardware_trigger_may_stay_silent(alvium, camera_with):
    camera = camera_with(trigger="line0")
    trouble_of(camera, "degraded", "waiting for a trigger on line0")
    alvium["pulses"] = 1
    take(camera)
    assert (alvium["stream_starts"], camera.health.trouble) == (1, None)


def test_free_running_gives_the_newest_frame_after_a_pause_and_counts_the_rest(alvium, camera_with):
    camera = camera_with(trigger="free")
    take(camera)
    time.sleep(0.5)
    paused_until = time.time_ns()
    assert take(camera).time_ns > paused_until - 0.25e9
    assert camera.health.lost > 4  # More than it has buffers.
    assert alvium["TriggerMode"] == ["Off", "Off"]


def test_frames_that_go_missing_are_counted(alvium, camera_with):
    alvium["skip_frame_every"] = 2
    trouble_of(camera_with(trigger="free"), "degraded", "frames are being lost")


@pytest.mark.parametrize(
    ("camera", "setup", "cause"),
    [
        ({"without": ["GlobalResetReleaseShutter"]}, {}, "no global reset release"),
        ({"without": ["SensorShutterMode"]}, {}, "no global reset release"),
        (
            {"serial": "0OTHER"},
            {},
            f"0OTHER is refused: the calibration is for serial {SERIAL}.*allow_other_serial",
        ),
        ({}, {"size": Size(64, 48)}, "and the calibration's is 64x48"),
        ({}, {"cfa": Cfa.GBRG}, "PixelFormat cannot be BayerGB8"),
        ({}, {"bits": 12}, "PixelFormat cannot be BayerRG12"),
        ({}, {"cfa": Cfa.RGB}, "rgb samples"),
        ({"source_sticks_not": 1}, {}, "TriggerSource stays Line1 after it was set to Software"),
        ({"acquiring": 1}, {}, "is locked at"),
    ],
)
def test_a_camera_that_does_not_fit_is_refused_with_the_reason(alvium, camera_with, camera, setup, cause):
    alvium.plug(**camera)
    with pytest.raises(InputError, match=cause):
        take(camera_with(sensor=sensor(**setup)))


def test_a_setup_that_is_refused_leaves_the_old_one(camera_with):
    camera = camera_with()
    before = take(camera)
    for change in ({"sensor": sensor(bits=12)}, {"camera_id": "DEV_NONE"}, {"shutter": Shutter(11, 51e-6)}):
        with pytest.raises(GrrdError):
            camera.change(replace(camera.setup, **change))
        assert take(camera).shutter == before.shutter


@pytest.mark.slow
def test_it_waits_for_a_camera_and_sets_it_up_again_after_each_loss(alvium, camera_with):
    alvium.unplug()
    camera = camera_with(camera_id="DEV_TEST")
    trouble_of(camera, "no-camera", "no camera DEV_TEST is connected")
    alvium.plug()
    take(camera)
    alvium.plug()  # Too brief for vmbpy to notice.
    trouble_of(camera, "no-camera", "does not answer")
    take(camera)
    alvium.unplug()
    trouble_of(camera, "no-camera", "is connected")
    alvium.plug(serial="0OTHER")
    trouble_of(camera, "no-camera", "0OTHER is refused")
    alvium.plug()
    take(camera)
    assert camera.health.trouble is None


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"held_elsewhere": 1}, "another program may hold it"),
        ({"DeviceLinkSpeed": 50_000_000, "most_throughput": 1000}, "only 50 MB/s; use a USB 3 cable"),
    ],
)
def test_a_camera_that_is_of_no_use_yet_is_a_state(alvium, camera_with, fault, words):
    alvium.plug(**fault)
    camera = camera_with()
    trouble_of(camera, "no-camera", words)
    alvium.plug()
    take(camera)


def test_a_missing_transport_layer_says_what_to_install(producer, camera_with, monkeypatch, tmp_path):
    monkeypatch.setenv("GENICAM_GENTL64_PATH", str(tmp_path))
    camera = camera_with()
    assert "GENICAM_GENTL64_PATH" in trouble_of(camera, "no-camera", "install Vimba X")
    monkeypatch.setenv("GENICAM_GENTL64_PATH", str(producer))
    take(camera)


def test_incomplete_frames_are_never_handed_on(alvium, camera_with):
    alvium["incomplete_every"] = 1
    camera, counts = camera_with(), sensor().new_frame()
    assert capture_until(camera, counts, lambda _: camera.health.incomplete > 10) == []
    assert not counts.any()
    assert all(word in camera.health.trouble.detail for word in ("usbfs", "MaxTransferSize", "bus"))
    alvium["incomplete_every"] = 2
    for _ in range(4):
        take(camera)
    alvium["incomplete_every"] = 0
    capture_until(camera, counts, lambda _: camera.health.trouble is None)
    assert alvium["stream_starts"] == 1


def test_lost_triggers_are_counted_and_sent_again(alvium, camera_with):
    alvium["lose_trigger_every"] = 2
    camera = camera_with()
    for _ in range(4):
        take(camera)
    assert (camera.health.lost, camera.health.trouble.detail) == (3, "triggers are being lost")
    assert alvium["stream_starts"] == 1


@pytest.mark.parametrize("trigger", ["software", "free"])
def test_a_stalled_stream_is_restarted(alvium, camera_with, trigger):
    camera = camera_with(trigger=trigger)
    take(camera)
    alvium["stalled"] = 1
    trouble_of(camera, "degraded", "stalled")
    take(camera)
    assert alvium["stream_starts"] == 2


@pytest.mark.slow
def test_restarts_that_do_not_help_grow_rare(alvium, camera_with):
    alvium["lose_trigger_every"] = 1
    camera = camera_with()
    capture_until(camera, sensor().new_frame(), lambda _: alvium["stream_starts"] == 3)
    assert camera.health.lost == 3 + 6
    alvium["lose_trigger_every"] = 0
    take(camera)
    assert alvium["stream_starts"] == 3
