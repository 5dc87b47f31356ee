"""The NumPy twin of every fast kernel: `grrd.solve.engine.Engine` in plain float64.

Pictures are (height, width, planes).
"""

import numpy as np
from scipy import ndimage, sparse

from grrd.solve.engine import Outcome
from grrd.solve.halo import REDUCTION, SCALES, WIDE, wide_shares
from grrd.solve.motion import CELL, LEAST_SHIFT, MATCH_STRIDE, REACH, SHIFTS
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


def contrast(z):
    here = np.exp(z)
    beside = [shifted(here, *way) for way in ((0, -1), (0, 1), (-1, 0), (1, 0))]
    return np.sqrt(np.mean([(there - here) ** 2 * 2 * here / (there + here) for there in beside], axis=0))


def blurred(grid, taps, origin=0):
    for axis in (0, 1):
        grid = ndimage.correlate1d(grid, taps, axis, mode="constant", origin=origin)
    return grid


def pyramid(grid, scales):
    grids = [grid]
    while len(grids) < scales:
        grids.append(blurred(grids[-1], REDUCTION, origin=-1)[::2, ::2])
    return grids


def finer(grid, scale, rows, columns):
    """At the centres of these cells of a grid that is `2^scale` times finer."""
    places = [(index + 0.5) / 2**scale - 0.5 for index in (rows, columns)]
    planes = [
        ndimage.map_coordinates(grid[..., place], places, order=1, mode="nearest") for place in range(4)
    ]
    return np.stack(planes, axis=-1)


def combined(grids, shares):
    total = shares[-1] * grids[-1]
    for share, grid in zip(shares[-2::-1], grids[-2::-1], strict=True):
        total = share * grid + finer(total, 1, *np.indices(grid.shape[:2]))
    return total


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
        self.rough = self.rough_before = self.estimate = self.ahead = self.curvature = np.zeros(
            (*scene.shape, 3)
        )
        self._unsettled = 0

        tile_of_block = np.repeat(np.arange(len(tiles.gains)), np.diff(tiles.starts))
        row, column = np.divmod(tiles.points[: tiles.starts[-1]].astype(int) // 4, padded_width(scene.width))
        means = tiles.means * tiles.gains[tile_of_block].astype(float)
        is_strong = np.arange(len(means)) < tiles.strong_stops[tile_of_block]
        places, size = (tile_of_block, row * scene.width + column), (len(tiles.gains), scene.area)
        self._means, self._strong_means = (
            sparse.csr_array((values, places), shape=size) for values in (means, means * is_strong)
        )
        self._cells = tiles.strips.astype(int), tiles.columns.astype(int)
        self._flux = pyramid(
            np.zeros((*(-(-side // matrix.shape.side) for side in sensor.size.shape), 4)), SCALES
        )

    def load(self, counts, saturates_at):
        self._raw = counts.ravel()[self._lit].astype(float)
        self._is_saturated = self._raw > saturates_at

    def expose(self, exposure):
        tiles = self._head[0].tiles
        self._seconds, black = exposure.strips[tiles.strips[self._tile], :, self._lane].T.astype(float)
        self._background = black + self._seconds * exposure.stray[tiles.cells[self._tile], self._lane % 4]

    def outcome(self):
        return Outcome(int(self._is_saturated.sum()), self._unsettled)

    def read(self, logs, curvature):
        logs[...], curvature[...] = self.estimate, self.curvature

    def spread(self):
        matrix, grid = self._head[0], np.zeros_like(self._flux[0])
        quads = np.expm1(self.ahead).reshape(-1, 3) @ matrix.shape.quad_colours.T
        grid[self._cells] = self._means @ quads * matrix.place_gains
        self._flux = pyramid(grid, SCALES)

    def blurred_at(self, rows, columns):
        far = [finer(self._flux[scale], scale, rows, columns) for scale in range(1, SCALES)]
        return np.stack([blurred(self._flux[0], [0.25, 0.5, 0.25])[rows, columns], *far], axis=1)

    def predict(self, tiles):
        gains = self._head[0].tiles.gains
        values = np.zeros((len(gains), 2, LANES))
        for part, picture in enumerate((np.expm1(self.ahead), contrast(self.ahead))):
            values[self._tile, part, self._lane] = (self._all @ picture.ravel())[self._lit] / gains[
                self._tile
            ]
        return values[tiles]

    def fused_pass(self, model, z, halo_shares, every_block, pull=None, from_black=False):
        """All arrays over samples hold the lit ones."""
        seconds, lit, x, own = self._seconds, self._lit, np.expm1(z), (self._tile, self._lane % 4)
        around = self.blurred_at(*self._cells)[:, 0][own] * seconds * (not from_black)
        far = finer(combined(self._flux[1:], halo_shares[1:]), 1, *self._cells)
        halo = halo_shares[0] * around + far[own] * seconds
        predicted = seconds * (self._all @ x.ravel())[lit] + self._background + halo
        doubt = model.entry_variance * seconds**2 * sums_of_squares(*self._head, x)[lit]
        doubt += model.tail_variance * around**2 + model.halo_variance * halo**2
        detail = model.detail_variance * (seconds * (self._all @ contrast(z).ravel())[lit]) ** 2
        weight, residual = self._weigh(model, predicted, doubt, detail)
        weight *= self._is_alive(model, np.inf if from_black else predicted)

        adjoint = (self._all if every_block else self._strong)[lit].T
        g = adjoint @ (seconds * weight * residual)
        d = adjoint @ (seconds * weight * seconds * (self._all @ (x.ravel() + 1))[lit])
        sums = np.array([g, d]).reshape(2, *x.shape)
        if pull:
            pulls = self._pull_by_halo(
                seconds * weight * [residual, halo], wide_shares(halo_shares, pull), pull
            )
            sums += np.reshape(pulls, sums.shape)
        return sums

    def _over_tile(self, values):
        return np.bincount(self._tile, values)[self._tile]

    def _weigh(self, model, predicted, doubt, detail):
        saturated = self._is_saturated
        signal = np.where(self._raw == 0, model.zero_stands_for, self._raw - model.black_level)
        light = (1 - model.predicted_share) * np.clip(signal, 0, model.saturates_at - model.black_level)
        light += model.predicted_share * np.clip(predicted, 0, model.saturated_bound)
        own = model.dark_variance + doubt + model.shot_variance * light + model.mismatch_variance * light**2
        shortfall = model.saturated_bound - predicted
        spread = np.sqrt(shortfall**2 + model.censoring * (own + detail) + 1e-12)
        residual = np.where(saturated, (shortfall + spread) / 2, signal - predicted)
        counts = np.where(saturated, residual / spread, 1)
        variance = own + detail * (
            1 + model.shared_detail * self._over_tile(counts * detail / (own + detail))
        )
        sigmas = np.abs(residual) / np.sqrt(own + detail)
        typical = 1 + model.outlier_sharing * (self._over_tile(sigmas) - sigmas)
        outlier = sigmas**2 * np.where(residual < 0, model.outliers_below, model.outliers_above) / typical
        return counts * np.where(saturated, model.saturated_weight, 1) / (1 + outlier) / variance, residual

    def _is_alive(self, model, predicted):
        def others(values):
            return self._over_tile(values) - values

        light = np.maximum(self._raw - model.black_level, 0)
        sums = self._head[0].tiles.totals.view(np.float16)[self._tile, self._lane].astype(float)
        expected = sums * others(sums) / (others(sums**2 / (light + model.black_below)) + 1e-20)
        limit = model.lit_above + model.dead_ratio * np.maximum(light - model.black_below, 0)
        return np.minimum(expected, predicted) <= limit

    def _pull_by_halo(self, by_sample, shares, pull):
        matrix, (rows, columns), by_tile = self._head[0], self._cells, []
        for values in by_sample:
            grid = np.zeros_like(self._flux[WIDE])
            np.add.at(grid, (rows[self._tile] >> WIDE, columns[self._tile] >> WIDE, self._lane % 4), values)
            by_tile.append(finer(combined(pyramid(grid, SCALES - WIDE), shares), WIDE, rows, columns))
        g, d = by_tile
        is_clipped = np.bincount(self._tile, self._is_saturated)[:, None] > 0
        gain = is_clipped * matrix.place_gains / (1 + d * self._flux[0][rows, columns] / pull.curvature)
        gain *= np.where(g < 0, pull.downward, 1)
        return [self._strong_means.T @ (part * gain) @ matrix.shape.quad_colours for part in (g, d)]

    def glimpse(self, model):
        sums = self.fused_pass(model, np.zeros_like(self.rough), np.zeros(SCALES), False, from_black=True)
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

    def iterate(self, model, halo, step):
        ahead, stride = self.ahead, step.stride
        g, d = self.fused_pass(model, ahead, halo, step.every_block, step.pull)
        self.curvature = d * np.exp(ahead) / stride.gain + LEAST_CURVATURE
        ratio = np.clip(1 + g / (d + 1e-30), stride.least_ratio, stride.largest_ratio)
        self.vertex = ahead + stride.gain * np.log(ratio)
        self.links = [stiffness(ahead, self.curvature, step.prior, *way) for way in ((0, 1), (1, 0))]
        z = np.clip(smooth(ahead, self.curvature, self.vertex, *self.links, step.sweeps), 0, LARGEST_LOG)
        correction, velocity = z - ahead, z - self.estimate
        momentum = np.where(correction * velocity < 0, stride.braked_momentum, stride.momentum)
        self.estimate, self.ahead = z, np.clip(z + momentum * velocity, 0, LARGEST_LOG)
        self._unsettled = int((self.curvature * correction**2 > SETTLED_SURPRISE).sum())
