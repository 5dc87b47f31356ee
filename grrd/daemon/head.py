"""A camera and a solver that belong together. A reload replaces all of it at once."""

from collections.abc import Callable

from grrd.camera.camera import Camera
from grrd.daemon.handover import Pool
from grrd.daemon.settings import Settings
from grrd.model.calibration import Calibration
from grrd.model.shutter import Shutter
from grrd.solve.solver import Solver, new_picture


class Head:
    """It lets go of the calibration, whose open file would hide a new one that is copied over it."""

    def __init__(
        self,
        settings: Settings,
        calibration: Calibration,
        camera: Camera,
        solver: Solver,
        take_over: Callable[[], None] = lambda: None,
    ) -> None:
        self.settings, self.camera, self.solver = settings, camera, solver
        self.take_over = take_over
        """Readies a camera that the head before was using. It runs on the capture thread."""
        self.calibration_id, self._sensor = calibration.id, calibration.sensor
        self._scene = scene = calibration.scene
        self.raw_buffers, self.pictures = Pool(self._sensor.new_frame), Pool(lambda: new_picture(scene))

    @property
    def description(self) -> str:
        return (
            f"{self.camera.description}, {self._sensor.size} to {self._scene}, "
            f"preset {self.settings.preset.value} on {self.solver.backend}"
        )

    def period(self, shutter: Shutter) -> float:
        """Without a set rate, frames come as fast as a sensor can expose them. A real one paces itself."""
        if self.settings.fps is None and self.settings.camera_kind != "vimba":
            return shutter.longest(self._sensor.size.height)
        return 1 / self.settings.fps if self.settings.fps else 0.0
