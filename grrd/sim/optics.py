"""Simulated optics, as two sparse factors: `P = spots @ sight`."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from grrd.arrays import Array, Sparse
from grrd.model.size import Size
from grrd.sim.recipe import Recipe
from grrd.sim.spots import FibreEnds, footprints, gaussian, gaussian_reach

_PROTOTYPE_SENSOR = Size(4024, 3036)
_PROTOTYPE_SCENE_DIAGONAL = math.hypot(400, 400)


@dataclass(frozen=True, eq=False)
class Optics:
    sensor: Size
    sight: Sparse
    """(fibres, pixels): what each fibre takes from the recipe's view. A row sums to the fibre's gain."""
    spots: Sparse
    """(sites, fibres): where each fibre's light lands. A spot's centre has the value 1."""
    fibre_ends: FibreEnds | None
    """An ideal shuffle has none."""


def build_optics(recipe: Recipe, random: np.random.Generator) -> Optics:
    scene = recipe.scene_size
    if recipe.optics == "scrambled":
        sensor, entrances, exits = _scrambled_bundle(recipe, random)
        sight = _sight(entrances, recipe)
    else:
        sight = pooling(scene, recipe.detail).T / recipe.detail**2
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
        # From a generator of their own, so that a seed gives the same bundle with and without them.
        widths = np.random.default_rng([recipe.seed, 2]).lognormal(0, recipe.spot_spread, (len(working), 2))
        ends = FibreEnds(exits[working], recipe.spot_sigma * widths, recipe.spot_cutoff, recipe.spot_pedestal)
        return Optics(sensor, sight, ends.spots(sensor), ends)
    spots = sparse.eye_array(scene.area, format="csc")[:, places[working]]
    return Optics(sensor, sight, sparse.csr_array(spots, dtype=np.float32), None)


def pooling(scene: Size, detail: int) -> Sparse:
    """(pixels, points): 1 where a pixel of the finer view lies in a point."""
    rows, columns = (
        np.indices((detail * scene.height, detail * scene.width), np.int32).reshape(2, -1) // detail
    )
    parts = np.ones(len(rows), np.float32), rows * scene.width + columns, np.arange(len(rows) + 1)
    return sparse.csr_array(parts, shape=(len(rows), scene.area))


def _sight(entrances: Array, recipe: Recipe) -> Sparse:
    sigma = recipe.blur_sigma * recipe.oversampling * recipe.detail
    reach = sigma * gaussian_reach(recipe.blur_cutoff)

    def at_centres(distances: Array, _: slice) -> Array:
        return gaussian(distances / sigma)

    def over_pixels(distances: Array, _: slice) -> Array:
        shares = special.ndtr((distances + 0.5) / sigma) - special.ndtr((distances - 0.5) / sigma)
        return np.asarray(shares[:, 1, :, None] * shares[:, 0, None, :], np.float32)

    centres = entrances * recipe.detail + (recipe.detail - 1) / 2
    profile = at_centres if recipe.detail == 1 else over_pixels
    sight = footprints(centres, profile, reach, recipe.blur_cutoff, recipe.view_size)
    return sparse.diags_array(1 / np.maximum(sight.sum(axis=1), 1e-30)) @ sight


def _scrambled_bundle(recipe: Recipe, random: np.random.Generator) -> tuple[Size, Array, Array]:
    """The sensor, and (x, y) for both ends of each fibre that sees the scene: in points and in sites.

    Fibres are packed hexagonally in a disc as tall as the sensor, with the scene inscribed in it.
    Every head keeps the prototype's densities.
    """
    scene = recipe.scene_size
    diagonal = math.hypot(*scene.shape)
    zoom = diagonal / _PROTOTYPE_SCENE_DIAGONAL / recipe.oversampling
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


def _leaks(exits: Array, share: float) -> Sparse:
    """(fibres, fibres): each fibre loses `share` of its light to the nearest one at the exit."""
    fibres = np.arange(len(exits))
    nearest = KDTree(exits).query(exits, k=2)[1][:, 1]
    leak = sparse.csr_array((np.full(len(exits), share), (nearest, fibres)), shape=(len(exits),) * 2)
    return leak + (1 - share) * sparse.eye_array(len(exits))
