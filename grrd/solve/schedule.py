"""What each step of the iteration does, and the steps that make up a preset."""

from dataclasses import dataclass
from enum import Flag, auto
from typing import NamedTuple

from grrd.solve.motion import Carry
from grrd.solve.noise import Levels, Trust
from grrd.solve.prior import Prior

LARGEST_LOG = 25.0
"""Bounds `z`, at 217 dB above the noise. Only a point whose samples all clip can get there."""
LEAST_CURVATURE = 1e-3
"""Keeps the step of a point that no fibre sees defined."""
SETTLED_SURPRISE = 20.0
"""A value is unsettled while `curvature * correction^2` is above this. Noise alone gives about 1."""


class Work(Flag):
    """What a step does before its pass, in this order."""

    NONE = 0
    SPREAD = auto()
    """Work the halo out anew, from the latest estimate."""
    REFIT = auto()
    """Fit the levels and the halo's shares to the residuals."""
    BACKGROUND = auto()
    """Measure the stray light again, without the halo."""


class Stride(NamedTuple):
    """`z` moves by `gain * log(1 + g / d)`, with the ratio clipped, and then on by `momentum`."""

    gain: float
    momentum: float
    braked_momentum: float
    """Takes the place of `momentum` for a value that has just overshot."""
    least_ratio: float = 0.1
    largest_ratio: float = 10.0


class HaloPull(NamedTuple):
    """How far the halo counts as a measurement of its source."""

    weight: float
    curvature: float
    """The most that a tile adds to a curvature: all of the samples in a halo share one error."""
    downward: float
    """A factor for a pull toward less light. With 1, highlights and the halo's shares trade for ever."""


class Softening(NamedTuple):
    """`P` takes each point as even, so a finer scene comes out too sharp. A last, slight blur undoes that."""

    peaks: float = 0.06
    valleys: float = 0.04
    """What each of the four neighbours gives to a point that is brighter, or darker, than they are."""
    power: float = 0.5
    """The blur is of this power of the light, so that a highlight does not bleed into the dark beside it."""
    lift: float = 0.02
    """A point's darker fibres weigh more. To make up, its log rises by this share of its contrast."""
    detail: float = 0.04
    """The detail's level, as a standard deviation, at which all of this has half of its effect."""


@dataclass(frozen=True)
class Step:
    stride: Stride
    prior: Prior
    sweeps: tuple[tuple[float, float], ...]
    trust: Trust
    every_block: bool
    """Whether the adjoint takes the faint blocks too."""
    work: Work
    pull: HaloPull | None = None
    """It needs a halo that was just spread."""


@dataclass(frozen=True)
class Plan:
    glimpse: Trust
    cold: tuple[Step, ...]
    """For a frame on its own."""
    restart: tuple[Step, ...] = ()
    """For a frame of a stream whose last picture is no guide. It inherits the levels and the halo."""
    warm: tuple[Step, ...] = ()
    """For a frame that follows another. Without any, every frame starts cold."""
    settling: tuple[Step, ...] = ()
    """They follow the warm steps when those leave more than `most_unsettled` of the values unsettled."""
    most_unsettled: float = 0.02
    cut: float = 0.3
    """With this share unsettled, the last picture was no guide after all."""
    worst_start: float = 0.15
    """It is not tried if it misses the tiles by this much more of their light than it missed its own."""
    levels: Levels = Levels()  # noqa: RUF009
    """For a frame on its own, until the first refit."""
    softening: Softening = Softening()  # noqa: RUF009
    carry: Carry = Carry()  # noqa: RUF009
