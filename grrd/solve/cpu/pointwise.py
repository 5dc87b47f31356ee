"""Kernels that treat each scene point alone. Each takes the range of rows `first..stop`."""

import numpy as np

from grrd.arrays import Floats
from grrd.solve.cpu.elementary import exp, log
from grrd.solve.cpu.jit import inline, kernel
from grrd.solve.cpu.planes import MARGIN, Colour, extend_row, get, get_colour, put, put_colour
from grrd.solve.cpu.simd import (
    Lanes,
    at_least,
    at_most,
    load,
    shuffler,
    splat,
    sqrt,
    store,
    total,
    where_below,
)
from grrd.solve.schedule import LARGEST_LOG, LEAST_CURVATURE, SETTLED_SURPRISE, Stride
from grrd.solve.tiles import LANES

Quad = tuple[Lanes, Lanes, Lanes, Lanes]

_even, _odd = shuffler(*range(0, 32, 2)), shuffler(*range(1, 32, 2))
_zip_low = shuffler(*(lane + side for lane in range(8) for side in (0, 16)))
_zip_high = shuffler(*(lane + side for lane in range(8, 16) for side in (0, 16)))
_zip_quads_low = shuffler(*(first + lane for first in (0, 16, 4, 20) for lane in range(4)))
_zip_quads_high = shuffler(*(first + lane for first in (8, 24, 12, 28) for lane in range(4)))


@inline
def _drain(sums: Floats, offset: int) -> Lanes:
    """Add up the threads' sums at one place, and clear them for the next pass."""
    value = splat(0.0)
    for thread in range(sums.shape[0]):
        value += load(sums, thread * sums.shape[1] + offset)
        store(sums, thread * sums.shape[1] + offset, splat(0.0))
    return value


@inline
def _unzip(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Quad:
    """From 16 records of four values to four vectors."""
    even_ab, odd_ab, even_cd, odd_cd = _even(a, b), _odd(a, b), _even(c, d), _odd(c, d)
    return _even(even_ab, even_cd), _even(odd_ab, odd_cd), _odd(even_ab, even_cd), _odd(odd_ab, odd_cd)


@inline
def _drain_eight_points(sums: Floats, offset: int) -> Quad:
    return _unzip(
        _drain(sums, offset),
        _drain(sums, offset + LANES),
        _drain(sums, offset + 2 * LANES),
        _drain(sums, offset + 3 * LANES),
    )


@inline
def _sums_of_channel(low: Quad, high: Quad, quad_colours: Floats, channel: int) -> tuple[Lanes, Lanes]:
    """`g` and `d` for one colour. They alternate in the lanes of `low` and `high`."""
    a, b, c, d = (
        quad_colours[0, channel],
        quad_colours[1, channel],
        quad_colours[2, channel],
        quad_colours[3, channel],
    )
    first = low[0] * a + low[1] * b + low[2] * c + low[3] * d
    second = high[0] * a + high[1] * b + high[2] * c + high[3] * d
    return _even(first, second), _odd(first, second)


@kernel
def backprojection(
    first: int, stop: int, width: int, sums: Floats, quad_colours: Floats, rough: Floats, noise: Floats
) -> None:
    """After a pass from black, `log(1 + g / d)`, and `d^(-1/2)`, which bounds the noise in `g / d`.

    A colour that nothing sees takes the others'.
    """
    vectors = -(-width // LANES)
    for row in range(first, stop):
        for vector in range(vectors):
            offset = (row * vectors + vector) * 8 * LANES
            low, high = _drain_eight_points(sums, offset), _drain_eight_points(sums, offset + 4 * LANES)
            g_red, d_red = _sums_of_channel(low, high, quad_colours, 0)
            g_green, d_green = _sums_of_channel(low, high, quad_colours, 1)
            g_blue, d_blue = _sums_of_channel(low, high, quad_colours, 2)
            g_grey, d_grey = 1e-6 * (g_red + g_green + g_blue), 1e-6 * (d_red + d_green + d_blue) + 1e-30
            colour = (
                _log_of_one_plus((g_red + g_grey) / (d_red + d_grey)),
                _log_of_one_plus((g_green + g_grey) / (d_green + d_grey)),
                _log_of_one_plus((g_blue + g_grey) / (d_blue + d_grey)),
            )
            put_colour(rough, row, 0, vector * LANES, colour)
            spread = 1.0 / sqrt(d_red + d_grey), 1.0 / sqrt(d_green + d_grey), 1.0 / sqrt(d_blue + d_grey)
            put_colour(noise, row, 0, vector * LANES, spread)
        extend_row(rough, row, width)


@inline
def _log_of_one_plus(value: Lanes) -> Lanes:
    return at_most(log(1.0 + at_least(value, 0.0)), LARGEST_LOG)


@kernel
def data_terms(
    first: int,
    stop: int,
    width: int,
    sums: Floats,
    quad_colours: Floats,
    ahead: Floats,
    stride: Stride,
    terms: Floats,
) -> None:
    """The data's pull on each `z`, as a parabola: planes 0..2 hold its curvature, and 3..5 its vertex."""
    vectors = -(-width // LANES)
    for row in range(first, stop):
        for vector in range(vectors):
            offset, column = (row * vectors + vector) * 8 * LANES, vector * LANES
            low, high = _drain_eight_points(sums, offset), _drain_eight_points(sums, offset + 4 * LANES)
            for channel in range(3):
                g, d = _sums_of_channel(low, high, quad_colours, channel)
                z = get(ahead, row, channel, column)
                ratio = at_most(at_least(1.0 + g / (d + 1e-30), stride.least_ratio), stride.largest_ratio)
                put(terms, row, channel, column, d * exp(z) * (stride.boost / stride.gain) + LEAST_CURVATURE)
                put(terms, row, 3 + channel, column, z + stride.gain * log(ratio))


@inline
def _quad_lane(x: Colour, quad_colours: Floats, lane: int) -> Lanes:
    return x[0] * quad_colours[lane, 0] + x[1] * quad_colours[lane, 1] + x[2] * quad_colours[lane, 2]


@inline
def _contrast(lights: Floats, row: int, channel: int, column: int) -> Lanes:
    """The RMS difference from the four neighbours. A brighter one counts for less, as it has its own."""
    here, squares = get(lights, row & 3, channel, column), splat(0.0)
    for down, across in ((0, -1), (0, 1), (-1, 0), (1, 0)):
        there = get(lights, (row + down) & 3, channel, column + across)
        squares += (there - here) * (there - here) * (here / (there + here))
    return sqrt(0.5 * squares)


@inline
def _as_quads(x: Colour, quad_colours: Floats) -> Quad:
    """Each vector holds the quads of four points."""
    a, b = _quad_lane(x, quad_colours, 0), _quad_lane(x, quad_colours, 1)
    c, d = _quad_lane(x, quad_colours, 2), _quad_lane(x, quad_colours, 3)
    low_ac, high_ac, low_bd, high_bd = _zip_low(a, c), _zip_high(a, c), _zip_low(b, d), _zip_high(b, d)
    return (
        _zip_low(low_ac, low_bd),
        _zip_high(low_ac, low_bd),
        _zip_low(high_ac, high_bd),
        _zip_high(high_ac, high_bd),
    )


@kernel
def to_quads(first: int, stop: int, width: int, ahead: Floats, quad_colours: Floats, scene: Floats) -> None:
    """`x = exp(z) - 1` and its contrast, as the two quads that a pass reads for each point."""
    vectors = -(-width // LANES)
    lights = np.empty((4, 3, ahead.shape[2]), np.float32)  # `exp(z)` for the last few rows, in turn.
    for row in range(first - 2, stop):
        for channel in range(3):
            for column in range(-MARGIN, vectors * LANES + MARGIN, LANES):
                z = get(ahead, min(max(row + 1, 0), len(ahead) - 1), channel, column)
                put(lights, (row + 1) & 3, channel, column, exp(z))
        for vector in range(vectors if row >= first else 0):
            column, offset = vector * LANES, (row * vectors + vector) * 8 * LANES
            light = get_colour(lights, row & 3, 0, column)
            x = _as_quads((light[0] - 1.0, light[1] - 1.0, light[2] - 1.0), quad_colours)
            red, green = _contrast(lights, row, 0, column), _contrast(lights, row, 1, column)
            contrast = _as_quads((red, green, _contrast(lights, row, 2, column)), quad_colours)
            for part in range(4):
                store(scene, offset + 2 * part * LANES, _zip_quads_low(x[part], contrast[part]))
                store(scene, offset + (2 * part + 1) * LANES, _zip_quads_high(x[part], contrast[part]))


@kernel
def advance(
    first: int,
    stop: int,
    width: int,
    inside: Floats,
    solved: Floats,
    terms: Floats,
    stride: Stride,
    estimate: Floats,
    ahead: Floats,
) -> float:
    """Accept `solved`, put the next point ahead in its place, and count the unsettled values."""
    unsettled = splat(0.0)
    for row in range(first, stop):
        for channel in range(3):
            for column in range(0, width, LANES):
                z = at_most(at_least(get(solved, row, channel, column), 0.0), LARGEST_LOG)
                correction = z - get(ahead, row, channel, column)
                velocity = z - get(estimate, row, channel, column)
                # A value that overshot loses its momentum, which keeps glints from ringing.
                momentum = where_below(correction * velocity, 0.0, stride.braked_momentum, stride.momentum)
                put(estimate, row, channel, column, z)
                put(
                    solved, row, channel, column, at_most(at_least(z + momentum * velocity, 0.0), LARGEST_LOG)
                )
                surprise = get(terms, row, channel, column) * correction * correction
                unsettled += where_below(SETTLED_SURPRISE, surprise, load(inside, column), 0.0)
        extend_row(estimate, row, width)
        extend_row(solved, row, width)
    return total(unsettled)  # type: ignore[no-any-return]


@kernel
def to_pictures(
    first: int, stop: int, width: int, estimate: Floats, terms: Floats, logs: Floats, curvature: Floats
) -> None:
    """`z` and the data's curvature, as rows of R, G and B with no padding."""
    for row in range(first, stop):
        for column in range(width):
            for channel in range(3):
                logs[row, column, channel] = estimate[row, channel, MARGIN + column]
                curvature[row, column, channel] = terms[row, channel, MARGIN + column]
