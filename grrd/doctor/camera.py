"""Checks of the transport layer, the camera and its link."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from grrd.camera.vimba.configure import configure, link_problem, serial_of
from grrd.camera.vimba.features import Features
from grrd.camera.vimba.setup import Setup
from grrd.camera.vimba.system import LIBRARY_ERRORS, cameras_of, opened, vimba_system
from grrd.doctor.finding import Finding
from grrd.errors import GrrdError

_FAILURES: tuple[type[Exception], ...] = (GrrdError, *LIBRARY_ERRORS)


def check_cameras(camera_id: str, setup: Setup | None) -> Iterator[Finding]:
    """With a setup, the camera is configured as the daemon would do it."""
    with ExitStack() as stack:
        subject = "transport"
        try:
            system = stack.enter_context(vimba_system())
            yield Finding(
                subject, "ok", ", ".join(layer.get_name() for layer in system.get_all_transport_layers())
            )
            subject = "camera"
            results = [list(_check_camera(camera, setup)) for camera in cameras_of(system, camera_id)]
            yield from min(results, key=lambda findings: any(each.verdict == "fault" for each in findings))
        except GrrdError as error:
            yield Finding(subject, "fault", str(error))


def _check_camera(camera: Any, setup: Setup | None) -> Iterator[Finding]:
    name = camera.get_model()
    try:
        with opened(camera):
            features = Features(camera)
            name += f" {serial_of(features)}"
            problem = link_problem(features)
            yield Finding("link", "fault" if problem else "ok", problem or "no slow link is reported")
            if setup is None:
                yield Finding("camera", "ok", name)
                return
            shutter = configure(features, setup)
            times = f"t0 {1e6 * shutter.t0:.1f}us and line time {1e6 * shutter.line_time:.3f}us"
            yield Finding("camera", "ok", f"{name} fits the calibration, with {times}")
    except _FAILURES as error:
        yield Finding("camera", "fault", f"{name}: {error}")
