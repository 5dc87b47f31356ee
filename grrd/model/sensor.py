"""What a sensor is: its size, colour filter, depth and noise."""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from grrd.arrays import Array, Counts
from grrd.errors import InputError
from grrd.model.size import Size

MAX_SITES = 2**28


class Cfa(str, Enum):
    """The colour filter. A Bayer order names the top left 2x2 sites, row by row."""

    RGGB = "rggb"
    BGGR = "bggr"
    GRBG = "grbg"
    GBRG = "gbrg"
    MONO = "mono"
    RGB = "rgb"

    @property
    def is_bayer(self) -> bool:
        return self not in (Cfa.MONO, Cfa.RGB)

    @property
    def quad_channels(self) -> tuple[int, ...]:
        """For a Bayer order, the RGB channel that each of the 2x2 sites reads."""
        return tuple("rgb".index(letter) for letter in self.value)


@dataclass(frozen=True)
class Sensor:
    """Levels and read noise are in counts. Infinite electrons a count mean no shot noise."""

    size: Size
    cfa: Cfa
    bits: int = 8
    black_level: float = 0.0
    read_noise: float = 0.3
    electrons_per_count: float = 40.0
    white_level: int | None = None
    """The lowest raw value that no longer measures light, if it is known."""

    def __post_init__(self) -> None:
        if self.size.area > MAX_SITES:
            raise InputError(f"a sensor of {self.size} has more than the limit of {MAX_SITES} sites")
        if not 8 <= self.bits <= 16:
            raise InputError(f"bits must be 8 to 16, not {self.bits}")
        if not 0 <= self.black_level < self.full_scale - 1:
            raise InputError(
                f"the black level must be at least 0 and below {self.full_scale - 1}, not {self.black_level}"
            )
        if not self.black_level + 1 < self.white <= self.full_scale:
            raise InputError(
                f"the white level must be above {self.black_level + 1:g} and at most {self.full_scale}, "
                f"not {self.white_level}"
            )
        if not 0 <= self.read_noise <= self.full_scale:
            raise InputError(f"the read noise must be 0 to {self.full_scale} counts, not {self.read_noise}")
        if not 1e-3 <= self.electrons_per_count <= math.inf:
            raise InputError(f"electrons per count must be 0.001 to inf, not {self.electrons_per_count}")

    @property
    def full_scale(self) -> int:
        """The largest value that the bits can hold. A sensor may saturate below it."""
        return (1 << self.bits) - 1

    @property
    def white(self) -> int:
        """Samples of this value or more are saturated."""
        return self.full_scale if self.white_level is None else self.white_level

    @property
    def span(self) -> float:
        """The counts from black to white."""
        return self.white - self.black_level

    @property
    def dark_variance(self) -> float:
        """Of a sample with no light, in counts squared: read noise and quantisation."""
        return self.read_noise**2 + 1 / 12

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return (*self.size.shape, 3) if self.cfa is Cfa.RGB else self.size.shape

    @property
    def dtype(self) -> type[np.uint8] | type[np.uint16]:
        return np.uint8 if self.bits == 8 else np.uint16

    def new_frame(self) -> Counts:
        return np.zeros(self.frame_shape, self.dtype)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.frame_shape:
            is_sideways = shape[1::-1] == self.size.shape != shape[:2]
            raise InputError(
                f"the frame is {_describe(shape)}, but the calibration's {self.cfa.value} sensor gives "
                + _describe(self.frame_shape)
                + "; it has been turned sideways, so save it as the camera gave it" * is_sideways
            )

    def as_counts(self, values: Array) -> Counts:
        """`values` as a frame of this sensor, or an error that says why they cannot be one."""
        if values.ndim == 3 and values.shape[2] == 1:
            values = values[..., 0]
        self.check_shape(values.shape)
        if values.dtype.kind not in "uif" or (values.dtype.kind == "f" and (values != values.round()).any()):
            raise InputError(f"the frame holds {values.dtype} values that are not whole sensor counts")
        container_proves_range = values.dtype.kind == "u" and 8 * values.itemsize <= self.bits
        if not container_proves_range and (values.min() < 0 or values.max() > self.full_scale):
            raise InputError(
                f"the frame holds values from {values.min()} to {values.max()}, but the calibration's "
                f"{self.bits}-bit sensor gives 0 to {self.full_scale}"
            )
        return np.ascontiguousarray(values, dtype=self.dtype)


def _describe(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return f"{shape[1]}x{shape[0]}"
    if len(shape) == 3:
        return f"{shape[1]}x{shape[0]} with {shape[2]} channels"
    return f"an array of shape {shape}"
