"""What each step of the iteration does, and the steps that make up a preset."""

from dataclasses import dataclass
from typing import NamedTuple

from grrd.solve.motion import Carry
from grrd.solve.noise import Trust
from grrd.solve.prior import Prior

LARGEST_LOG = 25.0
"""Bounds `z`, at 217 dB above the noise. Only a point whose samples all clip can get there."""
LEAST_CURVATURE = 1e-3
"""Keeps the step of a point that no fibre sees defined."""
SETTLED_SURPRISE = 20.0
"""A value is unsettled while `curvature * correction^2` is above this. Noise alone gives about 1."""


class Stride(NamedTuple):
    """`z` moves by `gain * log(1 + g / d)`, with the ratio clipped, and then on by `momentum`."""

    gain: float
    momentum: float
    braked_momentum: float
    """Takes the place of `momentum` for a value that has just overshot."""
    least_ratio: float = 0.1
    largest_ratio: float = 10.0


@dataclass(frozen=True)
class Step:
    stride: Stride
    prior: Prior
    sweeps: tuple[tuple[float, float], ...]
    trust: Trust
    every_block: bool
    """Whether the adjoint takes the faint blocks too."""


@dataclass(frozen=True)
class Plan:
    glimpse: Trust
    cold: tuple[Step, ...]
    """For a frame on its own."""
    warm: tuple[Step, ...] = ()
    """For a frame that follows another. Without any, every frame starts cold."""
    settling: tuple[Step, ...] = ()
    """They follow the warm steps when those leave more than `most_unsettled` of the values unsettled."""
    most_unsettled: float = 0.03
    cut: float = 0.15
    """With this share unsettled, the last picture was no guide, and the frame starts anew."""
    carry: Carry = Carry()  # noqa: RUF009
