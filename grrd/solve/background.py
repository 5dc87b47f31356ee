"""Black level and stray light, from the tiles that no fibre lights.

Such a site reads `black + exposure * stray(x, y)`. The ramp tells the two apart, and `stray` is a cubic
spline, one for each place of the colour filter. The halo falls there too, and is taken off first.
"""

import math

import numpy as np
from scipy import special

from grrd.arrays import Array, Counts, Floats
from grrd.model.calibration import Calibration
from grrd.model.sensor import Sensor
from grrd.solve.conditions import NO_BACKGROUND, STRAY_GRID, UNKNOWN_BACKGROUND, Background
from grrd.solve.cpu.jit import kernel
from grrd.solve.cpu.simd import prefetch
from grrd.solve.tiles import LANES, TileMatrix

_PATCHES = 18, 24
_TILES_PER_PATCH = 16
_LEAST_PATCHES = 24
_BORDER = 8
"""Sites at the sensor's edge can be lit from beyond it, after a drift."""
_SPLINE_SPANS = 4, 5
_ROUGHNESS = 1.5
"""The spline's likely second difference, as a share of the stray light's typical level."""
_ROUNDS = 3
_HALO_ERROR = 0.25
"""Of a patch's mean halo, as a share."""
_TILES_AHEAD = 4
_SIGNIFICANT = 5.0
_FLAT_TILE = 40.0
"""Chi-square, of 12 degrees of freedom. Above it a tile holds a spot or a hot site."""


class BackgroundMeter:
    def __init__(self, matrix: TileMatrix, calibration: Calibration) -> None:
        self._sensor, self._shape = calibration.sensor, matrix.shape
        size, side = calibration.sensor.size, matrix.shape.side
        rows, columns, patches = _dark_tiles(matrix, calibration)
        self._firsts = (rows * size.width + columns) * matrix.shape.samples_per_site
        self._rows, self._patches, counts = rows, patches, np.bincount(patches)
        self.places = rows // side, columns // side
        """The rows and columns of its tiles."""
        self._is_blind = len(counts) < _LEAST_PATCHES
        down = np.bincount(patches, rows + side / 2) / counts / size.height
        across = np.bincount(patches, columns + side / 2) / counts / size.width
        bases = _splines(down, _SPLINE_SPANS[0])[:, :, None] * _splines(across, _SPLINE_SPANS[1])[:, None]
        self._basis = bases.reshape(len(counts), math.prod(bases.shape[1:]))
        self._grid_bases = [
            _splines((np.arange(cells) + 0.5) / cells, spans).astype(np.float32)
            for cells, spans in zip(STRAY_GRID, _SPLINE_SPANS, strict=True)
        ]
        self._roughness = _roughness(*bases.shape[1:])
        self._response = _Response(calibration.sensor)
        # A compiler at work in a frame would look like a hang to the watchdog.
        self.measure(self._sensor.new_frame(), np.ones(size.height), self._sensor.white)

    def measure(self, counts: Counts, exposures: Array, white: int, halo: Floats | None = None) -> Background:
        """`NO_BACKGROUND` itself, if the dark sites agree with the calibration.

        `halo` is (tiles, 4), in counts a second at `places`.
        """
        if self._is_blind:
            return UNKNOWN_BACKGROUND
        sensor, frame = self._sensor, counts.reshape(-1).view()
        frame.flags.writeable = False  # Numba would compile once for each kind of array.
        noise = (
            sensor.black_level,
            sensor.dark_variance,
            1 / sensor.electrons_per_count,
            0.9 * white,
        )
        layout = self._firsts, self._rows, self._patches, self._shape.sample_offsets, self._shape.rows
        halo = (
            np.zeros((len(self._rows), 4), np.float32) if halo is None else halo * np.float32(exposures.max())
        )
        sums, samples = _sum_flat_tiles(frame, *layout, exposures / exposures.max(), halo, *map(float, noise))
        means, seconds, known = sums / np.maximum(samples, 1)
        precision = np.sqrt(samples / (sensor.dark_variance + samples * (_HALO_ERROR * known) ** 2))
        excess = (means - self._response.at(known)[0]) * precision
        if sensor.black_level < 0.5 and excess.sum() < 0:
            # Raw values end at 0, so less noise than the calibration says would pass for a lower black level.
            excess = np.where(excess > _SIGNIFICANT, excess, 0)
        is_even = abs(excess.sum()) < _SIGNIFICANT * math.sqrt(excess.size) + _HALO_ERROR * np.sum(
            known * precision
        )
        is_quiet = (excess**2).mean() < 1 + _SIGNIFICANT * math.sqrt(2 / excess.size)
        if (is_even and is_quiet) or np.count_nonzero(samples) < _LEAST_PATCHES:
            return NO_BACKGROUND
        found = self._fit(means, seconds, known, samples).astype(np.float32)
        down, across = self._grid_bases
        stray = down @ found[:, 1:].reshape(4, down.shape[1], across.shape[1]) @ across.T
        stray = np.maximum(stray, 0).transpose(1, 2, 0) / np.float32(exposures.max())
        return Background(found[:, 0].copy(), np.ascontiguousarray(stray))

    def _fit(self, means: Array, seconds: Array, known: Array, samples: Array) -> Array:
        """(4, 1 + splines), by Gauss-Newton steps that give ever less weight to patches that stand out."""
        sensor = self._sensor
        design = np.concatenate([np.ones((*means.shape, 1)), seconds[..., None] * self._basis], axis=2)
        levels = np.maximum(means - sensor.black_level, 0)
        typical = np.diff(np.percentile((levels - known)[:, samples > 0], [2, 80]))[0]
        prior = np.diag(np.full(design.shape[2], 1e-4 / sensor.full_scale**2))
        prior[0, 0] = 1 / (0.1 * sensor.full_scale) ** 2
        prior[1:, 1:] += self._roughness / (_ROUGHNESS**2 * (typical**2 + 0.01 * sensor.dark_variance))
        credence = np.ones(means.shape)
        for _ in range(_ROUNDS):
            expected, gain = self._response.at(levels)
            variance = sensor.dark_variance + np.maximum(levels, 0) / sensor.electrons_per_count
            variance += samples * (_HALO_ERROR * known) ** 2
            weighted = (design * (credence * samples * gain / variance)[..., None]).transpose(0, 2, 1)
            targets = (gain * (levels - known) + means - expected)[..., None]
            found = np.linalg.solve(weighted @ (design * gain[..., None]) + prior, weighted @ targets)
            levels = (design @ found)[..., 0] + known
            surprise = (means - self._response.at(levels)[0]) ** 2 * samples / variance
            credence = 1 / (1 + surprise / (9 * max(float(np.median(surprise)), 1)))
        return np.asarray(found[..., 0])


class _Response:
    """The mean raw value at a level above black. Near 0, rounding and clipping bend it."""

    def __init__(self, sensor: Sensor) -> None:
        noise = max(sensor.read_noise, 0.25)
        self._black = sensor.black_level
        self._levels = np.linspace(-3 * noise, 8 * noise, 200)
        spread = np.sqrt(noise**2 + np.maximum(self._levels - self._black, 0) / sensor.electrons_per_count)
        steps = np.arange(0.5, self._levels[-1] + 6 * spread[-1])[:, None]
        means = special.ndtr((self._levels - steps) / spread).sum(axis=0)
        self._bias, self._gains = means - self._levels, np.maximum(np.gradient(means, self._levels), 0.2)

    def at(self, levels: Array) -> tuple[Array, Array]:
        """The mean, and its slope."""
        raw = levels + self._black
        mean = np.maximum(raw + np.interp(raw, self._levels, self._bias, right=0), 0)
        return mean, np.interp(raw, self._levels, self._gains, right=1)


def _dark_tiles(matrix: TileMatrix, calibration: Calibration) -> tuple[Array, Array, Array]:
    """The first row and column of a few from each patch of the sensor, and a number for that patch."""
    size, side = calibration.sensor.size, matrix.shape.side
    dark = np.zeros((size.height // side + 1, size.width // side + 1), bool)
    border = _BORDER // side
    dark[border : -border - 1, border : -border - 1] = True
    for rows, columns in (
        matrix.shape.corners(matrix.tiles, size),
        np.divmod(calibration.invalid_sites, size.width),
    ):
        dark[rows // side, columns // side] = False
    rows, columns = np.divmod(np.random.default_rng(0).permutation(np.flatnonzero(dark)), dark.shape[1])
    patches = (rows * _PATCHES[0] // len(dark) * _PATCHES[1] + columns * _PATCHES[1] // dark.shape[1]).astype(
        np.int16
    )
    order = np.argsort(patches, kind="stable")
    order = order[np.arange(len(order)) - np.searchsorted(patches[order], patches[order]) < _TILES_PER_PATCH]
    return side * rows[order], side * columns[order], np.unique(patches[order], return_inverse=True)[1]


def _splines(places: Array, spans: int) -> Array:
    """(places, spans + 3): uniform cubic B-splines on 0..1. SciPy's would slow the start by a tenth."""
    distance = np.abs(places[:, None] * spans - np.arange(-1, spans + 2))
    return np.asarray((np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6)


def _roughness(rows: int, columns: int) -> Array:
    """The sum of squared second differences both ways, as a quadratic form."""
    down, across = (np.diff(np.eye(count), 2, axis=0) for count in (rows, columns))
    return np.kron(down.T @ down, np.eye(columns)) + np.kron(np.eye(rows), across.T @ across)


@kernel
def _sum_flat_tiles(
    frame: Array,
    firsts: Array,
    rows: Array,
    patches: Array,
    offsets: Array,
    lane_rows: Array,
    exposures: Array,
    halo: Floats,
    black_level: float,
    dark_variance: float,
    shot_variance: float,
    highest: float,
) -> tuple[Array, Array]:
    """(3, 4, patches): the sums of raw values, exposures and halo. (patches): the samples in each sum."""
    count = patches[-1] + 1
    sums, samples, means = np.zeros((3, 4, count)), np.zeros(count), np.zeros(4)
    for tile, first in enumerate(firsts):
        for lane in range(0, LANES, 2):
            prefetch(frame, firsts[min(tile + _TILES_AHEAD, len(firsts) - 1)] + offsets[lane])
        unevenness = 0.0
        for place in range(4):
            total = squares = 0.0
            for lane in range(place, LANES, 4):
                value = np.float64(frame[np.uint64(first + offsets[lane])])
                total, squares = total + value, squares + value * value
            means[place], light = total / 4, max(total / 4 - black_level, 0.0)
            # The ramp alone makes two rows differ.
            ramp = light * (exposures[rows[tile] + lane_rows[-1]] / exposures[rows[tile]] - 1) / 3
            unevenness += (squares - total * total / 4) / (
                dark_variance + shot_variance * light + ramp * ramp
            )
            unevenness += _FLAT_TILE * (means[place] > highest)
        if unevenness < _FLAT_TILE:
            samples[patches[tile]] += 4
            for place in range(4):
                sums[0, place, patches[tile]] += 4 * means[place]
                both = exposures[rows[tile] + lane_rows[place]] + exposures[rows[tile] + lane_rows[place + 8]]
                sums[1, place, patches[tile]] += 2 * both
                sums[2, place, patches[tile]] += 2 * both * halo[tile, place]
    return sums, samples
