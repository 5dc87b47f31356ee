"""From settings to a calibration, a camera and a solver.

Imports wait until they are needed: they are a third of a start, and `status` should be out before them.
"""

import importlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from grrd.camera.camera import Camera
from grrd.daemon.settings import Settings
from grrd.errors import GrrdError
from grrd.model.calibration import Calibration
from grrd.solve.solver import Solver

# Small enough that simulating and solving both keep the sensor's rate on two cores.
DEMO_SCENE = "200x200"

Report = Callable[[str], None]


@dataclass(frozen=True, eq=False)
class Head:
    calibration: Calibration
    camera: Camera
    solver: Solver


def open_head(settings: Settings, report: Report) -> Head:
    if settings.camera_kind == "vimba":
        raise GrrdError("camera: this release cannot drive a vimba camera; use sim or replay:DIR")
    calibration, camera = (_open_replay if settings.camera_kind == "replay" else _open_simulated)(
        settings, report
    )
    report("preparing the solver; the first start on a machine also compiles its kernels")

    from grrd.solve.select import open_solver

    return Head(
        calibration, camera, open_solver(calibration, settings.preset, settings.backend, settings.smoothing)
    )


def _load(path: Path, report: Report) -> Calibration:
    from grrd.model.calibration_file import load_calibration

    report(f"checking {path}")
    with ThreadPoolExecutor(1, "grrd-load") as reader:
        calibration = reader.submit(load_calibration, path)
        importlib.import_module("numba")  # On the other core, meanwhile.
        return calibration.result()


def _open_replay(settings: Settings, report: Report) -> tuple[Calibration, Camera]:
    from grrd.camera.replay import ReplayCamera

    assert settings.calibration is not None, "the settings demand one"
    calibration, folder = _load(settings.calibration, report), Path(settings.camera_argument)
    return calibration, ReplayCamera(folder, calibration.sensor, settings.t0, settings.line_time)


def _open_simulated(settings: Settings, report: Report) -> tuple[Calibration, Camera]:
    from grrd.camera.simulated import SimulatedCamera
    from grrd.files.pictures import read_picture
    from grrd.sim.endoscope import Endoscope
    from grrd.sim.head import SimulatedHead, synthesise
    from grrd.sim.recipe import load_recipe
    from grrd.sim.scenes import PannedPicture

    picture = None if settings.scene is None else read_picture(settings.scene)
    calibration = None if settings.calibration is None else _load(settings.calibration, report)
    report("building a simulated head")
    if calibration is None:
        head, calibration = synthesise(load_recipe("bundle", scene=DEMO_SCENE))
    else:
        head = SimulatedHead.behind(calibration)
    scene = Endoscope(head.scene) if picture is None else PannedPicture(picture, head.scene)
    return calibration, SimulatedCamera(head, scene, head.shutter.but(settings.t0, settings.line_time))
