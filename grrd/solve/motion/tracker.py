"""Finds the scene's motion: between frames from their backprojections, and within one from the residuals."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from grrd.arrays import Array, Floats
from grrd.model.shutter import Shutter
from grrd.model.size import Size
from grrd.solve.motion.flow import Matching, Pooling, align, blurred, halved, pooled
from grrd.solve.motion.model import CELL, MOST_BANDS, Bands, Evidence, Motion, cells_of
from grrd.solve.tiles import TileMatrix

_BAND_COUNTS = 4, 5, 6, 8, 10, 12, MOST_BANDS
_MEMORY = 0.8
_LEAST_DUTY = 0.3
"""A lower one may be a strobe's, or that of a flow which was never found."""
_SURE = 80.0
_FROST_SIGMA = 1.2
_UNCLIPPED = 0.7
"""Of the white level. Clipped samples disagree without any change, until the picture has settled."""
_NEW_LIGHT = 0.4
"""Where a backprojection's log has changed by this much, clipped samples are heard all the same."""
_FASTEST = 0.5
"""The largest flow, in sides of the picture. It also bounds the time that a step takes."""


class Tracking(NamedTuple):
    """A preset's file gives its own values for these."""

    refining: Pooling = Pooling(0.16, 30.0, (3.0, 0.7), 20.0, 0.05, 6.0)
    """For the residuals of a step."""
    searching: Matching = Matching(Pooling(3.3, 6.2, (3.2,), 13.0, 0.006), 0.14, 2)
    """For the bands' own small pictures."""
    least_leap: float = 1.7
    """A search is rough, so a change of fewer points than this is not believed."""
    dark: float = 2.4
    """Added before a search takes logs, so that noise in the shadows has no say."""
    shifting: Matching = Matching(Pooling(0.88, 2.2, (2.0,), 2.0, 0.015), 0.12, 2)
    """For two frames' backprojections."""
    shift_fineness: int = 2
    """Their values along a cell's side, 1 or 2."""
    foresight: float = 1.0
    """How much of a change in the shifts is expected of the flow."""
    always_searches: bool = True
    """Otherwise a stream does so only until it has moved enough to foresee its flow by its shifts."""
    reach: float = 5.0
    """In a stream, the flow is at most this many times the shifts nearby. A motion that begins with the
    exposure has shifted the backprojection by a quarter of its way."""
    banding: float = 2.3
    """The bands that a step takes, over the root of the speed."""
    stream_banding: float = 2.3
    """The same in a stream. Each band costs a picture's worth of memory traffic."""
    stride: float = 1.0
    """As in `Motion`."""
    earliness: float = 0.24
    """The instant lies this share before the samples' mean time, since a ramp's first rows are sharper."""
    calm: float = 3.0
    """The bands' residuals differ by chance up to this chi-square for each degree of freedom."""
    frost: float = 18.0
    """The picture soaks up most of a change that the flow misses. This many times its residual is frost."""
    turmoil: float = 1.5
    """At this chi-square it is twice as many, since samples that far off have lost weight as outliers."""

    def rigid(self) -> "Tracking":
        """For a head with no surplus of samples, whose residuals cannot disprove a false flow."""
        pooling = self.searching.pooling._replace(windows=(), threshold=_SURE)
        return self._replace(
            refining=self.refining._replace(windows=()), searching=self.searching._replace(pooling=pooling)
        )


class Steering(NamedTuple):
    """How a step changes the flow. The picture soaks up most of an error there, so the gain is above 1."""

    gain: float
    momentum: float
    search: float = 0.0
    """The gain of a search from coarse to fine, if there is to be one."""


class Tracker:
    def __init__(self, matrix: TileMatrix, rows: int, scene: Size, tracking: Tracking) -> None:
        self._rows, self._fastest = rows, _FASTEST * max(scene.shape)
        self._tracking = tracking if matrix.is_redundant else tracking.rigid()
        # Without a shuffle, each part of the scene is seen at one time alone.
        counts = _BAND_COUNTS if matrix.is_shuffled else (1,)
        self._bands = [Bands.of(matrix, rows, count) for count in counts]
        self._still = Bands.of(matrix, rows, 1)
        self._none = np.zeros((2, *cells_of(scene)), np.float32)
        self._flow = self._change = self._shifts = self._unforeseen = self._none
        self._shutter, self._banding = Shutter(1.0, 0.0), tracking.banding
        self._backprojection: Floats | None = None
        self._duty, self._is_new = np.zeros(2), self._none[0] == 0
        self._limit: Array | float = self._fastest
        self._is_foreseen = False
        self._pace: Floats | None = None
        """The last shifts, for one frame of the camera."""

    def begin(self, shutter: Shutter, *, follows: bool, is_stream: bool) -> Motion:
        """The still motion that a backprojection takes. A stream keeps the velocity of its last frame."""
        stretch = np.float32(shutter.longest(self._rows) / self._shutter.longest(self._rows))
        self._flow = self._unforeseen = self._flow * stretch if follows else self._none
        self._pace = self._pace * stretch if follows and self._pace is not None else None
        self._limit, self._is_foreseen = self._fastest, False
        self._banding = self._tracking.stream_banding if is_stream else self._tracking.banding
        self._backprojection, self._duty = self._backprojection if follows else None, self._duty * follows
        self._shutter, self._change = shutter, self._none
        return self._over(self._still)

    def shift(self, backprojection: Floats, frames: int) -> Floats:
        """How far each cell has come since the last backprojection, so many of the camera's frames ago.

        Where those shifts have grown, the flow is expected to have grown with them.
        """
        before, self._backprojection = (
            self._backprojection,
            halved(np.array([[backprojection], [np.ones_like(backprojection)]])),
        )
        if before is None:
            self._is_new = self._none[0] == 0
            return self._none
        if not frames:
            self._shifts = self._none
            return self._none
        both, times = np.concatenate([before, self._backprojection], axis=1), np.array([-1, 0])
        cells, fineness = halved(both), self._tracking.shift_fineness
        pictures, matching = both if fineness > 1 else cells, self._tracking.shifting
        self._shifts = self._bounded(align(pictures, times, self._none, CELL // fineness, matching, fineness))
        then, now = cells[0]
        moved = ndimage.map_coordinates(then, self._sources(), order=1, mode="nearest")
        self._is_new = np.abs(now - moved) > _NEW_LIGHT
        last, self._pace = self._pace, self._shifts / np.float32(frames)
        paces = np.hypot(*self._pace) if last is None else np.maximum(np.hypot(*self._pace), np.hypot(*last))
        nearby = np.maximum(paces, 2 * blurred(paces, 2.0))
        self._limit = self._tracking.reach * nearby
        if last is not None:
            # The share of a frame's time in which light is taken. Under a strobe it is nothing.
            self._duty = _MEMORY * self._duty + [np.vdot(self._flow, last), np.vdot(last, last)]
            duty = np.clip(self._duty[0] / (self._duty[1] + 0.1 * last.size), 0, 1)
            self._flow = self._flow + self._tracking.foresight * duty * (self._pace - last)
            self._is_foreseen = bool(self._duty[1] > last.size and duty > _LEAST_DUTY)
        self._flow = self._bounded(self._flow)
        return self._shifts

    def cut(self) -> None:
        """The last frame showed another scene, so the shifts meant nothing."""
        self._pace, self._limit, self._is_foreseen = None, self._fastest, False
        self._flow = self._bounded(self._unforeseen)

    def doubt(self, frosted: Floats) -> Floats:
        """It rises for cells that were nearly all frost, and is 1 for what has come into view."""
        rows, columns = np.clip(
            np.rint(self._sources()).astype(int) + 1, 0, np.add(frosted.shape, 1)[:, None, None]
        )
        return np.asarray(np.pad(np.maximum(4 * frosted - 3, 0), 1, constant_values=1)[rows, columns])

    def _sources(self) -> Floats:
        """Where each cell was in the last frame."""
        return np.asarray(np.indices(self._shifts.shape[1:], np.float32) - self._shifts / np.float32(CELL))

    def refine(self, evidence: Evidence, motion: Motion, steering: Steering) -> None:
        """From a step that took this motion."""
        ahead = self._flow + np.float32(steering.momentum) * self._change
        flow = self._bounded(pooled(evidence.equations, ahead, self._tracking.refining, steering.gain))
        self._change = flow - self._flow
        if steering.search and (self._tracking.always_searches or not self._is_foreseen):
            leap, least = self._search(evidence, motion, steering.search), self._tracking.least_leap**2
            believed = 1 - least / np.maximum((leap * leap).sum(axis=0), np.float32(least))
            self._change *= 1 - believed
            flow = self._bounded(self._flow + self._change + believed * leap)
        self._flow = flow

    def _search(self, evidence: Evidence, motion: Motion, gain: float) -> Floats:
        """A change of the flow that may be far beyond the reach of a slope."""
        light, residual, weight = evidence.bands
        logs = np.log(light + np.float32(self._tracking.dark)) + np.clip(np.float32(gain) * residual, -1, 1)
        times = (motion.ends - motion.ends.mean()) / 2
        return align(np.array([logs, weight]), times, self._flow, CELL, self._tracking.searching) - self._flow

    def motion(self) -> Motion:
        """For the next step, in as few bands as will do."""
        needed = self._banding * math.sqrt(self._over(self._still).speed)
        return self._over(next((b for b in self._bands if len(b.rows) >= needed), self._bands[-1]))

    def frost(self, evidence: Evidence, motion: Motion, white: float) -> Floats:
        """For each cell, the variance of the picture's log that comes of change which the flow missed.

        `white` is the light that clips in the last row.
        """
        light, residuals, weights = evidence.bands
        weights = weights * (self._is_new | (light * motion.ends[:, None, None] < _UNCLIPPED * white)) + 1e-12
        deviations = residuals - (weights * residuals).sum(axis=0) / (weight := weights.sum(axis=0))
        # The few fibres that see a small highlight disagree too, each in its own band. Frost covers many
        # cells, so the mean is of a root, in which one cell counts for little.
        roots = np.sqrt(np.sqrt((weights * deviations**2).sum(axis=0)))
        roots, weight = blurred(np.array([roots, weight]), _FROST_SIGMA)
        tracking, freedom = self._tracking, len(weights) - 1
        excess = np.maximum(np.square(roots * roots) - tracking.calm * freedom, 0)
        factor = tracking.frost * (1 + excess / (tracking.turmoil * freedom))
        return np.asarray(factor * excess / (weight + 1), np.float32)

    def _over(self, bands: Bands) -> Motion:
        shutter = self._shutter
        ends = (shutter.t0 + shutter.line_time * bands.rows) / shutter.longest(self._rows)
        ramp = 1 - shutter.t0 / shutter.longest(self._rows) if len(ends) > 1 else 0
        mean = float(ends @ bands.sizes / bands.sizes.sum()) / 2
        instant = mean * (1 - self._tracking.earliness * ramp)
        return Motion(
            self._flow, bands, np.maximum(ends, 1e-9).astype(np.float32), instant, self._tracking.stride
        )

    def _bounded(self, flow: Floats) -> Floats:
        # A flow that the whole view shares needs no shift, as when one saved frame is replayed.
        speeds = (np.abs(flow[0, ::2, ::2]) + np.abs(flow[1, ::2, ::2])).ravel()
        speeds.partition(middle := len(speeds) // 2)  # The median, without `np.median`'s overhead.
        limit = np.fmin(np.fmax(self._limit, 2 * speeds[middle]), self._fastest)
        # Unlike `clip`, these leave no NaN, which would send a kernel outside its arrays.
        return np.asarray(np.fmin(np.fmax(flow, -limit), limit), np.float32)
