"""How wrong the model is, and how much halo there is, from the residuals of a fixed sample of tiles.

The residuals are taken as Student's t, with the variance of `SampleModel`. One round of Fisher scoring is two
small problems of non-negative least squares: the residuals on the halo's scales, and their squares on the
terms of the variance. Beside the scales, the fibres' light and the stray light may each be off by a factor,
so that neither an unsettled picture nor a halo that was taken for stray light biases the shares.
"""

from typing import NamedTuple

import numpy as np

from grrd.arrays import Array, Counts, Floats
from grrd.solve.cpu.jit import inline, kernel
from grrd.solve.cpu.simd import (
    Lanes,
    at_least,
    load,
    load_quad,
    repeated,
    store,
    where_below,
)
from grrd.solve.engine import DETAIL, LIGHT, PREDICTIONS, Engine, Exposure, in_float32
from grrd.solve.halo import SCALES
from grrd.solve.noise import NEARLY_SATURATED, Levels, SampleModel
from grrd.solve.tiles import LANES, TileMatrix

SURVEYED_TILES = 3072

_ROUGH_SPACING = 4
_WELL_LIT = 3.0
"""A tile's mean, over the largest value that noise gives a dark sample."""
_ROUNDS = 2
_FREEDOM = 4.0
_TERMS, _FACTORS = len(Levels._fields), SCALES + 2
_LARGEST_LEVELS, _LARGEST_SHARE = np.array([0.5, 1.0, 0.2, 0.5]) ** 2, 0.3
_LARGEST_FALL = 0.02
"""In one round. A level that had fallen to nothing would make outliers of all that could raise it again."""
_MEMORY = 0.7
"""The halo belongs to the head, so each frame of a stream inherits this much of the evidence before it."""
_CALIBRATED_ERROR, _UNKNOWN_ERROR = 0.001, 0.05
"""Of a share."""
_INDEPENDENT = 0.05
"""The share of the samples that count as independent evidence of the halo."""


class _Evidence(NamedTuple):
    """The normal equations for the halo's shares."""

    information: Array
    pull: Array


class Prediction(NamedTuple):
    """For the meter's tiles."""

    samples: Floats
    blurred: Floats

    def rough(self) -> "Prediction":
        """As little as `mismatch` needs."""
        return Prediction(
            self.samples[::_ROUGH_SPACING, : LIGHT + 1].copy(), self.blurred[::_ROUGH_SPACING].copy()
        )


class ModelErrorMeter:
    def __init__(self, matrix: TileMatrix, halo: tuple[float, ...], tile_count: int) -> None:
        tiles = matrix.tiles
        order = np.random.default_rng(0).permutation(len(tiles.gains))
        self._chosen = chosen = np.sort(order[:tile_count]).astype(np.uint32)
        self.is_blind = not matrix.is_redundant
        self._rows, self._columns, self._cells = (
            tiles.strips[chosen],
            tiles.columns[chosen],
            tiles.cells[chosen],
        )
        self._gains, self._lit = tiles.gains[chosen], (tiles.totals[chosen] > 0).astype(np.float32)
        self._samples = tiles.first_samples[chosen, None] + matrix.shape.sample_offsets
        self._calibrated = np.array(halo or [0.0] * SCALES)
        self._certainty = (_CALIBRATED_ERROR if halo else _UNKNOWN_ERROR) ** -2
        self.forget(Levels())

    def forget(self, levels: Levels) -> None:
        """Start from these levels, and from the calibration's halo."""
        self.levels = levels
        self.halo: Floats = self._calibrated.astype(np.float32)
        self._inherited = self._evidence = _Evidence(np.zeros((SCALES, SCALES)), np.zeros(SCALES))

    def load(self, counts: Counts) -> None:
        self._inherited = _Evidence(*(_MEMORY * part for part in self._evidence))
        self._raw = counts.reshape(-1).take(self._samples, mode="clip")

    def predict(self, engine: Engine, *, roughly: bool = False) -> Prediction:
        """Of the engine's point `ahead`, whose flux it must have spread. A rough one is for `mismatch`."""
        some = slice(None, None, _ROUGH_SPACING if roughly else 1)
        blurred = engine.blurred_at(self._rows[some], self._columns[some])
        return Prediction(engine.predict(self._chosen[some].copy()), blurred)

    def refit(self, prediction: Prediction, exposure: Exposure, model: SampleModel) -> None:
        if self.is_blind:
            return
        tiles = (
            self._rows,
            self._cells,
            self._gains,
            self._lit,
            self._raw,
            prediction.samples,
            prediction.blurred,
        )
        for _ in range(_ROUNDS):
            of_halo, of_levels = _normal_equations(
                *tiles, exposure.strips, exposure.stray, in_float32(model), self.halo, in_float32(self.levels)
            )
            self._update_halo(of_halo.sum(axis=2, dtype=float))
            self._update_levels(of_levels.sum(axis=2, dtype=float))

    def mismatch(self, prediction: Prediction, exposure: Exposure, model: SampleModel) -> float:
        """How far a rough one misses a typical well-lit tile, as a difference of logarithms."""
        some = slice(None, None, _ROUGH_SPACING)
        seconds, black = exposure.strips[self._rows[some]].transpose(1, 0, 2)
        halo = np.einsum("tsp,s->tp", prediction.blurred, self.halo)
        flux = prediction.samples[:, LIGHT] * self._gains[some, None]
        light = black + seconds * (flux + np.tile(exposure.stray[self._cells[some]] + halo, 4))
        measured, predicted = (
            (np.clip(counts, 0, model.saturated_bound) * self._lit[some]).sum(axis=1)
            for counts in (self._raw[some] - model.black_level, light)
        )
        bright = np.maximum(measured, predicted) > LANES * model.black_below * _WELL_LIT
        ratios = (measured[bright] + 1) / (predicted[bright] + 1)
        return float(np.minimum(np.abs(np.log(ratios)), 1).mean()) if bright.any() else 0.0

    def _update_halo(self, sums: Array) -> None:
        information, pull = _INDEPENDENT * _symmetric(sums[:, :-1]), _INDEPENDENT * sums[:, -1]
        free = information[SCALES:, SCALES:] + np.eye(2)
        shared = np.linalg.solve(free, information[SCALES:, :SCALES]).T
        self._evidence = evidence = _Evidence(
            self._inherited.information
            + information[:SCALES, :SCALES]
            - shared @ information[SCALES:, :SCALES],
            self._inherited.pull + pull[:SCALES] - shared @ pull[SCALES:],
        )
        information = evidence.information + self._certainty * np.eye(SCALES)
        pull, bounds = evidence.pull + self._certainty * self._calibrated, np.full(SCALES, _LARGEST_SHARE)
        self.halo = bounded_least_squares(information, pull, 0 * bounds, bounds).astype(np.float32)

    def _update_levels(self, sums: Array) -> None:
        # A frame that says nothing of a level, such as a black one, leaves it as it is.
        now = np.array(self.levels)
        inertia = 1 / (now + 1e-6 * _LARGEST_LEVELS) / _LARGEST_LEVELS
        information, pull = _symmetric(sums[:, :-1]) + np.diag(inertia), sums[:, -1] + inertia * now
        self.levels = Levels(*bounded_least_squares(information, pull, _LARGEST_FALL * now, _LARGEST_LEVELS))


def _symmetric(lower: Array) -> Array:
    return np.asarray(lower + lower.T - np.diag(lower.diagonal()))


@kernel
def bounded_least_squares(information: Array, pull: Array, lowest: Array, highest: Array) -> Array:
    """By coordinate descent. For so few unknowns it is quick, and it spares the daemon SciPy's optimisers."""
    values = lowest.copy()
    for _ in range(2000):
        has_settled = True
        for index in range(len(values)):
            rest = pull[index]
            for other in range(len(values)):
                rest -= information[index, other] * values[other]
            moved = values[index] + rest / information[index, index]
            moved = min(moved, highest[index]) if moved > lowest[index] else lowest[index]
            has_settled &= abs(moved - values[index]) <= 1e-7 * abs(moved)
            values[index] = moved
        if has_settled:
            break
    return values


@inline
def _accumulate(sums: Floats, columns: Floats, weight: Lanes, target: Lanes) -> None:
    """`sums` is (n, n + 1, 16): the lower triangle of the normal equations, and their right side."""
    count = len(sums)
    for row in range(count):
        weighted, first = load(columns, row * LANES) * weight, row * (count + 1) * LANES
        for column in range(row + 1):
            place = first + column * LANES
            store(sums, place, load(sums, place) + weighted * load(columns, column * LANES))
        store(sums, first + count * LANES, load(sums, first + count * LANES) + weighted * target)


@kernel
def _normal_equations(
    rows: Array,
    cells: Array,
    gains: Floats,
    lit: Floats,
    samples: Array,
    predicted: Floats,
    blurred: Floats,
    strips: Floats,
    stray: Floats,
    model: SampleModel,
    shares: Floats,
    levels: Levels,
) -> tuple[Floats, Floats]:
    of_halo = np.zeros((_FACTORS, _FACTORS + 1, LANES), np.float32)
    of_levels = np.zeros((_TERMS, _TERMS + 1, LANES), np.float32)
    factors, terms = np.empty((_FACTORS, LANES), np.float32), np.empty((_TERMS, LANES), np.float32)
    for tile in range(len(rows)):
        seconds, raw = load(strips, 2 * LANES * rows[tile]), load(samples, tile * LANES)
        light = load(predicted, (PREDICTIONS * tile + LIGHT) * LANES) * seconds * gains[tile]
        detail = load(predicted, (PREDICTIONS * tile + DETAIL) * LANES) * seconds * gains[tile]
        glare = seconds * repeated(load_quad(stray, 4 * cells[tile]))
        halo = seconds * 0.0
        for scale in range(SCALES):
            part = seconds * repeated(load_quad(blurred, 4 * (SCALES * tile + scale)))
            halo += part * shares[scale]
            store(factors, scale * LANES, part)
        store(factors, SCALES * LANES, light)
        store(factors, (SCALES + 1) * LANES, glare)

        measured = where_below(raw, 0.5, model.zero_stands_for, raw - model.black_level)
        excess = measured - light - glare - load(strips, (2 * rows[tile] + 1) * LANES)
        level, near = at_least(light + halo + glare, 0.0), load(factors, 0)
        used = where_below(raw, model.saturates_at, load(lit, tile * LANES), 0.0)
        used = where_below(level, NEARLY_SATURATED * model.saturated_bound, used, 0.0)
        noise = model.dark_variance + model.shot_variance * level
        variance = noise + levels.gain * light * light + levels.detail * detail * detail
        precision = 1.0 / (variance + levels.tails * near * near + levels.halo * halo * halo)
        surprise = (excess - halo) * (excess - halo) * precision
        credence = (_FREEDOM + 1.0) / (_FREEDOM + surprise)
        _accumulate(of_halo, factors, used * credence * precision, excess)

        store(terms, 0, light * light * precision)
        store(terms, LANES, detail * detail * precision)
        store(terms, 2 * LANES, near * near * precision)
        store(terms, 3 * LANES, halo * halo * precision)
        _accumulate(of_levels, terms, used, credence * surprise - noise * precision)
    return of_halo, of_levels
