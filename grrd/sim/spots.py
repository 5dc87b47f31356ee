"""Where the light of a simulated bundle's fibres lands on the sensor: in spots, and in a halo around them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, sparse

from grrd.arrays import Array, Floats, Sparse
from grrd.model.drift import NO_DRIFT, Drift, from_middle
from grrd.model.size import Size

_CENTRES_PER_BATCH = 1 << 15
_PEDESTAL_WIDTH = 1.7
"""Over that of the spot's core."""
_HALO_CORE, _HALO_FALLOFF, _HALO_REACH = 5.0, 2.8, 80
"""Beyond its core the halo falls with this power of the distance. The lengths are in sites."""

Profile = Callable[[Array, slice], Array]
"""From (centres, 2, n) distances in x and y, and which centres these are, to (centres, n, n) values."""


@dataclass(frozen=True)
class Bend:
    """How a bundle differs from the day of its calibration."""

    gain_change: float = 0.0
    """The standard deviation of the log of each fibre's gain, ..."""
    speckle: float = 0.0
    """... and of each site's share of a spot."""
    widening: float = 1.0
    warp: float = 0.0
    """In sites at the rim. It is neither a shift, nor a rotation, nor a scale."""


STRAIGHT = Bend()


@dataclass(frozen=True, eq=False)
class FibreEnds:
    places: Array
    """(fibres, 2): x and y, in sites."""
    sigmas: Array
    """(fibres, 2): across and down."""
    cutoff: float
    pedestal: float = 0.0
    """The share of a spot's peak that belongs to a wider Gaussian."""

    def spots(self, sensor: Size, drift: Drift = NO_DRIFT, bend: Bend = STRAIGHT) -> Sparse:
        """(sites, fibres)."""
        places = self.places @ [1, 1j]
        around = from_middle(places, sensor)
        moved = drift.moved(places, sensor) + bend.warp * (around.conj() + around.conj() ** 2) / 2
        sigmas = self.sigmas * bend.widening

        def profile(distances: Array, batch: slice) -> Array:
            values = gaussian(distances / sigmas[batch, :, None])
            if self.pedestal:
                wide = gaussian(distances / (_PEDESTAL_WIDTH * sigmas[batch, :, None]))
                values += np.float32(self.pedestal) * (wide - values)
            return values

        reach = gaussian_reach(self.cutoff)
        if self.pedestal > self.cutoff:
            reach = max(reach, _PEDESTAL_WIDTH * gaussian_reach(self.cutoff / self.pedestal))
        centres = np.stack([moved.real, moved.imag], axis=1)
        spots = footprints(centres, profile, reach * float(np.median(sigmas)), self.cutoff, sensor)
        if bend != STRAIGHT:
            random = np.random.default_rng(len(places))
            gains = random.lognormal(0, bend.gain_change, len(places)) / bend.widening**2
            spots.data *= np.repeat(gains.astype(np.float32), np.diff(spots.indptr))
            spots.data *= np.exp(bend.speckle * random.standard_normal(spots.nnz, np.float32))
        return sparse.csr_array(spots.T, dtype=np.float32)


def gaussian(distances: Array) -> Floats:
    """From (centres, 2, n) distances in standard deviations, with a height of 1."""
    profiles = np.exp(-0.5 * distances**2).astype(np.float32)
    return np.asarray(profiles[:, 1, :, None] * profiles[:, 0, None, :])


def gaussian_reach(cutoff: float) -> float:
    return math.sqrt(-2 * math.log(cutoff))


def footprints(centres: Array, profile: Profile, reach: float, cutoff: float, grid: Size) -> Sparse:
    """One row for each centre: its profile on the grid, kept down to `cutoff` of its peak."""
    side = math.ceil(reach + 0.5)
    offsets, batches = np.arange(-side, side + 1, dtype=np.int32), []
    for start in range(0, len(centres), _CENTRES_PER_BATCH):
        batch = slice(start, start + _CENTRES_PER_BATCH)
        cells = np.rint(centres[batch, :, None]).astype(np.int32) + offsets
        on_grid = (cells >= 0) & (cells < [[grid.width], [grid.height]])
        values = profile(np.where(on_grid, cells - centres[batch, :, None], np.inf), batch)
        kept = values > cutoff * values.max(axis=(1, 2), keepdims=True)
        columns = cells[:, 1, :, None] * grid.width + cells[:, 0, None, :]
        indptr = np.concatenate([[0], np.cumsum(kept.sum(axis=(1, 2)))]).astype(np.int32)
        batches.append(sparse.csr_array((values[kept], columns[kept], indptr), shape=(len(cells), grid.area)))
    return sparse.vstack(batches, format="csr")


def halo_of(samples: Floats, pitch: int) -> Floats:
    """The same light, spread into long wings. The samples of one colour lie `pitch` sites apart."""
    rows, columns = samples.shape
    shape, spectrum = _halo_spectrum(rows, columns, pitch)
    spread = fft.irfft2(fft.rfft2(samples, shape) * spectrum, shape)[:rows, :columns]
    return np.asarray(np.maximum(spread, 0))


@lru_cache(4)
def _halo_spectrum(rows: int, columns: int, pitch: int) -> tuple[tuple[int, int], Floats]:
    height, width = (fft.next_fast_len(side + _HALO_REACH // pitch, real=True) for side in (rows, columns))
    down, across = (pitch * fft.fftfreq(side, 1 / side) for side in (height, width))
    radii = np.hypot(down[:, None], across)
    wings = (1 + (radii / _HALO_CORE) ** 2) ** (-_HALO_FALLOFF / 2) * (radii <= _HALO_REACH)
    return (height, width), fft.rfft2(wings / wings.sum()).real.astype(np.float32)
