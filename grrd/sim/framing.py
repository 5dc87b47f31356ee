"""Fitting a picture of any size to a head's scene, by area averaging."""

import numpy as np
from scipy import sparse

from grrd.arrays import Picture, Sparse
from grrd.model.size import Size


def fit_to_scene(
    picture: Picture, scene: Size, zoom: float = 1.0, pan: tuple[float, float] = (0, 0)
) -> Picture:
    """The largest central part that has the scene's proportions.

    `zoom` above 1 takes a smaller part, which `pan` moves across and down: -1 and 1 touch the edges.
    """
    height, width = picture.shape[:2]
    step = min(width / scene.width, height / scene.height) / zoom
    left = (width - step * scene.width) * (1 + pan[0]) / 2
    top = (height - step * scene.height) * (1 + pan[1]) / 2
    rows = _averages(top, step, scene.height, height) @ picture.reshape(height, -1)
    by_column = rows.reshape(scene.height, width, 3).transpose(1, 0, 2).reshape(width, -1)
    fitted = _averages(left, step, scene.width, width) @ by_column
    return np.ascontiguousarray(fitted.reshape(scene.width, scene.height, 3).transpose(1, 0, 2))


def _averages(start: float, step: float, count: int, length: int) -> Sparse:
    """(count, length): the share of each pixel in each of `count` intervals of `step` pixels."""
    edges = start + step * np.arange(count + 1)
    pixels = np.arange(length)
    overlap = np.minimum(edges[1:, None], pixels + 1) - np.maximum(edges[:-1, None], pixels)
    return sparse.csr_array(np.where(overlap > 1e-9, overlap / step, 0), dtype=np.float32)
