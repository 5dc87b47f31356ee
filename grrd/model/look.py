"""The colour and orientation that a picture is published in."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from grrd.arrays import Picture
from grrd.errors import GrrdError

Triple = tuple[float, float, float]
Matrix = tuple[Triple, Triple, Triple]

LEAST_GAIN, MOST_GAIN = 1 / 32, 32.0


@dataclass(frozen=True)
class Look:
    """Applied in this order."""

    white_balance: Triple = (1.0, 1.0, 1.0)
    colour_matrix: Matrix | None = None
    """From balanced sensor RGB to Rec. 709, row by row."""
    mirror: bool = False
    """Left for right."""
    turns: int = 0
    """Quarter turns, clockwise."""

    def applied(self, picture: Picture) -> Picture:
        """It may be a view of `picture`, which is left as it is."""
        if self.colour_matrix is not None or self.white_balance != (1, 1, 1):
            matrix = np.array(self.colour_matrix or np.eye(3)) * self.white_balance
            mixed = np.maximum(picture.reshape(-1, 3) @ matrix.T.astype(np.float32), 0)
            picture = mixed.reshape(picture.shape)
        return np.rot90(picture[:, ::-1] if self.mirror else picture, -self.turns)

    def facts(self) -> dict[str, Any]:
        return asdict(self) | {"primaries": "sensor" if self.colour_matrix is None else "rec709"}


def gains_for_white(picture: Picture) -> Triple:
    """Those that make the middle third of the picture grey, and leave green as it is."""
    height, width = picture.shape[:2]
    middle = picture[height // 3 : height - height // 3, width // 3 : width - width // 3].reshape(-1, 3)
    # A median of ratios, so that neither a glint nor uneven light counts.
    gains = np.median(middle[:, 1:2] / np.maximum(middle, np.float32(1e-20)), axis=0).tolist()
    if not all(LEAST_GAIN <= gain <= MOST_GAIN for gain in gains):
        raise GrrdError("the middle of the picture is black or deeply coloured; aim at a white target")
    return round(gains[0], 4), 1.0, round(gains[2], 4)
