"""Kernels that move pictures, as `grrd.solve.motion.model` describes.

Each takes the rows of cells `first..stop`. A picture is two quads for each point, as a pass has it, and
`bands` holds one for each band.
"""

import math
from typing import NamedTuple

import numpy as np

from grrd.arrays import Array, Floats
from grrd.solve.cpu.elementary import exp, log
from grrd.solve.cpu.jit import at, inline, kernel
from grrd.solve.cpu.planes import MARGIN, extend_row, get, put
from grrd.solve.cpu.simd import (
    Lanes,
    absolute,
    at_least,
    at_most,
    load,
    load_quad,
    loader,
    shuffler,
    store,
    total,
)
from grrd.solve.motion.model import CELL, LEAST_SHARE, SHARPNESS, Carry, Evidence
from grrd.solve.schedule import LARGEST_LOG
from grrd.solve.tiles import LANES

_POINT = 8
_CELL = CELL * CELL * _POINT
_CATMULL_ROM = -0.5

_load, _joined = loader(_POINT), shuffler(*range(_POINT))

Taps = tuple[np.float32, np.float32, np.float32, np.float32]
Row = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]


class Layout(NamedTuple):
    width: int
    height: int
    pitch: int
    """Floats from one row of a picture to the next."""


class Path(NamedTuple):
    """The numbers of a `Motion`."""

    flow: Floats
    ends: Floats
    instant: np.float32
    stride: np.float32


@inline
def _cubic(t: float, sharpness: float) -> Taps:
    t, one, a = np.float32(t), np.float32(1), np.float32(sharpness)  # type: ignore[assignment]
    first, last = a * t * (one - t) * (one - t), a * t * t * (one - t)
    second = ((a + np.float32(2)) * t - (a + np.float32(3))) * t * t + one
    return first, second, one - first - second - last, last


@inline
def _two_quads(picture: Floats, first: int, second: int) -> Lanes:
    return _joined(load_quad(picture, first), load_quad(picture, second))


@inline
def _steps(down: float, across: float, strides: float) -> int:
    return 1 + int(max(abs(down), abs(across)) * strides)


@inline
def _locate(row: int, column: int, layout: Layout, rows: Array, columns: Array) -> None:
    """The offsets of the rows and columns from these on. Beyond the edge, the nearest."""
    for index in range(len(rows)):
        rows[index] = min(max(row + index, 0), layout.height - 1) * layout.pitch
        columns[index] = min(max(column + index, 0), layout.width - 1) * _POINT


@inline
def _along(picture: Floats, row: int, columns: tuple[int, int, int, int], taps: Taps) -> Lanes:
    near = _load(picture, row + columns[1]) * taps[1] + _load(picture, row + columns[2]) * taps[2]
    return near + _load(picture, row + columns[0]) * taps[0] + _load(picture, row + columns[3]) * taps[3]


@kernel
def smear(
    first: int,
    stop: int,
    layout: Layout,
    path: Path,
    picture: Floats,
    bands: Floats,
) -> None:
    """What each band sees of the picture."""
    flow, ends, instant, stride = path
    sums = np.empty(flow.shape[2] * _CELL, np.float32)
    rows, columns = np.empty(CELL + 3, np.int64), np.empty(CELL + 3, np.int64)
    for cell_row in range(first, stop):
        top, sums[:] = cell_row * CELL, 0
        for band in range(len(ends)):
            start, share = ends[band - 1] if band else np.float32(0), np.float32(1) / ends[band]
            for cell in range(flow.shape[2]):
                down, across = flow[0, cell_row, cell], flow[1, cell_row, cell]
                steps = _steps(down, across, (ends[band] - start) / stride)
                span = np.float32((ends[band] - start) / steps)
                for step in range(steps):
                    before = instant - start - (step + 0.5) * span
                    y, x = top + down * before, cell * CELL + across * before
                    row, column = math.floor(y), math.floor(x)
                    _locate(row - 1, column - 1, layout, rows, columns)
                    tall, wide = _cubic(y - row, SHARPNESS), _cubic(x - column, SHARPNESS)
                    nearest_row, nearest_column = 1 + int(y - row > 0.5), 1 + int(x - column > 0.5)
                    for c in range(CELL):
                        taps = columns[c], columns[c + 1], columns[c + 2], columns[c + 3]
                        above, upper = (
                            _along(picture, rows[0], taps, wide),
                            _along(picture, rows[1], taps, wide),
                        )
                        lower, nearest = _along(picture, rows[2], taps, wide), at(columns, c + nearest_column)
                        for r in range(CELL):
                            below = _along(picture, rows[r + 3], taps, wide)
                            value = above * tall[0] + upper * tall[1] + lower * tall[2] + below * tall[3]
                            least = _load(picture, at(rows, r + nearest_row) + nearest) * LEAST_SHARE
                            own = cell * _CELL + (r * CELL + c) * _POINT
                            store(sums, own, _load(sums, own) + at_least(value, least) * span)
                            above, upper, lower = upper, lower, below
                for r in range(min(CELL, layout.height - top)):
                    place = band * bands.shape[1] + (top + r) * layout.pitch + cell * CELL * _POINT
                    for c in range(0, CELL * _POINT, _POINT):
                        store(bands, place + c, _load(sums, cell * _CELL + r * CELL * _POINT + c) * share)


@inline
def _widened(sums: Floats, offset: int, right: np.float32) -> Row:
    """A cell's row, shared out over five columns."""
    a, b, c = _load(sums, offset), _load(sums, offset + _POINT), _load(sums, offset + 2 * _POINT)
    d, left = _load(sums, offset + 3 * _POINT), 1.0 - right
    return a * left, a * right + b * left, b * right + c * left, c * right + d * left, d * right


@kernel
def unsmear(
    first: int,
    stop: int,
    layout: Layout,
    path: Path,
    bands: Floats,
    picture: Floats,
) -> None:
    """Add the adjoint of `smear` to the picture, and clear the bands."""
    flow, ends, instant, stride = path
    sums = np.empty(flow.shape[2] * _CELL, np.float32)
    rows, columns = np.empty(CELL + 1, np.int64), np.empty(CELL + 1, np.int64)
    for cell_row in range(first, stop):
        top, sums[:] = cell_row * CELL, 0
        for band in range(len(ends) - 1, -1, -1):
            start, share = ends[band - 1] if band else np.float32(0), np.float32(1) / ends[band]
            for cell in range(flow.shape[2]):
                for r in range(min(CELL, layout.height - top)):
                    place = band * bands.shape[1] + (top + r) * layout.pitch + cell * CELL * _POINT
                    for c in range(0, CELL * _POINT, _POINT):
                        own, value = cell * _CELL + r * CELL * _POINT + c, _load(bands, place + c)
                        store(sums, own, _load(sums, own) + value * share)
                        store(bands, place + c, at_most(at_least(value, 0.0), 0.0))
                down, across = flow[0, cell_row, cell], flow[1, cell_row, cell]
                steps = _steps(down, across, (ends[band] - start) / stride)
                span = np.float32((ends[band] - start) / steps)
                for step in range(steps):
                    before = instant - start - (step + 0.5) * span
                    y, x = top + down * before, cell * CELL + across * before
                    row, column = math.floor(y), math.floor(x)
                    _locate(row, column, layout, rows, columns)
                    lower, right = np.float32(y - row) * span, np.float32(x - column)
                    above = here = _widened(sums, cell * _CELL, right)
                    for r in range(CELL + 1):
                        if 0 < r < CELL:
                            here = _widened(sums, cell * _CELL + r * CELL * _POINT, right)
                        of_above, of_here = lower * np.float32(r > 0), (span - lower) * np.float32(r < CELL)
                        for c in range(CELL + 1):
                            place = rows[r] + columns[c]
                            added = above[c] * of_above + here[c] * of_here
                            store(picture, place, _load(picture, place) + added)
                        above = here


@kernel
def weigh_and_unsmear(
    first: int,
    stop: int,
    layout: Layout,
    path: Path,
    sums: Floats,
    picture: Floats,
    bands: Floats,
    evidence: Evidence,
) -> None:
    """Row by row, so that the sums come from memory only once. Without planes, there is no evidence."""
    for row in range(first, stop):
        if len(evidence.equations):
            weigh_motion(row, row + 1, layout, path.ends, bands, sums, evidence)
        unsmear(row, row + 1, layout, path, sums, picture)


@kernel
def drain_into(first: int, stop: int, layout: Layout, source: Floats, target: Floats) -> None:
    for place in range(first * CELL * layout.pitch, min(stop * CELL, layout.height) * layout.pitch, _POINT):
        value = _load(source, place)
        store(target, place, _load(target, place) + value)
        store(source, place, at_most(at_least(value, 0.0), 0.0))


@kernel
def weigh_motion(
    first: int, stop: int, layout: Layout, ends: Floats, bands: Floats, sums: Floats, evidence: Evidence
) -> None:
    """After a pass, and before `unsmear`."""
    equations, by_band = evidence
    found, last = np.empty((equations.shape[2], len(ends), 5), np.float32), (layout.width - 1) * _POINT
    inside = (np.arange(4 * CELL * len(found)) < 4 * layout.width).astype(np.float32)
    for cell_row in range(first, stop):
        top, bottom = cell_row * CELL, min(cell_row * CELL + CELL, layout.height)
        for band in range(len(ends)):
            for cell in range(len(found)):
                yy = yx = xx = to_y = to_x = seen = pull = weight = _load(inside, 0) * 0.0
                # Two points at a time. Beyond the last, the sums are zero.
                for column in range(cell * CELL * _POINT, (cell + 1) * CELL * _POINT, 2 * _POINT):
                    left, other = max(column - _POINT, 0), column + _POINT
                    second, third = min(other, last), min(other + _POINT, last)
                    for row in range(top, bottom):
                        line = band * bands.shape[1] + row * layout.pitch
                        above = line - layout.pitch * (row > 0)
                        below = line + layout.pitch * (row < layout.height - 1)
                        down = _two_quads(bands, below + column, below + other)
                        down -= _two_quads(bands, above + column, above + other)
                        across = _two_quads(bands, line + second, line + third)
                        across -= _two_quads(bands, line + left, line + column)
                        light = _two_quads(bands, line + column, line + other) + 1.0
                        g = _two_quads(sums, line + column, line + other)
                        d = _two_quads(sums, line + column + 4, line + other + 4)
                        of_down, of_across = down * (d / light), across * (d / light)
                        yy, yx, xx = yy + of_down * down, yx + of_down * across, xx + of_across * across
                        to_y, to_x = to_y + g * down, to_x + g * across
                        seen += light * _load(inside, column // 2)
                        pull, weight = pull + g * light, weight + d * light
                values = 4 * (bottom - top) * min(layout.width - cell * CELL, CELL)
                own = found[cell, band]
                own[0], own[1], own[2], own[3], own[4] = (
                    total(yy),
                    total(yx),
                    total(xx),
                    total(to_y),
                    total(to_x),
                )
                by_band[0, band, cell_row, cell] = total(seen) / values
                by_band[1, band, cell_row, cell] = total(pull) / (total(weight) + 1e-12)
                by_band[2, band, cell_row, cell] = total(weight) + 1e-12
        for cell in range(len(found)):
            weight_sum = end_sum = 0.0
            for band in range(len(ends)):
                weight_sum += by_band[2, band, cell_row, cell]
                end_sum += by_band[2, band, cell_row, cell] * ends[band]
            equations[:, cell_row, cell] = 0
            for band in range(len(ends)):
                # A band sees the picture at half of its time, and the differences above span two points.
                lag = 0.25 * (ends[band] - end_sum / weight_sum)
                for plane in range(5):
                    factor = lag * lag if plane < 3 else -lag
                    equations[plane, cell_row, cell] += found[cell, band, plane] * factor


@inline
def _across(planes: Floats, row: int, plane: int, column: int, wide: Taps) -> Lanes:
    """Four points of a row, or of the nearest one, from `column` and a fraction on."""
    place = (min(max(row, 0), len(planes) - 1) * planes.shape[1] + plane) * planes.shape[2] + MARGIN + column
    near = load_quad(planes, place) * wide[1] + load_quad(planes, place + 1) * wide[2]
    return near + load_quad(planes, place - 1) * wide[0] + load_quad(planes, place + 2) * wide[3]


@inline
def _move_cells(planes: Floats, cell_row: int, width: int, shifts: Floats, moved: Floats) -> None:
    """`moved` gets the rows of one row of cells, with no margin."""
    for cell in range(shifts.shape[2]):
        y, x = -shifts[0, cell_row, cell], -shifts[1, cell_row, cell]
        down, across = math.floor(y), math.floor(x)
        tall, wide = _cubic(y - down, _CATMULL_ROM), _cubic(x - across, _CATMULL_ROM)
        top, column = cell_row * CELL + down, min(max(cell * CELL + across, -2 * CELL), width)
        for plane in range(3):
            above, upper = (
                _across(planes, top - 1, plane, column, wide),
                _across(planes, top, plane, column, wide),
            )
            lower = _across(planes, top + 1, plane, column, wide)
            for r in range(CELL):
                below = _across(planes, top + r + 2, plane, column, wide)
                value = above * tall[0] + upper * tall[1] + lower * tall[2] + below * tall[3]
                store(moved, (3 * r + plane) * moved.shape[2] + cell * CELL, value)
                above, upper, lower = upper, lower, below


@inline
def _stretched(z: Lanes, stretch: float) -> Lanes:
    return log(1.0 + (exp(at_least(z, 0.0)) - 1.0) * stretch)


@inline
def _novelty(now: Lanes, before: Lanes, moved: Lanes, noise: Lanes, carry: Carry) -> Lanes:
    change = at_most(absolute(now - before), absolute(now - moved))
    by_chance = log(1.0 + carry.noise_margin * noise * exp(0.0 - at_most(at_least(moved, 0.0), now)))
    return at_most((change - by_chance) / carry.tolerance - 1.0, 1.0)


@kernel
def carry_over(
    first: int,
    stop: int,
    width: int,
    shifts: Floats,
    doubt: Floats,
    carry: Carry,
    rough_before: Floats,
    estimate: Floats,
    rough: Floats,
    noise: Floats,
    start: Floats,
) -> None:
    """Move `estimate` with the scene. Where the backprojections then differ too much, take the new."""
    padded = rough.shape[2] - 2 * MARGIN
    rows, doubts = np.zeros((2, CELL, 3, padded), np.float32), np.zeros(padded, np.float32)
    for cell_row in range(first, stop):
        for which in range(2):
            _move_cells(rough_before if which else estimate, cell_row, width, shifts, rows[which])
        for column in range(width):
            doubts[column] = doubt[cell_row, column // CELL]
        for row in range(cell_row * CELL, min(cell_row * CELL + CELL, len(rough))):
            for plane in range(3):
                for column in range(0, width, LANES):
                    place = (3 * (row % CELL) + plane) * padded + column
                    moved, before = load(rows, place), load(rows, place + rows.size // 2)
                    if carry.stretch != 1:
                        moved, before = _stretched(moved, carry.stretch), _stretched(before, carry.stretch)
                    now = get(rough, row, plane, column)
                    novelty = _novelty(now, before, moved, get(noise, row, plane, column), carry)
                    z = moved + at_least(novelty, load(doubts, column)) * (now - moved)
                    put(start, row, plane, column, at_most(at_least(z, 0.0), LARGEST_LOG))
            extend_row(start, row, width)
