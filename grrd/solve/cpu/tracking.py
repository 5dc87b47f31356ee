"""Kernels that follow the scene's motion, as `grrd.solve.motion` describes.

`match_cells` and `carry_over` take the range `first..stop` of rows of cells.
"""

import math

import numpy as np

from grrd.arrays import Floats
from grrd.solve.cpu.elementary import exp, log
from grrd.solve.cpu.jit import inline, kernel
from grrd.solve.cpu.planes import extend_row, get, put
from grrd.solve.cpu.simd import Lanes, absolute, at_least, at_most, load, splat, total
from grrd.solve.motion import CELL, LEAST_SHIFT, MATCH_STRIDE, REACH, SHIFTS, Carry
from grrd.solve.schedule import LARGEST_LOG

_GREEN = 1

Taps = tuple[np.float32, np.float32, np.float32, np.float32]


@kernel
def match_cells(
    first: int, stop: int, inside: Floats, rough: Floats, estimate: Floats, carry: Carry, costs: Floats
) -> None:
    """For each cell and shift, the log of the variance of the difference in green."""
    height = len(rough)
    for cell_row in range(first, stop):
        rows = range(cell_row * CELL, min(cell_row * CELL + CELL, height), MATCH_STRIDE)
        for cell in range(costs.shape[1]):
            column = cell * CELL
            mask = load(inside, column)
            share = np.float32(1) / (total(mask) * np.float32(len(rows)))
            for down in range(SHIFTS):
                for across in range(SHIFTS):
                    sums = squares = splat(0.0)
                    for row in rows:
                        source = min(max(row + down - REACH, 0), height - 1)
                        before = get(estimate, source, _GREEN, column + across - REACH)
                        difference = get(rough, row, _GREEN, column) - before
                        sums += difference
                        squares += difference * difference
                    mean = total(sums * mask) * share
                    variance = max(total(squares * mask) * share - mean * mean, np.float32(0))
                    costs[cell_row, cell, down, across] = math.log(variance + carry.cost_floor)


@inline
def _refine(before: float, here: float, after: float) -> float:
    """Where the parabola through three costs is lowest."""
    shift = min(max(0.5 * (before - after) / max(before + after - 2 * here, 1e-6), -0.5), 0.5)
    return shift if abs(shift) > LEAST_SHIFT else 0.0


@inline
def _choose_shift(
    costs: Floats, cell_row: int, cell: int, carry: Carry, pooled: Floats
) -> tuple[float, float]:
    pooled[:] = 0
    for row in range(max(cell_row - 1, 0), min(cell_row + 2, costs.shape[0])):
        for column in range(max(cell - 1, 0), min(cell + 2, costs.shape[1])):
            for down in range(SHIFTS):
                for across in range(SHIFTS):
                    pooled[down, across] += costs[row, column, down, across]
    lowest, down, across = np.inf, REACH, REACH
    for y in range(1, SHIFTS - 1):
        for x in range(1, SHIFTS - 1):
            cost = pooled[y, x] + carry.stillness * (abs(y - REACH) + abs(x - REACH))
            if cost < lowest:
                lowest, down, across = cost, y, x
    here = pooled[down, across]
    return (
        down - REACH + _refine(pooled[down - 1, across], here, pooled[down + 1, across]),
        across - REACH + _refine(pooled[down, across - 1], here, pooled[down, across + 1]),
    )


@inline
def _catmull_rom(t: float) -> Taps:
    return (
        np.float32(t * (-0.5 + t * (1 - 0.5 * t))),
        np.float32(1 + t * t * (1.5 * t - 2.5)),
        np.float32(t * (0.5 + t * (2 - 1.5 * t))),
        np.float32(t * t * (0.5 * t - 0.5)),
    )


@inline
def _interpolate(planes: Floats, row: int, plane: int, column: int, down: Taps, across: Taps) -> Lanes:
    value = splat(0.0)
    for tap in range(4):
        source = min(max(row + tap - 1, 0), len(planes) - 1)
        value += down[tap] * (
            across[0] * get(planes, source, plane, column - 1)
            + across[1] * get(planes, source, plane, column)
            + across[2] * get(planes, source, plane, column + 1)
            + across[3] * get(planes, source, plane, column + 2)
        )
    return value


@inline
def _novelty(now: Lanes, before: Lanes, moved: Lanes, noise: Lanes, carry: Carry) -> Lanes:
    change = at_most(absolute(now - before), absolute(now - moved))
    by_chance = log(1.0 + carry.noise_margin * noise * exp(0.0 - at_most(now, moved)))
    return at_most(at_least((change - by_chance) / carry.tolerance - 1.0, 0.0), 1.0)


@kernel
def carry_over(
    first: int,
    stop: int,
    width: int,
    costs: Floats,
    carry: Carry,
    rough_before: Floats,
    estimate: Floats,
    rough: Floats,
    noise: Floats,
    start: Floats,
) -> None:
    """Move `estimate` with the scene. Where the glimpses then differ too much, go over to the new one."""
    pooled = np.empty((SHIFTS, SHIFTS), np.float32)
    for cell_row in range(first, stop):
        rows = range(cell_row * CELL, min(cell_row * CELL + CELL, len(rough)))
        for cell in range(costs.shape[1]):
            y, x = _choose_shift(costs, cell_row, cell, carry, pooled)
            down, across = math.floor(y), math.floor(x)
            taps, column = (_catmull_rom(y - down), _catmull_rom(x - across)), cell * CELL
            for row in rows:
                for plane in range(3):
                    moved = _interpolate(estimate, row + down, plane, column + across, taps[0], taps[1])
                    before = _interpolate(rough_before, row + down, plane, column + across, taps[0], taps[1])
                    now = get(rough, row, plane, column)
                    novelty = _novelty(now, before, moved, get(noise, row, plane, column), carry)
                    z = moved + novelty * (now - moved)
                    put(start, row, plane, column, at_most(at_least(z, 0.0), LARGEST_LOG))
        for row in rows:
            extend_row(start, row, width)
