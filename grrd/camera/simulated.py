"""A simulated head that looks at a moving scene."""

import time

import numpy as np

from grrd.arrays import Counts, Picture
from grrd.camera.camera import Health, Trouble
from grrd.model.frame import RawFrame
from grrd.model.shutter import Shutter
from grrd.sim.faults import NO_FAULTS, Faults
from grrd.sim.faulty import FaultyHead
from grrd.sim.head import SimulatedHead, scaled
from grrd.sim.scenes import MovingScene

_SATURATION = 0.09
_MOMENT = 0.1
_UNPLUGGED = Trouble("no-camera", "the simulated camera's cable is out")
# An Alvium's range, over the prototype's line time.
_SHORTEST_LINE, _LONGEST_LINE = 0.175, 1.85


class SimulatedCamera:
    """The lamp is set once, for the head's own shutter, so that another shutter exposes differently."""

    description = "a simulated head"

    def __init__(
        self, head: SimulatedHead, scene: MovingScene, shutter: Shutter, faults: Faults = NO_FAULTS
    ) -> None:
        self.sound_head, self.head = head, FaultyHead(head, faults)
        self._scene, self._shutter, self._random = scene, shutter, np.random.default_rng(0)
        self._gain = head.gain_for(scene.view(0), head.shutter, _SATURATION, or_brightest=True)
        self._frame, self.health = 0, Health()
        self.line_times = _SHORTEST_LINE * head.shutter.line_time, _LONGEST_LINE * head.shutter.line_time

    def capture(self, counts: Counts) -> RawFrame | None:
        self.health.trouble = _UNPLUGGED if self.head.faults.cable == "out" else None
        if self.health.trouble:
            time.sleep(_MOMENT)
            return None
        started = time.time_ns()
        self.head.expose(self._view, self._shutter, self._random, counts)
        self._frame += 1
        return RawFrame(counts, self._shutter, "sim", started)

    def set_shutter(self, shutter: Shutter) -> None:
        self._shutter = shutter

    def close(self) -> None:
        pass

    def _view(self, frames_on: float) -> Picture:
        return scaled(self._scene.view(self._frame + frames_on), self._gain)
