"""How the last picture is carried over to the next frame.

The picture is cut into square cells. Each is matched against the new frame's glimpse at every whole
shift within reach, chooses its shift together with its neighbours and the whole picture, and moves by
cubic interpolation.
"""

from typing import NamedTuple

CELL = 16
REACH = 8
"""The largest shift, in points a frame. Faster motion counts as a scene cut."""
SHIFTS = 2 * REACH + 1
LEAST_SHIFT = 0.1
"""A smaller part of a point is within the matching's own bias, and would only blur the picture."""
MATCH_STRIDE = 3
"""Only every third row of a cell is matched. Unlike 2, it does not divide `CELL`, so it cannot alias."""


class Carry(NamedTuple):
    tolerance: float = 1.0
    """A change of the glimpse's log beyond this is no noise: it is new light, and goes into the start."""
    cost_floor: float = 1e-3
    """Added to a cell's mean squared mismatch before the log, so that blank cells have no say."""
    stillness: float = 1e-3
    """The cost of each point of shift. It settles ties in favour of no motion."""
    consensus: float = 1.0
    """The weight of all cells' mean cost in each. It steers highlights, whose glimpse is clipped."""
    noise_margin: float = 14.0
    """The tolerance grows by this many times the glimpse's noise, which would put specks in shadows."""
