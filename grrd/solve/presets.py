"""The steps of `live` and `best`. docs/method.md tells how their numbers were found."""

from dataclasses import replace

from grrd.model.choices import Preset
from grrd.solve.noise import Trust
from grrd.solve.prior import Prior, chebyshev
from grrd.solve.schedule import Plan, Step, Stride

BEST_PASSES = 40

_GLIMPSE = Trust(mismatch=0.0045, saturated_weight=0.024, saturated_level=8.4)
_COLD_STEPS = 5
_BEST_DEAD_RATIO = 2.0


def _cold_step(index: int) -> Step:
    """Early steps are long and smooth little, as they have decades to cover."""

    def between(first: float, last: float) -> float:
        return float(first * (last / first) ** (index / (_COLD_STEPS - 1)))

    momentum = min(between(0.19, 1.8), 1.2)
    return Step(
        Stride(between(1.63, 1.12), momentum, 0.46 * momentum, least_ratio=0.06, largest_ratio=6.0),
        Prior(
            between(0.75, 1.8),
            grey_floor=between(1e-3, 1.6e-4),
            hue_floor=2.7e-5,
            hue_share=between(0.005, 0.007),
        ),
        chebyshev(0.47),
        Trust(between(0.064, 0.023), saturated_weight=between(0.18, 0.24)),
        every_block=False,
    )


def _warm_step(gain: float, strength: float, trust: Trust) -> Step:
    prior = Prior(strength, grey_floor=1.7e-4, hue_floor=3e-5, hue_share=0.0045, noise_share=0.09)
    return Step(Stride(gain, 0.55, 0.55, 0.3, 7.0), prior, chebyshev(0.4), trust, every_block=False)


def _best_step(index: int) -> Step:
    trust = Trust(
        0.005 * 1.4 ** max(0, 4 - index),
        saturated_weight=0.2 if index < 5 else 1.0,
        spots_outliers=index >= 3,
        dead_ratio=_BEST_DEAD_RATIO,
    )
    return Step(Stride(1.3, 0.5, 0.5), Prior(), chebyshev(0.3), trust, every_block=True)


LIVE = Plan(
    _GLIMPSE,
    cold=tuple(map(_cold_step, range(_COLD_STEPS))),
    warm=(_warm_step(1.33, 0.55, Trust(0.037, 0.27)), _warm_step(1.22, 1.2, Trust(0.026, 0.35))),
    settling=tuple(replace(_cold_step(index), every_block=True) for index in range(2, _COLD_STEPS)),
)


def best_plan(passes: int = BEST_PASSES) -> Plan:
    return Plan(_GLIMPSE._replace(dead_ratio=_BEST_DEAD_RATIO), cold=tuple(map(_best_step, range(passes))))


def plan_for(preset: Preset, smoothing: float = 1.0) -> Plan:
    def smoothed(steps: tuple[Step, ...]) -> tuple[Step, ...]:
        return tuple(replace(s, prior=s.prior._replace(strength=smoothing * s.prior.strength)) for s in steps)

    plan = {Preset.LIVE: LIVE, Preset.BEST: best_plan()}[preset]
    return replace(plan, cold=smoothed(plan.cold), warm=smoothed(plan.warm), settling=smoothed(plan.settling))
