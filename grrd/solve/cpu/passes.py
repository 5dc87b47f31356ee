"""Kernels that stream through the tiles. Each takes the range of tiles `first..stop`."""

import numpy as np

from grrd.arrays import Array, Floats
from grrd.solve.cpu.jit import at, inline, kernel
from grrd.solve.cpu.simd import (
    Lanes,
    absolute,
    at_least,
    at_most,
    largest,
    load,
    load_halves,
    loader,
    prefetch,
    prefetch_far,
    shuffler,
    splat,
    sqrt,
    store,
    total,
    where_below,
)
from grrd.solve.noise import OUTLIER_MISMATCH, SampleModel
from grrd.solve.tiles import LANES, PREFETCH_BLOCKS, Tiles

# How far ahead each stream is requested. The hardware's own prefetcher loses a fifth of the speed.
_WEIGHTS_AHEAD = 256 * LANES
_POINTS_AHEAD = 512
_TILES_AHEAD = 32
_ANY_LIGHT = 1e9


def _quads(*quads: int) -> list[int]:
    return [4 * quad + lane for quad in quads for lane in range(4)]


_load_quad, _load_two_quads = loader(4), loader(8)
_repeat_quad = shuffler(*_quads(0, 0, 0, 0))
_first_quad = shuffler(*_quads(0))
_swap_quads = shuffler(*_quads(1, 0))
_own_quads, _other_quads = shuffler(*_quads(0, 5, 2, 7)), shuffler(*_quads(4, 1, 6, 3))
_low_half, _high_half = shuffler(*_quads(0, 1)), shuffler(*_quads(2, 3))


@kernel
def gather_samples(first: int, stop: int, tiles: Tiles, offsets: Array, frame: Array, samples: Array) -> None:
    """Copy a flat frame into tile order. Lanes off the sensor have no weights, so any value will do."""
    first_samples, last, reach = tiles.first_samples, len(frame) - 1, offsets.max()
    for tile in range(first, stop):
        corner, later = at(first_samples, tile), at(first_samples, min(tile + _TILES_AHEAD, stop - 1))
        for lane in (0, 2, 8, 10):
            prefetch(frame, later + offsets[lane])
        if corner + reach <= last:
            for lane in range(LANES):
                samples[np.uint64(tile * LANES + lane)] = frame[np.uint64(corner + offsets[lane])]
        else:
            for lane in range(LANES):
                samples[tile * LANES + lane] = frame[min(corner + offsets[lane], last)]


@kernel
def count_saturated(first: int, stop: int, tiles: Tiles, samples: Array, saturates_at: float) -> float:
    totals, count = tiles.totals, splat(0.0)
    for tile in range(first, stop):
        lit = where_below(0.0, load_halves(totals, tile * LANES), 1.0, 0.0)
        count += where_below(saturates_at, load(samples, tile * LANES), lit, 0.0)
    return total(count)  # type: ignore[no-any-return]


@inline
def _weigh(raw: Lanes, predicted: Lanes, doubt: Lanes, model: SampleModel) -> tuple[Lanes, Lanes]:
    """Each sample's weight `w`, and its residual `b - f`."""
    signal = raw - model.black_level
    light = at_least(signal, 0.0)
    weight = 1.0 / (
        model.dark_variance + doubt + light * (model.shot_variance + light * model.mismatch_variance)
    )
    measured = where_below(raw, 0.5, model.zero_stands_for, signal)
    bound_weight = where_below(predicted, model.saturated_bound, weight * model.saturated_weight, 0.0)
    return (
        where_below(raw, model.saturates_at, weight, bound_weight),
        where_below(raw, model.saturates_at, measured, model.saturated_bound) - predicted,
    )


@inline
def _others(values: Lanes) -> Lanes:
    return at_least(total(values) - values, 0.0)


@inline
def _without_dead(weight: Lanes, light: Lanes, expected: Lanes, row_sums: Lanes, model: SampleModel) -> Lanes:
    """A dark sample has the most weight. It has none if the scene and its whole tile say far more light."""
    limit = model.lit_above + model.dead_ratio * at_least(light - model.black_below, 0.0)
    if largest(expected - limit) > 0.0:
        harmonic_mean = _others(row_sums) / (
            _others(row_sums * row_sums / (light + model.black_below)) + 1e-20
        )
        weight = where_below(limit, at_most(row_sums * harmonic_mean, expected), 0.0, weight)
    return weight


@inline
def _without_outliers(weight: Lanes, light: Lanes, predicted: Lanes, model: SampleModel) -> Lanes:
    """A wrong scene upsets a whole spot, and a hot site only itself."""
    lower = at_least(at_most(light, predicted), 0.0)
    spread = sqrt(model.dark_variance + lower * (model.shot_variance + lower * OUTLIER_MISMATCH**2))
    surprise = where_below(0.0, weight, absolute(light - predicted) / spread, 0.0)
    share = at_most((1.0 + _others(surprise) * (1 / (LANES - 1))) * model.outlier_limit / surprise, 1.0)
    return weight * share * share


@inline
def _forward(weights: Array, points: Array, block: int, scene: Floats, sums: Floats) -> tuple[Lanes, Lanes]:
    """The block's light, and its point's quad."""
    later = at(points, block + PREFETCH_BLOCKS)
    prefetch(scene, later)
    prefetch(sums, 2 * later)
    quad = _load_quad(scene, at(points, block))
    return load_halves(weights, block * LANES) * _repeat_quad(quad, quad), quad


@inline
def _adjoint(weights: Array, points: Array, block: int, own: Lanes, other: Lanes, sums: Floats) -> None:
    entries = load_halves(weights, block * LANES)
    low, high, place = _low_half(entries, entries), _high_half(entries, entries), 2 * at(points, block)
    straight = _load_two_quads(sums, place) + low * _low_half(own, own) + high * _high_half(own, own)
    crossed = low * _low_half(other, other) + high * _high_half(other, other)
    store(sums, place, straight + _swap_quads(crossed, crossed))


@kernel
def fused_pass(
    first: int,
    stop: int,
    tiles: Tiles,
    adjoint_stops: Array,
    samples: Array,
    strip_table: Floats,
    stray: Floats,
    model: SampleModel,
    scene: Floats,
    from_black: bool,
    sums: Floats,
) -> None:
    """With `f = A x`, add `g = A' w (b - f)` and `d = A' w A (x + 1)` to each point's two quads in `sums`.

    The adjoint takes each tile's blocks up to `adjoint_stops`. `from_black` takes `x = 0`, and so
    skips the forward product.
    """
    starts, _, points, weights, totals, gains, strips, cells, _ = tiles
    # A tile's adjoint runs one tile late, and hides the long chain from flux to weight behind it.
    waiting_start = waiting_stop = 0
    own = other = splat(0.0)
    for tile in range(first, stop):
        block, end = at(starts, tile), at(starts, tile + 1)
        prefetch_far(points, block + _POINTS_AHEAD)
        prefetch_far(samples, (tile + _TILES_AHEAD) * LANES)
        prefetch_far(totals, (tile + _TILES_AHEAD) * LANES)
        even = odd = splat(0.0)
        squares = _first_quad(even, even)
        while block < end:
            prefetch_far(weights, block * LANES + _WEIGHTS_AHEAD)
            if from_black:
                prefetch(sums, 2 * at(points, block + PREFETCH_BLOCKS))
                prefetch(sums, 2 * at(points, block + PREFETCH_BLOCKS + 1))
            else:
                even_light, even_quad = _forward(weights, points, block, scene, sums)
                odd_light, odd_quad = _forward(weights, points, block + 1, scene, sums)
                even, odd = even + even_light, odd + odd_light
                squares += even_quad * even_quad + odd_quad * odd_quad
            block += 2

        flux, index = even + odd, np.uint64(tile)
        strip, glare = 2 * LANES * at(strips, tile), _load_quad(stray, 4 * at(cells, tile))
        seconds, row_sums = load(strip_table, strip), load_halves(totals, tile * LANES)
        exposure = seconds * gains[index]
        predicted = flux * exposure + (
            load(strip_table, strip + LANES) + seconds * _repeat_quad(glare, glare)
        )
        doubt = seconds * seconds * model.entry_variance * _repeat_quad(squares, squares)
        raw = load(samples, tile * LANES)
        weight, residual = _weigh(raw, predicted, doubt, model)
        weight, light = where_below(0.0, row_sums, weight, 0.0), at_least(raw - model.black_level, 0.0)
        expected = row_sums * _ANY_LIGHT if from_black else where_below(0.0, row_sums, predicted, 0.0)
        weight = _without_dead(weight, light, expected, row_sums, model)
        if model.outlier_limit > 0:
            weight = _without_outliers(weight, light, predicted, model)
        weight *= exposure
        to_g = weight * residual
        to_d = weight * exposure * (flux + row_sums)

        while waiting_start < waiting_stop:
            _adjoint(weights, points, waiting_start, own, other, sums)
            _adjoint(weights, points, waiting_start + 1, own, other, sums)
            waiting_start += 2
        # Interleaving g's and d's quads lets one shuffle and one fold reduce both sums.
        own, other = _own_quads(to_g, to_d), _other_quads(to_g, to_d)
        waiting_start, waiting_stop = at(starts, tile), at(adjoint_stops, tile)
    for block in range(waiting_start, waiting_stop):
        _adjoint(weights, points, block, own, other, sums)
