"""Simulated optics, as two sparse factors: `P = spots @ sight`."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from grrd.arrays import Array, Sparse
from grrd.model.drift import Drift
from grrd.model.size import Size
from grrd.sim.recipe import Recipe

_PROTOTYPE_SENSOR = Size(4024, 3036)
_PROTOTYPE_SCENE_DIAGONAL = math.hypot(400, 400)
_CENTRES_PER_BATCH = 1 << 15


@dataclass(frozen=True, eq=False)
class Optics:
    sensor: Size
    sight: Sparse
    """(fibres, points): what each fibre takes from the scene. A row sums to the fibre's gain."""
    spots: Sparse
    """(sites, fibres): where each fibre's light lands. A spot's centre has the value 1."""
    fibre_ends: "FibreEnds | None"
    """An ideal shuffle has none."""


@dataclass(frozen=True, eq=False)
class FibreEnds:
    places: Array
    """(fibres, 2): x and y, in sites."""
    sigma: float
    cutoff: float

    def spots(self, sensor: Size, drift: Drift) -> Sparse:
        moved = drift.moved(self.places @ [1, 1j], sensor)
        spots = _gaussians(np.stack([moved.real, moved.imag], axis=1), self.sigma, self.cutoff, sensor)
        return sparse.csr_array(spots.T, dtype=np.float32)


def build_optics(recipe: Recipe, random: np.random.Generator) -> Optics:
    scene = recipe.scene_size
    if recipe.optics == "scrambled":
        sensor, entrances, exits = _scrambled_bundle(recipe, random)
        sight = _gaussians(entrances, recipe.blur_sigma, recipe.blur_cutoff, scene)
        sight = sparse.diags_array(1 / np.maximum(sight.sum(axis=1), 1e-30)) @ sight
    else:
        sight = sparse.eye_array(scene.area, format="csr")
        places = np.arange(scene.area) if recipe.optics == "lens" else random.permutation(scene.area)
        sensor, exits = scene, np.stack([places % scene.width, places // scene.width], axis=1)

    if recipe.optics == "bonded":
        sensor, exits = Size(2 * scene.width, 2 * scene.height), 2 * exits + 0.5
        exits = exits + random.normal(0, 0.1, exits.shape)

    if recipe.crosstalk:
        sight = _leaks(exits, recipe.crosstalk) @ sight
    gains = np.maximum(random.normal(1, recipe.gain_spread, len(exits)), 0.1)
    working = np.flatnonzero(random.random(len(exits)) >= recipe.broken_fibres)
    sight = sparse.csr_array(sparse.diags_array(gains) @ sight, dtype=np.float32)[working]
    if recipe.optics in ("scrambled", "bonded"):
        ends = FibreEnds(exits[working], recipe.spot_sigma, recipe.spot_cutoff)
        return Optics(sensor, sight, ends.spots(sensor, Drift()), ends)
    spots = sparse.eye_array(scene.area, format="csc")[:, places[working]]
    return Optics(sensor, sight, sparse.csr_array(spots, dtype=np.float32), None)


def _scrambled_bundle(recipe: Recipe, random: np.random.Generator) -> tuple[Size, Array, Array]:
    """The sensor, and (x, y) for both ends of each fibre that sees the scene: in points and in sites.

    Fibres are packed hexagonally in a disc as tall as the sensor, with the scene inscribed in it.
    Every head keeps the prototype's densities.
    """
    scene = recipe.scene_size
    diagonal = math.hypot(*scene.shape)
    zoom = diagonal / _PROTOTYPE_SCENE_DIAGONAL
    sensor = Size(
        2 * round(_PROTOTYPE_SENSOR.width * zoom / 2), 2 * round(_PROTOTYPE_SENSOR.height * zoom / 2)
    )
    radius = sensor.height / 2

    reach = math.ceil(radius / recipe.fibre_pitch * 1.2)
    row, column = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    places = recipe.fibre_pitch * np.stack([column + row % 2 / 2, row * math.sqrt(3) / 2], axis=1)
    in_disc = np.hypot(*places.T) <= radius
    strands = (row // recipe.strand_rows) * (4 * reach) + column // recipe.strand_columns
    places, strands = places[in_disc], strands[in_disc]

    entrances = places * (diagonal / 2 / radius) + [(scene.width - 1) / 2, (scene.height - 1) / 2]
    exits = places[_shuffle_strands(strands, random)] + [(sensor.width - 1) / 2, (sensor.height - 1) / 2]
    sees_scene = ((entrances >= -0.5) & (entrances <= [scene.width - 0.5, scene.height - 0.5])).all(axis=1)
    return sensor, entrances[sees_scene], exits[sees_scene]


def _shuffle_strands(strands: Array, random: np.random.Generator) -> Array:
    """For each fibre, the place where it ends. Strands of equal size swap places, half of them turned."""
    by_strand = np.argsort(strands, kind="stable")
    _, starts, sizes = np.unique(strands[by_strand], return_index=True, return_counts=True)
    ends = np.empty_like(by_strand)
    for size in np.unique(sizes):
        members = by_strand[starts[sizes == size, None] + np.arange(size)]
        swapped = random.permutation(members)
        ends[members] = np.where(random.random((len(members), 1)) < 0.5, swapped, swapped[:, ::-1])
    return ends


def _gaussians(centres: Array, sigma: float, cutoff: float, grid: Size) -> Sparse:
    """One row for each centre: a Gaussian of height 1 on the grid, kept down to `cutoff` of its peak."""
    reach = math.ceil(sigma * math.sqrt(-2 * math.log(cutoff)) + 0.5)
    offsets = np.arange(-reach, reach + 1, dtype=np.int32)
    batches = []
    for start in range(0, len(centres), _CENTRES_PER_BATCH):
        batch = centres[start : start + _CENTRES_PER_BATCH, :, None]
        cells = np.rint(batch).astype(np.int32) + offsets
        on_grid = (cells >= 0) & (cells < [[grid.width], [grid.height]])
        profiles = (np.exp(-0.5 * ((cells - batch) / sigma) ** 2) * on_grid).astype(np.float32)
        values = profiles[:, 1, :, None] * profiles[:, 0, None, :]
        kept = values > cutoff * values.max(axis=(1, 2), keepdims=True)
        columns = cells[:, 1, :, None] * grid.width + cells[:, 0, None, :]
        indptr = np.concatenate([[0], np.cumsum(kept.sum(axis=(1, 2)))]).astype(np.int32)
        batches.append(sparse.csr_array((values[kept], columns[kept], indptr), shape=(len(batch), grid.area)))
    return sparse.vstack(batches, format="csr")


def _leaks(exits: Array, share: float) -> Sparse:
    """(fibres, fibres): each fibre loses `share` of its light to the nearest one at the exit."""
    fibres = np.arange(len(exits))
    nearest = KDTree(exits).query(exits, k=2)[1][:, 1]
    leak = sparse.csr_array((np.full(len(exits), share), (nearest, fibres)), shape=(len(exits),) * 2)
    return leak + (1 - share) * sparse.eye_array(len(exits))
