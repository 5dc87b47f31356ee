"""How the bundle's image has moved on the sensor since the calibration."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from grrd.arrays import Array
from grrd.model.size import Size


@dataclass(frozen=True)
class Drift:
    """All four are in sites. The rim is the circle about the sensor's middle that touches its nearer edges.

    The motions are so small that they add: a turn is taken as a shear of both axes.
    """

    x: float = 0.0
    """To the right."""
    y: float = 0.0
    """Down."""
    rotation: float = 0.0
    """How far the rim has turned, clockwise."""
    scale: float = 0.0
    """How far the rim has moved outward."""

    def __add__(self, other: "Drift") -> "Drift":
        return Drift(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __sub__(self, other: "Drift") -> "Drift":
        return Drift(*(a - b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __str__(self) -> str:
        return "x {:.3f}, y {:.3f}, rotation {:.3f} and scale {:.3f} sites".format(*astuple(self))

    def __bool__(self) -> bool:
        return any(astuple(self))

    @property
    def reach(self) -> float:
        """The farthest that a place on the rim has moved."""
        return math.hypot(self.x, self.y) + math.hypot(self.rotation, self.scale)

    def moved(self, places: Array, sensor: Size) -> Array:
        """Where the light of these places, given as `x + iy`, falls now."""
        turned = complex(self.scale, self.rotation) * from_middle(places, sensor)
        return np.asarray(places + complex(self.x, self.y) + turned)


NO_DRIFT = Drift()


def from_middle(places: Array, sensor: Size) -> Array:
    """`x + iy` from the sensor's middle, in radii of the rim."""
    return np.asarray((places - complex(sensor.width - 1, sensor.height - 1) / 2) / (min(sensor.shape) / 2))
