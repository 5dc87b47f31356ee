"""Dense optical flow, from pictures that are too noisy to give it point by point.

Evidence is five planes of normal equations for a change of the flow: the matrix (down-down, down-across,
across-across), and the right side (down, across). `pooled` turns it into a flow, and `align` gathers it from
pictures by the method of Lucas and Kanade.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from grrd.arrays import Array, Floats
from grrd.solve.cpu.jit import kernel
from grrd.solve.cpu.simd import LANES, load, load_quad, shuffler, splat, store

_SMALLEST_SIDE = 20
"""A picture is halved as long as it has this many values a side."""
_LIKELY_PAN, _LIKELY_TURN = 16.0, 5.0
"""Of the affine flow, in points at the rim. They decide only where a picture has no texture."""


class Pooling(NamedTuple):
    """A flow is a pan, turn and zoom of the whole view, plus what ever smaller windows can show."""

    worth: float
    """A factor that makes the evidence a chi-square. Neighbours share their errors, so it is below 1."""
    threshold: float
    """The chi-square that the affine flow needs. Below it the view is taken as still."""
    windows: tuple[float, ...]
    """Their sigmas, in cells."""
    local_threshold: float
    stiffness: float
    """One over the likely variance of what a window adds, in points."""
    surest: float = 1e9
    """One over the least variance of a single cell's flow. A glint would else outvote the whole view."""


def blurred(planes: Floats, sigma: float) -> Floats:
    """Over the last two axes. What would lie beyond the edge does not count."""
    stacked = np.ascontiguousarray(planes, np.float32).reshape(-1, *planes.shape[-2:])
    return _blurred(stacked, _gaussian(sigma)).reshape(planes.shape)  # type: ignore[no-any-return]


@lru_cache(maxsize=32)
def _gaussian(sigma: float) -> Floats:
    reach = math.ceil(4 * sigma) - 1
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2).astype(np.float32)


@kernel
def _blurred(planes: Floats, taps: Floats) -> Floats:
    count, height, width = planes.shape
    reach, padded = len(taps) // 2, -(-width // LANES) * LANES
    result, source = np.empty_like(planes), np.zeros((height, padded), np.float32)
    line, across = np.zeros(padded + 2 * reach, np.float32), np.empty(padded, np.float32)
    shares = np.empty(width, np.float32)
    for column in range(width):
        shares[column] = 1 / taps[max(reach - column, 0) : reach + width - column].sum()
    for plane in range(count):
        for row in range(height):
            for column in range(width):
                source[row, column] = planes[plane, row, column]
        for row in range(height):
            first, stop = max(reach - row, 0), min(reach + height - row, len(taps))
            share = np.float32(1) / taps[first:stop].sum()
            for column in range(0, padded, LANES):
                value = splat(0.0)
                for tap in range(first, stop):
                    value += load(source, (row + tap - reach) * padded + column) * taps[np.uint64(tap)]
                store(line, reach + column, value * share)
            for column in range(0, padded, LANES):
                value = splat(0.0)
                for tap in range(len(taps)):
                    value += load(line, column + tap) * taps[tap]
                store(across, column, value)
            for column in range(width):
                result[plane, row, column] = across[column] * shares[column]
    return result


@lru_cache(maxsize=32)
def _monomials(rows: int, columns: int) -> Floats:
    y, x = (np.indices((rows, columns)).reshape(2, -1) + 0.5) * [[2 / rows], [2 / columns]] - 1
    return np.array([np.ones_like(y), y, x, y * y, y * x, x * x], np.float32)


_PRODUCTS = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_AFFINE_PRIOR = np.tile([_LIKELY_PAN, _LIKELY_TURN, _LIKELY_TURN], 2) ** -2


def pooled(evidence: Floats, flow: Floats, pooling: Pooling, gain: float = 1.0) -> Floats:
    """The flow that this evidence at `flow` calls for, with `gain` times its change. In doubt, zero."""
    equations = _about_zero(evidence, flow, *_singles(gain, pooling.surest, pooling.worth))
    monomials = _monomials(*flow.shape[1:])
    affine = _affine(equations.reshape(5, -1) @ monomials.T, float(pooling.threshold))
    found: Floats = (affine @ monomials[:3]).reshape(flow.shape)
    for sigma in pooling.windows:
        # What `found` leaves unexplained. The equations have their weights already.
        rest = blurred(_about_zero(equations, found, *_singles(-1, np.inf, 1)), sigma)
        change, significance = _solved(rest, *_singles(4 * math.pi * sigma**2, pooling.stiffness))
        _take_significant(
            found, change, blurred(significance, sigma / 2), np.float32(pooling.local_threshold)
        )
    return found


def _singles(*numbers: float) -> list[np.float32]:
    """So that a kernel computes in single precision."""
    return [np.float32(number) for number in numbers]


@kernel
def _affine(moments: Floats, threshold: float) -> Floats:
    """(2, 3), shrunk by its significance. A frame solves this ten times, and NumPy's overhead would show."""
    system = np.empty((6, 7))
    for row in range(6):
        for column in range(6):
            system[row, column] = moments[row // 3 + column // 3, _PRODUCTS[row % 3, column % 3]]
        system[row, row] += _AFFINE_PRIOR[row]
        system[row, 6] = moments[3 + row // 3, row % 3]
    for pivot in range(6):  # The matrix is positive definite, so no rows need to be swapped.
        for row in range(6):
            factor = system[row, pivot] / system[pivot, pivot] if row != pivot else 0.0
            for column in range(7):
                system[row, column] -= factor * system[pivot, column]
    chi_square, affine = 0.0, np.empty((2, 3), np.float32)
    for row in range(6):
        chi_square += system[row, 6] / system[row, row] * moments[3 + row // 3, row % 3]
    share = 1 - min(threshold / max(chi_square, 1e-9), 1) ** 2
    for row in range(6):
        affine[row // 3, row % 3] = share * system[row, 6] / system[row, row]
    return affine


@kernel
def _take_significant(flow: Floats, change: Floats, significance: Floats, threshold: float) -> None:
    """`change` has the opposite sign."""
    for axis in range(2):
        for row in range(flow.shape[1]):
            for column in range(flow.shape[2]):
                share = np.float32(1) - threshold / max(significance[row, column], threshold)
                flow[axis, row, column] -= share * change[axis, row, column]


@kernel
def _about_zero(evidence: Floats, flow: Floats, gain: float, surest: float, worth: float) -> Floats:
    """The equations for the flow itself: the right side is `gain` times the old one plus `matrix flow`.

    They are weighted as `Pooling` says.
    """
    equations = np.empty((5, *flow.shape[1:]), np.float32)
    for row in range(flow.shape[1]):
        for column in range(flow.shape[2]):
            yy, yx, xx = evidence[0, row, column], evidence[1, row, column], evidence[2, row, column]
            down, across = flow[0, row, column], flow[1, row, column]
            weight = worth / (np.float32(1) + (yy + xx) * (worth / surest))
            equations[0, row, column], equations[1, row, column] = weight * yy, weight * yx
            equations[2, row, column] = weight * xx
            equations[3, row, column] = weight * (gain * evidence[3, row, column] + yy * down + yx * across)
            equations[4, row, column] = weight * (gain * evidence[4, row, column] + yx * down + xx * across)
    return equations


@kernel
def _solved(equations: Floats, area: float, stiffness: float) -> tuple[Floats, Floats]:
    """Each cell's solution, and its chi-square."""
    solution, significance = np.empty_like(equations[:2]), np.empty_like(equations[0])
    for row in range(equations.shape[1]):
        for column in range(equations.shape[2]):
            yy, xx = (
                area * equations[0, row, column] + stiffness,
                area * equations[2, row, column] + stiffness,
            )
            yx, to_y, to_x = (
                equations[1, row, column] * area,
                equations[3, row, column],
                equations[4, row, column],
            )
            # Along a straight edge the determinant is all rounding.
            inverse = area / (yy * xx * np.float32(1.001) - yx * yx)
            down, across = (xx * to_y - yx * to_x) * inverse, (yy * to_x - yx * to_y) * inverse
            solution[0, row, column], solution[1, row, column] = down, across
            significance[row, column] = area * (down * to_y + across * to_x)
    return solution, significance


class Matching(NamedTuple):
    pooling: Pooling
    noise: float
    """The least difference of logarithms that is expected of pictures which match."""
    rounds: int
    """At each scale but the finest, which has one."""


def align(
    pictures: Floats, times: Array, guess: Floats, spacing: int, matching: Matching, fineness: int = 1
) -> Floats:
    """The flow under which these pictures, taken at these times, all show the scene of time 0.

    `pictures` is (2, times, rows, columns): logarithms `spacing` points apart, and their weights. A cell of
    the flow has `fineness` of them a side.
    """
    levels = [(pictures, fineness)]
    while min(levels[-1][0].shape[2:]) >= _SMALLEST_SIDE or len(levels) < fineness:
        levels.append((halved(levels[-1][0]), 1))
    stride, times = 2 ** (len(levels) - 1) // fineness, times.astype(np.float32)
    flow = np.ascontiguousarray(guess[:, ::stride, ::stride])
    for scale, (level, per_cell) in reversed(list(enumerate(levels))):
        rows, columns = (-(-side // per_cell) for side in level.shape[2:])
        if flow.shape[1:] != (rows, columns):
            flow = np.ascontiguousarray(flow.repeat(2, axis=1).repeat(2, axis=2)[:, :rows, :columns])
        for _ in range(matching.rounds if scale else 1):
            lags = times / np.float32(spacing << scale)
            evidence = _evidence(
                _warped(level, lags, flow, per_cell), lags, per_cell, np.float32(matching.noise**2)
            )
            flow = pooled(evidence, flow, matching.pooling)
    return flow


@kernel
def halved(pictures: Floats) -> Floats:
    _, count, height, width = pictures.shape
    half = np.empty((2, count, (height + 1) // 2, (width + 1) // 2), np.float32)
    for index in range(count):
        logs, weights = pictures[0, index], pictures[1, index]
        for row in range(half.shape[2]):
            for column in range(half.shape[3]):
                light = weight = np.float32(0)
                for y in (2 * row, min(2 * row + 1, height - 1)):
                    for x in (2 * column, min(2 * column + 1, width - 1)):
                        light, weight = light + weights[y, x] * logs[y, x], weight + weights[y, x]
                half[0, index, row, column] = light / (weight + np.float32(1e-30))
                half[1, index, row, column] = weight
    return half


_low_pair, _high_pair = shuffler(0, 1), shuffler(2, 3)


@kernel
def _warped(pictures: Floats, lags: Floats, flow: Floats, per_cell: int) -> Floats:
    """What these pictures show of the scene of time 0. Beyond the edge there is next to no weight."""
    _, count, height, width = pictures.shape
    shift, half, pitch = per_cell // 2, np.float32(0.5), 2 * (width + 1)
    # A weighted log lies beside its weight, so that one load takes both for two columns.
    pairs, line = np.empty((height + 1, width + 1, 2), np.float32), np.empty((width, 2), np.float32)
    warped = np.empty_like(pictures)
    tall, wide = np.float32(height - 0.5), np.float32(width - 0.5)
    for index in range(count):
        for row in range(height + 1):
            logs, weights = pictures[0, index, min(row, height - 1)], pictures[1, index, min(row, height - 1)]
            for column in range(width):
                pairs[row, column, 0], pairs[row, column, 1] = logs[column] * weights[column], weights[column]
            pairs[row, width, 0], pairs[row, width, 1] = pairs[row, width - 1, 0], pairs[row, width - 1, 1]
        for row in range(height):
            downs, acrosses, lag = flow[0, row >> shift], flow[1, row >> shift], lags[index]
            line[:] = 0
            for column in range(width):
                cell = np.uint64(column >> shift)
                y, x = np.float32(row) + downs[cell] * lag, np.float32(column) + acrosses[cell] * lag
                if -half < y < tall and -half < x < wide:
                    y, x = max(y, np.float32(0)), max(x, np.float32(0))
                    top, left = int(y), int(x)
                    upper, lower = (
                        load_quad(pairs, top * pitch + 2 * left),
                        load_quad(pairs, (top + 1) * pitch + 2 * left),
                    )
                    both = upper + (lower - upper) * (y - np.float32(top))
                    first, second = _low_pair(both, both), _high_pair(both, both)
                    store(line, 2 * column, first + (second - first) * (x - np.float32(left)))
            for column in range(width):
                weight = warped[1, index, row, column] = line[column, 1] + np.float32(1e-20)
                warped[0, index, row, column] = line[column, 0] / weight
    return warped


@kernel
def _evidence(warped: Floats, lags: Floats, per_cell: int, least_variance: float) -> Floats:
    """`lags` are the times, in values of a picture for each point of flow. It uses `warped` up."""
    _, count, height, width = warped.shape
    shift, logs, weights = per_cell // 2, warped[0].reshape(count, -1), warped[1].reshape(count, -1)
    sums = np.zeros((7, height * width), np.float32)
    total, mean, lag, light, spread, along, unrest = (
        sums[0],
        sums[1],
        sums[2],
        sums[3],
        sums[4],
        sums[5],
        sums[6],
    )
    for index in range(count):
        for place in range(len(total)):
            total[place] += weights[index, place]
            mean[place] += weights[index, place] * logs[index, place]
    mean /= total

    # A picture may be brighter as a whole, as under a lamp that flickers.
    for index in range(count):
        offset = weight_sum = np.float64(0)
        for place in range(len(total)):
            offset += weights[index, place] * (logs[index, place] - mean[place])
            weight_sum += weights[index, place]
        logs[index] -= np.float32(offset / weight_sum)
        for place in range(len(total)):
            lag[place] += weights[index, place] * lags[index]
            light[place] += weights[index, place] * logs[index, place]
    lag /= total
    light /= total
    for index in range(count):
        for place in range(len(total)):
            late, residual = lags[index] - lag[place], logs[index, place] - light[place]
            spread[place] += weights[index, place] * late * late
            along[place] += weights[index, place] * late * residual
            unrest[place] += weights[index, place] * residual * residual

    evidence = np.zeros((5, (height + shift) >> shift, (width + shift) >> shift), np.float32)
    typical, line = np.float32(total.mean()), np.zeros((3, width), np.float32)
    downs, acrosses, precisions = line[0], line[1], line[2]
    for row in range(1, height - 1):
        for column in range(1, width - 1):
            middle, down, across = row * width + column, np.float32(0), np.float32(0)
            squares = weight = np.float32(0)
            for side in range(-1, 2):
                share, beside, below = (
                    np.float32(0.125 if side else 0.25),
                    middle + side,
                    middle + side * width,
                )
                down += share * (mean[np.uint64(beside + width)] - mean[np.uint64(beside - width)])
                across += share * (mean[np.uint64(below + 1)] - mean[np.uint64(below - 1)])
                for other in range(-1, 2):
                    squares += unrest[np.uint64(below + other)]
                    weight += total[np.uint64(below + other)]
            own = np.uint64(column)
            downs[own], acrosses[own] = down, across
            precisions[own] = weight / ((squares + least_variance * weight) * typical)
        for column in range(width):
            down, across, here = downs[column], acrosses[column], np.uint64(row * width + column)
            curvature, pull = spread[here] * precisions[column], -along[here] * precisions[column]
            y, x = np.uint64(row >> shift), np.uint64(column >> shift)
            evidence[0, y, x] += curvature * down * down
            evidence[1, y, x] += curvature * down * across
            evidence[2, y, x] += curvature * across * across
            evidence[3, y, x] += pull * down
            evidence[4, y, x] += pull * across
    return evidence
