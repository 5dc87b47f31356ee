"""Moving scenes for the simulated camera."""

import math
from typing import Protocol

from grrd.arrays import Picture
from grrd.model.size import Size
from grrd.sim.framing import fit_to_scene

_PAN_ZOOM = 1.28
_PAN_FRAMES = 180
"""One round takes this long, so the view moves by 0.5% of its side a frame: 2 points of 400."""


class MovingScene(Protocol):
    def view(self, frame: float) -> Picture:
        """The radiance at this frame, in any unit."""


class PannedPicture:
    """A view that circles slowly over a still picture."""

    def __init__(self, picture: Picture, scene: Size) -> None:
        self._scene = scene
        room = Size(round(2 * _PAN_ZOOM * scene.width), round(2 * _PAN_ZOOM * scene.height))
        # Cut to the scene's proportions and to twice its resolution once, so that each view is cheap.
        self._picture = fit_to_scene(picture, room)

    def view(self, frame: float) -> Picture:
        angle = 2 * math.pi * frame / _PAN_FRAMES
        return fit_to_scene(self._picture, self._scene, _PAN_ZOOM, (math.sin(angle), -math.cos(angle)))
