"""The NumPy twin of every fast kernel: `grrd.solve.engine.Engine` in plain float64.

Pictures are (height, width, planes).
"""

import numpy as np
from scipy import sparse

from grrd.solve.engine import Outcome
from grrd.solve.motion import CELL, LEAST_SHIFT, MATCH_STRIDE, REACH, SHIFTS
from grrd.solve.noise import OUTLIER_MISMATCH
from grrd.solve.schedule import LARGEST_LOG, LEAST_CURVATURE, SETTLED_SURPRISE
from grrd.solve.tiles import LANES, padded_width


def untile(matrix, sensor, scene, strong_only=False):
    """The tiles as a matrix from a flat picture to a flat frame, in units of `typical_total`."""
    tiles, shape = matrix.tiles, matrix.shape
    tile_of_block = np.repeat(np.arange(len(tiles.gains)), np.diff(tiles.starts))
    weights = tiles.weights.view(np.float16) * tiles.gains[tile_of_block, None].astype(float)
    if strong_only:
        weights[np.arange(len(weights)) >= tiles.strong_stops[tile_of_block]] = 0
    block, lane = np.nonzero(weights)
    row, column = np.divmod(tiles.points[block].astype(int) // 4, padded_width(scene.width))
    samples = tiles.first_samples[tile_of_block[block]] + shape.sample_offsets[lane]
    values = weights[block, lane, None] * shape.quad_colours[np.arange(LANES) % 4][lane]
    columns = 3 * (row * scene.width + column)[:, None] + np.arange(3)
    size = np.prod(sensor.frame_shape), 3 * scene.area
    return sparse.csr_array((values.ravel(), (samples.repeat(3), columns.ravel())), shape=size)


def sums_of_squares(matrix, sensor, x):
    """For each sample, over the blocks of its tile, in its own colour."""
    tiles, shape = matrix.tiles, matrix.shape
    rows, columns = np.divmod(tiles.points[: tiles.starts[-1]] // 4, padded_width(x.shape[1]))
    by_tile = np.add.reduceat((x[rows, columns] @ shape.quad_colours.T) ** 2, tiles.starts[:-1].astype(int))
    tile, lane = np.nonzero(tiles.totals)
    sums = np.zeros(np.prod(sensor.frame_shape))
    sums[tiles.first_samples[tile] + shape.sample_offsets[lane]] = by_tile[tile, lane % 4]
    return sums


def shifted(picture, down, across):
    """The value at (`down`, `across`) from each point; beyond the edge, the nearest."""
    rows, columns = np.indices(picture.shape[:2])
    return picture[
        np.clip(rows + down, 0, len(picture) - 1), np.clip(columns + across, 0, picture.shape[1] - 1)
    ]


def stiffness(z, curvature, prior, down, across):
    """(height, width, 3, 3), for the link from each point to the one at (`down`, `across`)."""
    there = shifted(z, down, across)
    differences = [(prior.own, z - there)]
    for side in (-1, 1):
        beside = shifted(z, side * across, side * down)
        beside_there = shifted(z, down + side * across, across + side * down)
        differences += [(prior.parallel, beside - beside_there)]
        differences += [(prior.crossing, z - beside), (prior.crossing, there - beside_there)]
    covariance = (
        sum(weight * d[..., :, None] * d[..., None, :] for weight, d in differences) + prior.grey_floor
    )
    covariance += np.eye(3) * (prior.noise_share / (curvature + prior.noise_curvature))[..., None]
    trace = np.trace(covariance, axis1=2, axis2=3)[..., None, None]
    covariance += np.eye(3) * (prior.hue_floor + prior.hue_share * trace)
    links = prior.strength * trace**0.25 * np.linalg.inv(covariance)
    links[len(z) - down :] = links[:, z.shape[1] - across :] = 0
    return links


def smooth(start, curvature, vertex, across, down, sweeps):
    links = {(0, 1): across, (1, 0): down, (0, -1): np.roll(across, 1, 1), (-1, 0): np.roll(down, 1, 0)}
    total = np.eye(3) * curvature[..., None] + sum(links.values())
    previous = z = start
    for relaxation, inertia in sweeps:
        force = (curvature * (vertex - z))[..., None]
        force = force + sum(link @ (shifted(z, *way) - z)[..., None] for way, link in links.items())
        previous, z = z, z + relaxation * np.linalg.solve(total, force)[..., 0] + inertia * (z - previous)
    return z


def best_shift(pooled, stillness):
    distance = np.abs(np.indices(pooled.shape) - REACH).sum(axis=0)
    y, x = np.add(
        np.unravel_index((pooled + stillness * distance)[1:-1, 1:-1].argmin(), (SHIFTS - 2,) * 2), 1
    )
    lines = pooled[y - 1 : y + 2, x], pooled[y, x - 1 : x + 2]
    refined = [np.clip(0.5 * (a - c) / max(a + c - 2 * b, 1e-6), -0.5, 0.5) for a, b, c in lines]
    return np.array([y, x]) - REACH + np.where(np.abs(refined) > LEAST_SHIFT, refined, 0)


def interpolated(picture, shift):
    def catmull_rom(distance):
        d = abs(distance)
        return 1.5 * d**3 - 2.5 * d**2 + 1 if d < 1 else -0.5 * d**3 + 2.5 * d**2 - 4 * d + 2

    downs, acrosses = (int(np.floor(part)) + np.arange(-1, 3) for part in shift)
    return sum(
        catmull_rom(down - shift[0]) * catmull_rom(across - shift[1]) * shifted(picture, down, across)
        for down in downs
        for across in acrosses
    )


class TwinEngine:
    backend = "numpy"

    def __init__(self, matrix, sensor, scene):
        self._all, self._strong = (untile(matrix, sensor, scene, only) for only in (False, True))
        self._head = matrix, sensor
        tiles = matrix.tiles
        self._tile, self._lane = np.nonzero(tiles.totals)
        self._lit = tiles.first_samples[self._tile] + matrix.shape.sample_offsets[self._lane]
        self.rough = self.rough_before = self.estimate = self.ahead = np.zeros((*scene.shape, 3))
        self._unsettled = 0

    def load(self, counts, exposure, saturates_at):
        self._raw, self._unit = counts.ravel().astype(float), exposure.unit
        tiles, (self._exposures, self._background) = self._head[0].tiles, np.zeros((2, counts.size))
        seconds, black = exposure.strips[tiles.strips[self._tile], :, self._lane].T
        self._exposures[self._lit] = seconds
        self._background[self._lit] = (
            black + seconds * exposure.stray[tiles.cells[self._tile], self._lane % 4]
        )
        self._saturated = int(((self._raw > saturates_at) & (self._all.sum(axis=1) > 0)).sum())

    def perform(self, routine, picture):
        routine()
        picture[...] = self._unit * np.expm1(self.estimate)
        return Outcome(self._saturated, self._unsettled)

    def fused_pass(self, model, x, every_block, from_black=False):
        raw, exposures = self._raw, self._exposures
        predicted = exposures * (self._all @ x.ravel()) + self._background
        light = np.maximum(raw - model.black_level, 0)
        doubt = model.entry_variance * exposures**2 * sums_of_squares(*self._head, x)
        weight = 1 / (
            model.dark_variance + doubt + model.shot_variance * light + model.mismatch_variance * light**2
        )
        measured = np.where(raw == 0, model.zero_stands_for, raw - model.black_level)
        saturated = raw > model.saturates_at
        measured[saturated] = model.saturated_bound
        weight[saturated] *= model.saturated_weight * (predicted < model.saturated_bound)[saturated]
        lit = self._lit
        weight[lit] *= self._credence(model, light[lit], predicted[lit], weight[lit] > 0, from_black)
        adjoint = (self._all if every_block else self._strong).T
        g = adjoint @ (exposures * weight * (measured - predicted))
        d = adjoint @ (exposures * weight * exposures * (self._all @ (x.ravel() + 1)))
        return g.reshape(x.shape), d.reshape(x.shape)

    def _credence(self, model, light, predicted, counts, from_black):
        def others(values):
            return np.bincount(self._tile, values)[self._tile] - values

        sums = self._head[0].tiles.totals.view(np.float16)[self._tile, self._lane].astype(float)
        expected = sums * others(sums) / (others(sums**2 / (light + model.black_below)) + 1e-20)
        expected = expected if from_black else np.minimum(expected, predicted)
        alive = expected <= model.lit_above + model.dead_ratio * np.maximum(light - model.black_below, 0)
        if not model.outlier_limit:
            return alive
        lower = np.clip(predicted, 0, light)
        variance = model.dark_variance + model.shot_variance * lower + (OUTLIER_MISMATCH * lower) ** 2
        surprise = (alive & counts) * np.abs(light - predicted) / np.sqrt(variance)
        limit = model.outlier_limit * (1 + others(surprise) / (LANES - 1))
        return alive / np.maximum(surprise / limit, 1) ** 2

    def glimpse(self, model):
        sums = self.fused_pass(model, np.zeros_like(self.rough), False, from_black=True)
        g, d = (part + 1e-6 * part.sum(axis=2, keepdims=True) for part in sums)
        self.noise = (d + 1e-30) ** -0.5
        self.rough_before, self.rough = self.rough, np.log1p(np.maximum(g / (d + 1e-30), 0))

    def start_from_glimpse(self):
        self.estimate = self.ahead = self.rough

    def start_from_last(self, carry):
        height, width = self.rough.shape[:2]
        cells = [(top, left) for top in range(0, height, CELL) for left in range(0, width, CELL)]
        costs = np.zeros((len(cells), SHIFTS, SHIFTS))
        for y, x in np.ndindex(SHIFTS, SHIFTS):
            difference = (self.rough - shifted(self.estimate, y - REACH, x - REACH))[..., 1]
            variances = [
                difference[top : top + CELL : MATCH_STRIDE, left : left + CELL].var() for top, left in cells
            ]
            costs[:, y, x] = np.log(np.add(variances, carry.cost_floor))
        costs += carry.consensus * costs.mean(axis=0)
        start = np.zeros_like(self.rough)
        for top, left in cells:
            near = np.abs(np.subtract(cells, (top, left))).max(axis=1) <= CELL
            shift = best_shift(costs[near].sum(axis=0), carry.stillness)
            moved, before = interpolated(self.estimate, shift), interpolated(self.rough_before, shift)
            change = np.minimum(np.abs(self.rough - before), np.abs(self.rough - moved))
            by_chance = np.log1p(carry.noise_margin * self.noise / np.exp(np.minimum(self.rough, moved)))
            novelty = np.clip((change - by_chance) / carry.tolerance - 1, 0, 1)
            cell = np.s_[top : top + CELL, left : left + CELL]
            start[cell] = (moved + novelty * (self.rough - moved))[cell]
        self.estimate = self.ahead = np.clip(start, 0, LARGEST_LOG)

    def iterate(self, model, step):
        ahead, stride = self.ahead, step.stride
        g, d = self.fused_pass(model, np.expm1(ahead), step.every_block)
        self.curvature = d * np.exp(ahead) / stride.gain + LEAST_CURVATURE
        ratio = np.clip(1 + g / (d + 1e-30), stride.least_ratio, stride.largest_ratio)
        self.vertex = ahead + stride.gain * np.log(ratio)
        self.links = [stiffness(ahead, self.curvature, step.prior, *way) for way in ((0, 1), (1, 0))]
        z = np.clip(smooth(ahead, self.curvature, self.vertex, *self.links, step.sweeps), 0, LARGEST_LOG)
        correction, velocity = z - ahead, z - self.estimate
        momentum = np.where(correction * velocity < 0, stride.braked_momentum, stride.momentum)
        self.estimate, self.ahead = z, np.clip(z + momentum * velocity, 0, LARGEST_LOG)
        self._unsettled = int((self.curvature * correction**2 > SETTLED_SURPRISE).sum())
