"""From settings to a calibration, a camera and a solver.

Imports wait until they are needed: they are a third of a start, and `status` should be out before them.
"""

import importlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from grrd.camera.camera import Camera
from grrd.camera.vimba.setup import Setup
from grrd.daemon.head import Head
from grrd.daemon.settings import Settings
from grrd.model.calibration import Calibration
from grrd.model.shutter import PROTOTYPE_SHUTTER
from grrd.solve.solver import Solver

# Small enough that simulating and solving both keep the sensor's rate on two cores.
DEMO_SCENE = "200x200"

Report = Callable[[str], None]


def open_head(settings: Settings, report: Report = lambda _: None, running: Head | None = None) -> Head:
    """What a running head has already is used again: its solver, and a real camera."""
    calibration = None if settings.calibration is None else _load(settings.calibration, report)
    camera: Camera
    if calibration is None or settings.camera_kind == "sim":
        calibration, camera = _open_simulated(settings, calibration, report)
    elif settings.camera_kind == "replay":
        from grrd.camera.replay import ReplayCamera

        camera = ReplayCamera(
            Path(settings.camera_argument), calibration.sensor, settings.t0, settings.line_time
        )
    else:
        from grrd.camera.vimba.camera import VimbaCamera

        setup = camera_setup(settings, calibration)
        if running is not None and isinstance(real := running.camera, VimbaCamera):
            solver = _solver(settings, calibration, running)
            return Head(settings, calibration, real, solver, take_over=lambda: real.change(setup))
        camera = VimbaCamera(setup)
    report("preparing the solver; the first start on a machine also compiles its kernels")
    return Head(settings, calibration, camera, _solver(settings, calibration, running))


def camera_setup(settings: Settings, calibration: Calibration) -> Setup:
    return Setup(
        calibration.sensor,
        PROTOTYPE_SHUTTER.but(settings.t0, settings.line_time),
        settings.camera_argument,
        None if settings.allow_other_serial else calibration.camera.serial,
        calibration.camera.black_level,
        settings.trigger,
        settings.measured_line_time,
    )


def _load(path: Path, report: Report) -> Calibration:
    from grrd.model.calibration_file import load_calibration

    report(f"checking {path}")
    with ThreadPoolExecutor(1, "grrd-load") as reader:
        calibration = reader.submit(load_calibration, path)
        importlib.import_module("numba")  # On the other core, meanwhile.
        return calibration.result()


def _solver(settings: Settings, calibration: Calibration, running: Head | None) -> Solver:
    from grrd.solve.select import open_solver

    def choices(of: Settings) -> tuple[object, ...]:
        return of.preset, of.backend, of.smoothing

    if (
        running
        and running.calibration_id == calibration.id
        and choices(running.settings) == choices(settings)
    ):
        return running.solver
    return open_solver(calibration, settings.preset, settings.backend, settings.smoothing)


def _open_simulated(
    settings: Settings, calibration: Calibration | None, report: Report
) -> tuple[Calibration, Camera]:
    from grrd.camera.simulated import SimulatedCamera
    from grrd.files.pictures import read_picture
    from grrd.sim.endoscope import Endoscope
    from grrd.sim.head import SimulatedHead, synthesise
    from grrd.sim.recipe import load_recipe
    from grrd.sim.scenes import PannedPicture

    picture = None if settings.scene is None else read_picture(settings.scene)
    report("building a simulated head")
    if calibration is None:
        head, calibration = synthesise(load_recipe("bundle", scene=DEMO_SCENE))
    else:
        head = SimulatedHead.behind(calibration)
    scene = Endoscope(head.scene) if picture is None else PannedPicture(picture, head.scene)
    return calibration, SimulatedCamera(head, scene, head.shutter.but(settings.t0, settings.line_time))
