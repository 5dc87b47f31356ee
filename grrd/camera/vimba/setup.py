"""What is asked of a camera, and the two ways in which it can fall short."""

from dataclasses import dataclass

from grrd.errors import GrrdError, InputError
from grrd.model.sensor import Sensor
from grrd.model.shutter import Shutter

SOFTWARE, FREE = "software", "free"


class Refused(InputError):
    """This camera cannot take the calibration's frames."""


class Unavailable(GrrdError):
    """No camera can be used just now. The message says what to do."""


@dataclass(frozen=True)
class Setup:
    sensor: Sensor
    shutter: Shutter
    camera_id: str = ""
    """Its id or serial. Empty takes the first camera that fits."""
    serial: str | None = None
    """The only one that is accepted."""
    black_level: float = 0.0
    """The camera's feature, in its own unit."""
    trigger: str = SOFTWARE
    """`software`, `free`, or an input such as `line0`."""
    measured_line_time: float | None = None
