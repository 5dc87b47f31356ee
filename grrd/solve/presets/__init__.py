"""The presets' plans: which steps a frame takes, and what each does besides its pass.

Their numbers are in the TOML files beside this one, as `grrd-sim tune` writes them.
"""

import sys
from collections.abc import Container, Mapping
from dataclasses import dataclass, fields, replace
from functools import cache
from importlib import resources
from typing import Any, TypeAlias, TypeVar

from grrd.model.choices import Preset
from grrd.solve.motion.model import Carry
from grrd.solve.motion.tracker import Steering, Tracking
from grrd.solve.noise import Levels, Trust
from grrd.solve.prior import Prior, chebyshev
from grrd.solve.schedule import Economy, HaloPull, Haste, Plan, Sampling, Softening, Step, Stride, Work

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

BEST_PASSES = 40

Numbers: TypeAlias = Mapping[str, Any]
"""The tables of a preset's file."""
Record = TypeVar("Record", bound=tuple[Any, ...])

Span: TypeAlias = float | list[float]
"""One value, or those of the first and the last step, with a geometric series between them."""

_MOST_MOMENTUM = 1.2


@dataclass(frozen=True)
class Schedule:
    """The numbers of a run of steps. The names are those of the parts of a `Step`."""

    gain: Span
    momentum: Span
    brake: Span
    """What is left of the momentum after an overshoot."""
    least_ratio: Span
    largest_ratio: Span
    strength: Span
    own: Span
    parallel: Span
    crossing: Span
    grey_floor: Span
    hue_floor: Span
    hue_share: Span
    noise_share: Span
    lowest_eigenvalue: Span
    mismatch: Span
    saturated_weight: Span
    dead_ratio: Span
    gain_factor: Span
    detail_factor: Span
    tail_factor: Span
    halo_factor: Span
    halo_error: Span
    shared_detail: Span
    predicted_share: Span
    censoring: Span
    outliers_below: Span
    outliers_above: Span
    outlier_sharing: Span
    pull_weight: Span
    pull_curvature: Span
    pull_downward: Span
    steering_gain: Span
    steering_momentum: Span
    steering_search: Span
    haste_gain: Span = 1.0
    haste_momentum: Span = 1.0
    haste_strength: Span = 1.0
    haste_mismatch: Span = 1.0
    haste_detail: Span = 1.0
    haste_saturated_weight: Span = 1.0
    haste_outliers: Span = 1.0

    def step(
        self,
        way: float,
        work: Work,
        *,
        pulls: bool,
        steers: bool = True,
        searches: bool = False,
        every_block: bool = False,
    ) -> Step:
        """At this share of the way from the first to the last."""
        spans = {field.name: getattr(self, field.name) for field in fields(self)}
        at = {
            name: span[0] * (span[1] / span[0]) ** way if isinstance(span, list) else span
            for name, span in spans.items()
        }
        momentum = min(at["momentum"], _MOST_MOMENTUM)
        return Step(
            Stride(at["gain"], momentum, at["brake"] * momentum, at["least_ratio"], at["largest_ratio"]),
            Prior(**{name: at[name] for name in Prior._fields if name in at}),
            chebyshev(at["lowest_eigenvalue"]),
            Trust(**{name: at[name] for name in Trust._fields if name in at}),
            every_block,
            work,
            HaloPull(*(at[f"pull_{name}"] for name in HaloPull._fields)) if pulls else None,
            Steering(at["steering_gain"], at["steering_momentum"], at["steering_search"] * searches)
            if steers
            else None,
            Haste(*(at[f"haste_{name}"] for name in Haste._fields)),
        )

    def steps(self, *works: Work, pulling: Container[int], searching: Container[int]) -> tuple[Step, ...]:
        """One for each of `works`. In those whose numbers are in `pulling`, the halo pulls on its sources."""
        last = len(works) - 1
        steps = (
            self.step(index / last, work, pulls=index in pulling, searches=index in searching)
            for index, work in enumerate(works)
        )
        return _coming_to_rest(*steps)


def _coming_to_rest(*steps: Step) -> tuple[Step, ...]:
    """The last refit looks at the point ahead, which must then be the picture itself."""
    *earlier, last = steps
    return *earlier, replace(last, stride=last.stride._replace(momentum=0.0, braked_momentum=0.0))


_SPARING = Sampling(backprojection=4, still=2, moving=4, spread=4, restart=2)
_BEST_SETTLES_AT, _BEST_STEERS = 6, 16

_REFIT = Work.SPREAD | Work.REFIT
_ALL = _REFIT | Work.BACKGROUND
# The fits end early, so that the later steps have one fixed problem to converge on.
_BEST_WORK = dict.fromkeys((2, 4, 5, 6, 8, 12), _REFIT) | dict.fromkeys((1, 3, 10), _ALL)


@cache
def numbers_of(preset: Preset) -> Numbers:
    return tomllib.loads(
        resources.files(__name__).joinpath(f"{preset.value}.toml").read_text(encoding="utf-8")
    )


def _filled(usual: Record, table: Numbers) -> Record:
    """A named tuple, with the values that a table gives. Tables within it fill the tuples within that."""
    values = {
        name: _filled(getattr(usual, name), value)
        if isinstance(value, dict)
        else tuple(value)
        if isinstance(value, list)
        else value
        for name, value in table.items()
    }
    return usual._replace(**values)  # type: ignore[attr-defined, no-any-return]


def _plan(numbers: Numbers, cold: tuple[Step, ...], levels: Levels) -> Plan:
    return Plan(
        Trust(**numbers["backprojection"]),
        cold,
        levels=levels,
        softening=Softening(**numbers["softening"]),
        tracking=_filled(Tracking(), numbers["tracking"]),
    )


def live_plan(numbers: Numbers) -> Plan:
    cold, restart, warm, settling = (
        Schedule(**numbers[name]) for name in ("cold", "restart", "warm", "settling")
    )
    works = Work.SPREAD, _ALL, _REFIT, _ALL, _REFIT, _REFIT, Work.SPREAD
    alone = cold.steps(*works, pulling=range(len(works)), searching=(0, 1, 2))
    return replace(
        _plan(numbers, alone, Levels(0.046**2, 0.11**2, 0.011**2, 0.2**2)),
        restart=restart.steps(Work.SPREAD, Work.SPREAD, _ALL, Work.NONE, pulling=(1, 2), searching=(0, 1, 2)),
        warm=warm.steps(Work.BACKGROUND, Work.NONE, pulling=(0,), searching=(0,)),
        settling=settling.steps(_REFIT, Work.NONE, pulling=(0,), searching=()),
        sampling=Sampling(backprojection=2, still=2, moving=2),
        economy=Economy(_SPARING, stream_banding=1.0, most_unsettled=0.02, many_unsettled=0.06),
        carry=Carry(**numbers["carry"]),
    )


def fast_plan(numbers: Numbers) -> Plan:
    """`live`'s steps with no settling, for a grid of a quarter as many points, and so as few of the tiles."""
    plan = live_plan({**numbers, "settling": numbers["warm"]})
    return replace(
        plan,
        settling=(),
        economy=None,
        sampling=_SPARING._replace(every=4, moving_speed=0.75),
        tracking=plan.tracking._replace(always_searches=False),
        # A coarse point always has detail within it, which would else pass for motion.
        blind_levels=Levels(detail=0.05),
    )


def best_plan(passes: int = BEST_PASSES, numbers: Numbers | None = None) -> Plan:
    numbers = numbers or numbers_of(Preset.BEST)
    schedule = Schedule(**numbers["cold"])

    def step(index: int) -> Step:
        work = _BEST_WORK.get(index, Work.SPREAD)
        steers = index < _BEST_STEERS or index == passes - 1
        way = min(index / _BEST_SETTLES_AT, 1)
        return schedule.step(way, work, pulls=True, steers=steers, searches=index < 5, every_block=True)

    return _plan(
        numbers, _coming_to_rest(*map(step, range(passes))), Levels(0.04**2, 0.15**2, 0.015**2, 0.2**2)
    )


def plan_for(preset: Preset, smoothing: float = 1.0, numbers: Numbers | None = None) -> Plan:
    def smoothed(steps: tuple[Step, ...]) -> tuple[Step, ...]:
        return tuple(replace(s, prior=s.prior._replace(strength=smoothing * s.prior.strength)) for s in steps)

    numbers = numbers or numbers_of(preset)
    if preset is Preset.BEST:
        plan = best_plan(numbers=numbers)
    else:
        plan = fast_plan(numbers) if preset is Preset.FAST else live_plan(numbers)
    cold, restart, warm, settling = map(smoothed, (plan.cold, plan.restart, plan.warm, plan.settling))
    return replace(plan, cold=cold, restart=restart, warm=warm, settling=settling)


LIVE = plan_for(Preset.LIVE)
