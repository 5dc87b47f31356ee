"""What each step of the iteration does, and the steps that make up a preset."""

from dataclasses import dataclass, replace
from enum import Flag, auto
from typing import NamedTuple

from grrd.solve.motion.model import Carry
from grrd.solve.motion.tracker import Steering, Tracking
from grrd.solve.noise import Levels, Trust
from grrd.solve.prior import Prior
from grrd.solve.tiles import WHOLE, Subset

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
    boost: float = 1.0
    """A factor on the data's curvature, for a pass that takes only some of the tiles."""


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
    haste: float = 0.43
    """A factor on all of it when the scene moves fast."""


class Haste(NamedTuple):
    """Factors on a step's numbers when the scene moves fast. The blur is then slow to come out."""

    gain: float = 1.0
    momentum: float = 1.0
    strength: float = 1.0
    mismatch: float = 1.0
    detail: float = 1.0
    saturated_weight: float = 1.0
    outliers: float = 1.0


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
    steering: Steering | None = None
    """The last step of a frame needs it, since its evidence also shows the frost."""
    haste: Haste = Haste()  # noqa: RUF009
    subset: Subset = WHOLE

    def hastened(self, share: float) -> "Step":
        """With this share of its haste."""
        by = Haste(*(factor**share for factor in self.haste))
        stride, prior, trust = self.stride, self.prior, self.trust
        return replace(
            self,
            stride=stride._replace(
                gain=by.gain * stride.gain,
                momentum=by.momentum * stride.momentum,
                braked_momentum=by.momentum * stride.braked_momentum,
            ),
            prior=prior._replace(strength=by.strength * prior.strength),
            trust=trust._replace(
                mismatch=by.mismatch * trust.mismatch,
                detail_factor=by.detail * trust.detail_factor,
                saturated_weight=by.saturated_weight * trust.saturated_weight,
                outliers_below=by.outliers * trust.outliers_below,
                outliers_above=by.outliers * trust.outliers_above,
            ),
        )

    def over(self, subset: Subset) -> "Step":
        return replace(self, subset=subset, stride=self.stride._replace(boost=subset.count))


class Sampling(NamedTuple):
    """Each piece of work takes one in so many of the tiles."""

    every: int = 1
    """No work takes any others than these. The rest are for a stream, and are further shares of them."""
    backprojection: int = 1
    still: int = 1
    moving: int = 1
    """For a step. A moving scene brings other fibres to each of its points, and its blur hides the noise."""
    spread: int = 1
    """For the halo of a moving scene."""
    restart: int = 1
    """For the steps after a cut. Their halo takes every tile, so that it can pull on a new highlight."""
    moving_speed: float = 1.5
    """Points in an exposure, from which a scene counts as moving."""


class Economy(NamedTuple):
    """What a stream gives up to keep the sensor's rate, on a head that is large enough to fall behind."""

    sampling: Sampling
    stream_banding: float
    most_unsettled: float
    many_unsettled: float


@dataclass(frozen=True)
class Plan:
    backprojection: Trust
    cold: tuple[Step, ...]
    """For a frame on its own."""
    restart: tuple[Step, ...] = ()
    """For a frame of a stream whose last picture is no guide. It inherits the levels and the halo."""
    warm: tuple[Step, ...] = ()
    """For a frame that follows another. Without any, every frame starts cold."""
    settling: tuple[Step, ...] = ()
    """They follow the warm steps when those leave more than `most_unsettled` of the values unsettled."""
    sampling: Sampling = Sampling()  # noqa: RUF009
    most_unsettled: float = 0.003
    many_unsettled: float = 0.0
    """Up to this share, the last of the settling steps will do."""
    settles_in_motion: bool = True
    """Whether a moving scene takes them whatever that share. Its flow is then found better."""
    economy: Economy | None = None
    cut: float = 0.3
    """With this share unsettled, the last picture was no guide after all."""
    worst_start: float = 0.15
    """It is not tried if it misses the tiles by this much more of their light than it missed its own."""
    fast_motion: float = 20.0
    """Points in an exposure, at which that is twice as much: the flow is then further off at first."""
    levels: Levels = Levels()  # noqa: RUF009
    """For a frame on its own, until the first refit."""
    blind_levels: Levels = Levels()  # noqa: RUF009
    """For good, on a head with no surplus of samples, whose residuals cannot tell them."""
    softening: Softening = Softening()  # noqa: RUF009
    carry: Carry = Carry()  # noqa: RUF009
    tracking: Tracking = Tracking()  # noqa: RUF009

    def allowed_mismatch(self, speed: float, last_mismatch: float) -> float:
        """Of a start from the last picture, which missed its own frame by `last_mismatch`."""
        allowance = self.worst_start * (1 + min(speed / self.fast_motion, 1))
        return allowance + min(last_mismatch, self.worst_start)

    def settling_for(self, unsettled: float, *, is_moving: bool) -> tuple[Step, ...]:
        """The steps that are due after warm ones which left this share of the values unsettled."""
        if unsettled <= self.most_unsettled and not (self.settles_in_motion and is_moving):
            return ()
        return self.settling[-1:] if unsettled <= self.many_unsettled else self.settling

    def sparing(self) -> "Plan":
        """As a large head takes it."""
        if (economy := self.economy) is None:
            return self
        tracking = self.tracking._replace(shift_fineness=1, always_searches=False)
        return replace(
            self,
            tracking=tracking._replace(stream_banding=economy.stream_banding),
            sampling=economy.sampling,
            most_unsettled=economy.most_unsettled,
            settles_in_motion=False,
            many_unsettled=economy.many_unsettled,
        )
