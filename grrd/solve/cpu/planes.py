"""Pictures as kernels hold them: float32 (height, planes, MARGIN + padded width + MARGIN).

The planes of one row lie together, and the margins let a kernel read past either end of a row.
"""

import numpy as np

from grrd.arrays import Floats
from grrd.model.size import Size
from grrd.solve.cpu.jit import inline
from grrd.solve.cpu.simd import Lanes, load, splat, store
from grrd.solve.tiles import LANES, aligned_zeros, padded_width

MARGIN = LANES

Colour = tuple[Lanes, Lanes, Lanes]


def new_planes(scene: Size, planes: int) -> Floats:
    return aligned_zeros((scene.height, planes, padded_width(scene.width) + 2 * MARGIN), np.float32)


@inline
def get(planes: Floats, row: int, plane: int, column: int) -> Lanes:
    return load(planes, (row * planes.shape[1] + plane) * planes.shape[2] + MARGIN + column)


@inline
def put(planes: Floats, row: int, plane: int, column: int, value: Lanes) -> None:
    store(planes, (row * planes.shape[1] + plane) * planes.shape[2] + MARGIN + column, value)


@inline
def get_colour(planes: Floats, row: int, plane: int, column: int) -> Colour:
    return (
        get(planes, row, plane, column),
        get(planes, row, plane + 1, column),
        get(planes, row, plane + 2, column),
    )


@inline
def put_colour(planes: Floats, row: int, plane: int, column: int, colour: Colour) -> None:
    put(planes, row, plane, column, colour[0])
    put(planes, row, plane + 1, column, colour[1])
    put(planes, row, plane + 2, column, colour[2])


@inline
def extend_row(planes: Floats, row: int, width: int) -> None:
    """Repeat a row's first and last points across its margins."""
    for plane in range(planes.shape[1]):
        put(planes, row, plane, -MARGIN, splat(planes[row, plane, MARGIN]))
        last = splat(planes[row, plane, MARGIN + width - 1])
        put(planes, row, plane, width, last)
        put(planes, row, plane, planes.shape[2] - 2 * MARGIN, last)
