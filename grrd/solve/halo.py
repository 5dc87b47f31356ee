"""The halo: light that the optics spread far beyond the spots that `P` holds.

It is modelled on the grid of tiles, for each place of the colour filter. The flux that `P` predicts is
blurred at five scales, and the halo is a share of each:

    scale 0    the tiles' mean flux, blurred by [1, 2, 1] / 4
    scale k    the grid of scale k - 1 (for k = 1 the unblurred one), reduced to half by `REDUCTION`

A coarse grid is read at a tile's centre by linear interpolation. The shares of the coarse scales are
added up from the coarsest down to scale 1, so that a pass reads only two grids.

A halo also measures its source. A flame whose own spots saturate in every row is solved from the halo's
`WIDE` scales, whose adjoint is added for the tiles that hold a saturated sample.
"""

import numpy as np

from grrd.arrays import Floats
from grrd.model.calibration import HALO_SIGMAS
from grrd.model.size import Size
from grrd.solve.schedule import HaloPull

SCALES = len(HALO_SIGMAS)
WIDE = 2
"""The first of the wide scales."""
REDUCTION = 1 / 32, 5 / 32, 10 / 32, 10 / 32, 5 / 32, 1 / 32
BORDER = 3
"""Each grid has this many dark cells around it, so that no blur needs a test for the edge."""


def wide_shares(halo: Floats, pull: HaloPull | None) -> Floats:
    """For the adjoint, whose first grid holds sums over its tiles, not means. Zeros, if there is no pull."""
    return np.asarray(halo[WIDE:] * (pull.weight / 4**WIDE if pull else 0), np.float32)


def grid_shapes(sensor: Size, tile_side: int) -> list[tuple[int, int, int]]:
    """For each scale: rows and columns, with the border, and the four places."""
    cells = [tile_side << scale for scale in range(SCALES)]
    return [(-(-sensor.height // c) + 2 * BORDER, -(-sensor.width // c) + 2 * BORDER, 4) for c in cells]
