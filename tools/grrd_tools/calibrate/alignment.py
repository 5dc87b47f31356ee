"""The alignment view. The bundle scrambles any picture, so it is a row of figures."""

import numpy as np

from grrd.arrays import Array
from grrd_tools.calibrate.rig import Rig


def alignment_reading(rig: Rig, seconds: float) -> dict[str, float]:
    """Shares: a fine chequer's contrast, how well each edge is seen, and the light from beyond the grid."""
    dark = rig.show_blindly(rig.black, seconds).counts

    def signal(image: Array, surround: bool = False) -> Array:
        shown = rig.show_blindly(255 * image.astype(np.uint8), seconds, surround)
        values = shown.counts.astype(np.float32) - dark
        return np.asarray(values * (values > 0.02 * rig.sensor.full_scale))

    rows, columns = np.indices(rig.scene.shape)
    even, odd = (signal((rows + columns) % 2 == parity) for parity in (0, 1))
    whole = max(float(even.sum() + odd.sum()), 1.0)
    reading = {"focus": float(np.abs(even - odd).sum()) / whole}

    height, width = rig.scene.shape
    down, across = (
        abs(rows - (height - 1) / 2) < height / 8 + 0.5,
        abs(columns - (width - 1) / 2) < width / 8 + 0.5,
    )
    middle = max(float(signal(down & across).sum()), 1.0) / (down & across).sum()
    edges = {
        "left": down & (columns < 2),
        "right": down & (columns >= width - 2),
        "top": across & (rows < 2),
        "bottom": across & (rows >= height - 2),
    }
    reading |= {name: float(signal(edge).sum() / edge.sum() / middle) for name, edge in edges.items()}
    return reading | {"beyond the grid": float(signal(rig.black, surround=True).sum()) / whole}
