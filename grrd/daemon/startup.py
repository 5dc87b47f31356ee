"""From settings to a calibration, a camera and a solver."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from grrd.camera.camera import Camera
from grrd.camera.replay import ReplayCamera
from grrd.camera.simulated import SimulatedCamera
from grrd.daemon.settings import Settings
from grrd.errors import GrrdError
from grrd.files.pictures import read_picture
from grrd.model.calibration import Calibration
from grrd.model.calibration_file import load_calibration
from grrd.sim.endoscope import Endoscope
from grrd.sim.head import SimulatedHead, synthesise
from grrd.sim.recipe import load_recipe
from grrd.sim.scenes import PannedPicture
from grrd.solve.select import open_solver
from grrd.solve.solver import Solver

# Small enough that simulating and solving both keep the sensor's rate on two cores.
DEMO_SCENE = "200x200"


@dataclass(frozen=True, eq=False)
class Head:
    calibration: Calibration
    camera: Camera
    solver: Solver


def open_head(settings: Settings, report: Callable[[str], None]) -> Head:
    if settings.camera_kind == "vimba":
        raise GrrdError("camera: this release cannot drive a vimba camera; use sim or replay:DIR")
    picture = None if settings.scene is None else read_picture(settings.scene)
    simulated = None
    if settings.calibration is None:
        report("building a simulated head")
        simulated, calibration = synthesise(load_recipe("bundle", scene=DEMO_SCENE))
    else:
        report(f"checking {settings.calibration}")
        calibration = load_calibration(settings.calibration)

    report("opening the camera")
    camera: Camera
    if settings.camera_kind == "replay":
        camera = ReplayCamera(
            Path(settings.camera_argument), calibration.sensor, settings.t0, settings.line_time
        )
    else:
        simulated = simulated or SimulatedHead.behind(calibration)
        scene = Endoscope(calibration.scene) if picture is None else PannedPicture(picture, calibration.scene)
        camera = SimulatedCamera(simulated, scene, simulated.shutter.but(settings.t0, settings.line_time))

    report("preparing the solver; the first start on a machine also compiles its kernels")
    return Head(
        calibration, camera, open_solver(calibration, settings.preset, settings.backend, settings.smoothing)
    )
