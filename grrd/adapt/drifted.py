"""A calibration as it would be measured now that the bundle's image has drifted."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from grrd.adapt.resampling import TAPS, gather_taps, interpolate
from grrd.arrays import Array, Floats, Sparse
from grrd.model.calibration import Calibration
from grrd.model.drift import Drift
from grrd.solve.tiling import survey

_SURVEYED_ROWS = 128
_SITES_PER_BATCH = 1 << 13
_CURVATURE_BINS = np.arange(0.1, 5, 0.01)
# As shares of a point's largest entry: below what an edge is not extended, and how uncertain that leaves it.
_FLOOR, _TAIL_ERROR = np.float32(6e-4), 1.3e-4
_FAR = 0.2
"""From this many sites of drift on, the edges of all spots are in doubt."""


@dataclass(frozen=True, eq=False)
class Spots:
    """What the spots of one calibration have in common."""

    curvatures: tuple[float, float]
    """1 / sigma^2, across and down."""
    filter_gains: Floats
    """(2, 2): how much of the calibration's white each place of the colour filter took. This stays put."""
    peaks: Floats
    """Each point's largest entry."""

    @classmethod
    def of(cls, calibration: Calibration) -> "Spots":
        size = calibration.sensor.size
        rows = min(_SURVEYED_ROWS, size.height) // 2 * 2
        top = (size.height - rows) // 4 * 2
        band = calibration.matrix.rows(top * size.width, (top + rows) * size.width)
        gains = np.ones((2, 2), np.float32)
        if calibration.sensor.cfa.is_bayer:
            totals = band.sum(axis=1).reshape(rows, -1) * np.hanning(rows)[:, None]
            sums = np.array([[totals[row::2, column::2].sum() for column in (0, 1)] for row in (0, 1)])
            gains[:] = sums / sums.mean() if sums.all() else 1
        band = _scaled(band, 1 / _spread(gains, top, rows, size.width))
        peaks, sites = np.zeros(calibration.scene.area, np.float32), _SURVEYED_ROWS * size.width
        for start in range(0, size.area, sites):
            part = calibration.matrix.rows(start, min(start + sites, size.area))
            survey(part.indptr, part.indices, part.data, peaks)
        return cls((_curvature(band, 1), _curvature(band, size.width)), gains, peaks)


def drifted(calibration: Calibration, drift: Drift) -> Calibration:
    if not drift:
        return calibration
    spots = Spots.of(calibration)
    added_error = _TAIL_ERROR * float(np.median(spots.peaks)) * math.sqrt(min(drift.reach / _FAR, 1))
    matrix = _DriftedMatrix(calibration, spots, drift)
    return replace(calibration, matrix=matrix, entry_error=math.hypot(calibration.entry_error, added_error))


class _DriftedMatrix:
    """Rows are made as they are asked for. A site is left empty if its light came from an unknown one."""

    def __init__(self, calibration: Calibration, spots: Spots, drift: Drift) -> None:
        self._source, self._size, self._drift = calibration.matrix, calibration.sensor.size, drift
        self._spots, self._invalid_sites = spots, calibration.invalid_sites
        self.shape, self.entries = self._source.shape, self._source.entries
        aspect = max(self._size.shape) / min(self._size.shape)
        self._margin = math.ceil(abs(drift.y) + aspect * (abs(drift.rotation) + abs(drift.scale))) + TAPS

    def rows(self, start: int, stop: int) -> Sparse:
        width, height = self._size.width, self._size.height
        top = max(start // width - self._margin, 0)
        rows = min(-(-stop // width) + self._margin, height) - top
        gains = _spread(self._spots.filter_gains, top, rows, width)
        band = _scaled(self._source.rows(top * width, (top + rows) * width), 1 / gains)
        unknown = np.zeros(rows * width, bool)
        invalid = self._invalid_sites - top * width
        unknown[invalid[(invalid >= 0) & (invalid < len(unknown))]] = True
        unknown &= np.diff(band.indptr) == 0

        places = np.arange(width) + 1j * np.arange(top, top + rows)[:, None]
        origins = (2 * places - self._drift.moved(places, self._size) - 1j * top).ravel()
        wanted, (across, down) = slice(start - top * width, stop - top * width), self._spots.curvatures
        sites = np.arange(rows * width)
        floors = _FLOOR * self._spots.peaks
        lines = _Lines(sites // width * width, 1, width, across)
        band, unknown = _resampled(band, unknown, origins.real, lines, floors)
        lines = _Lines(sites[wanted] % width, width, rows, down)
        return _scaled(_resampled(band, unknown, origins.imag[wanted], lines, floors)[0], gains[wanted])


class _Lines(NamedTuple):
    """The row or column of old sites that each new one lies on."""

    starts: Array
    stride: int
    length: int
    curvature: float


def _resampled(
    band: Sparse, unknown: Array, origins: Array, lines: _Lines, floors: Floats
) -> tuple[Sparse, Array]:
    """The new sites at `origins` along their lines, and which of them are unknown."""
    starts, stride, length, curvature = lines
    below = np.floor(origins).astype(np.int64)
    firsts, fractions = starts + (below - 1) * stride, (origins - below).astype(np.float32)
    lost = (below < 1) | (below + 2 >= length)
    if unknown.any():
        for tap in range(TAPS):
            lost |= unknown.take(firsts + tap * stride, mode="clip")
    firsts[lost] = -1
    slots, batches = np.zeros(band.shape[1], np.int32), []
    for start in range(0, len(firsts), _SITES_PER_BATCH):
        batch = slice(start, start + _SITES_PER_BATCH)
        old = band.indptr, band.indices, band.data
        pointers, points, taps = gather_taps(old, firsts[batch], stride, fractions[batch], floors, slots)
        batches.append((interpolate(taps, len(points), curvature), points, np.diff(pointers)))
    data, indices, lengths = map(np.concatenate, zip(*batches, strict=True))
    indptr = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    moved = sparse.csr_array((data, indices, indptr), shape=(len(firsts), band.shape[1]))
    moved.eliminate_zeros()
    return moved, lost


def _curvature(band: Sparse, stride: int) -> float:
    """The commonest bend in the log of three entries in a line, which is a lone spot's."""
    firsts = np.arange(0, max(band.shape[0] - TAPS * stride, 0), 1 + band.shape[0] // 30_000)
    zeros, slots = np.zeros(max(band.shape), np.float32), np.zeros(band.shape[1], np.int32)
    matrix = band.indptr, band.indices, band.data
    before, middle, after = gather_taps(matrix, firsts, stride, zeros, zeros, slots)[2][:3]
    whole = (before > 0) & (middle > 0) & (after > 0)
    bends = 2 * np.log(middle[whole]) - np.log(before[whole]) - np.log(after[whole])
    weights = np.histogram(bends, _CURVATURE_BINS, weights=middle[whole])[0]
    return float(_CURVATURE_BINS[ndimage.gaussian_filter1d(weights, 2).argmax()] + 0.005)


def _spread(quad: Floats, top: int, rows: int, width: int) -> Floats:
    return quad[np.arange(top, top + rows)[:, None] % 2, np.arange(width) % 2].ravel()


def _scaled(band: Sparse, factors: Array) -> Sparse:
    data = band.data * np.repeat(factors, np.diff(band.indptr))
    return sparse.csr_array((data, band.indices, band.indptr), shape=band.shape)
