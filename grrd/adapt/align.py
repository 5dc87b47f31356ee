"""The drift of one saved frame."""

from grrd.adapt.assessment import Fault
from grrd.adapt.evidence import NEGLIGIBLE_DRIFT
from grrd.adapt.imager import Imager
from grrd.arrays import Counts
from grrd.model.calibration import Calibration
from grrd.model.drift import NO_DRIFT
from grrd.model.shutter import Shutter
from grrd.solve.solver import new_picture

_MOST_ROUNDS = 5


def aligned(calibration: Calibration, start: Imager, counts: Counts, shutter: Shutter) -> Imager:
    """An imager for the drift that this frame shows, which is `start` if that fits."""
    imager, picture = start, new_picture(calibration.scene)
    for _ in range(_MOST_ROUNDS):
        found = imager.develop(counts, shutter, picture)
        if found.fault not in (None, Fault.DRIFT):
            return start
        step = found.offset or (found.evidence.beyond(NEGLIGIBLE_DRIFT) if found.evidence else NO_DRIFT)
        if not step:
            break
        imager = Imager(calibration, start.method, imager.drift + step)
    return imager
