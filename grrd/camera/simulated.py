"""A simulated head that looks at a moving scene."""

import time

import numpy as np

from grrd.arrays import Counts
from grrd.camera.camera import Health
from grrd.model.frame import RawFrame
from grrd.model.shutter import Shutter
from grrd.sim.head import SimulatedHead
from grrd.sim.scenes import MovingScene

_SATURATION = 0.02


class SimulatedCamera:
    """The lamp is set once, for the head's own shutter, so that another shutter exposes differently."""

    description = "a simulated head"

    def __init__(self, head: SimulatedHead, scene: MovingScene, shutter: Shutter) -> None:
        self._head, self._scene, self._shutter = head, scene, shutter
        self._random = np.random.default_rng(0)
        self._gain = np.float32(head.gain_for(scene.view(0), head.shutter, _SATURATION, or_brightest=True))
        self._frame, self.health = 0, Health()

    def capture(self, counts: Counts) -> RawFrame:
        started = time.time_ns()
        self._head.expose(self._scene.view(self._frame) * self._gain, self._shutter, self._random, counts)
        self._frame += 1
        return RawFrame(counts, self._shutter, "sim", started)

    def set_shutter(self, shutter: Shutter) -> None:
        self._shutter = shutter

    def close(self) -> None:
        pass
