"""Moving the spots in `P` by parts of a site, along one axis at a time.

A spot is about one site wide, and its tail lies beside points that are a thousand times fainter. A linear
filter would ring there. But along a line, a column of `P` is a sum of Gaussians of one width, and divided by
that Gaussian it is a sum of exponentials. Prony's method fits two of those through the four nearest
entries: that is exact for two fibres, always positive, and as good in the tails as in the middle.
"""

import numpy as np

from grrd.arrays import Array, Floats
from grrd.solve.cpu.elementary import exp, log
from grrd.solve.cpu.jit import at, inline, kernel
from grrd.solve.cpu.simd import LANES, Lanes, at_least, at_most, load, sqrt, store, where_below

TAPS = 4

# Bounds on how much less than a lone spot's the log of three entries may bend. Prony's fit needs some.
_LEAST_BEND, _MOST_BEND = 0.01, 6.0
_LOWEST_BEND = -1.5
# A spot's first entry below the cut is at most this share of its last one above.
_CUT_RATIO = 0.3
# Farther than this beyond a spot's last entry, a new one is kept only above its point's floor.
_SURELY_LIT = 0.05
_TINY = 1e-20


@kernel
def gather_taps(
    matrix: tuple[Array, Array, Floats],
    firsts: Array,
    stride: int,
    fractions: Floats,
    floors: Floats,
    slots: Array,
) -> tuple[Array, Array, Floats]:
    """For each new site, the points that reach it, and their entries at four old sites `stride` apart.

    It lies `fractions` of the way from the second to the third of those, which start at `firsts`; a
    negative one leaves it empty. Gives row pointers, points, and six rows: the taps, fractions and floors.
    """
    (indptr, indices, data), room = matrix, LANES
    for first in firsts:
        if first >= 0:
            for tap in (1, 2):
                room += indptr[first + tap * stride + 1] - indptr[first + tap * stride]
    pointers, points = np.zeros(len(firsts) + 1, np.int32), np.empty(room, np.int32)
    taps, count = np.zeros((TAPS + 2, room), np.float32), 0
    for site, first in enumerate(firsts):
        start = count
        for turn in range(TAPS if first >= 0 else 0):
            tap = (1 + turn) % TAPS
            for entry in range(at(indptr, first + tap * stride), at(indptr, first + tap * stride + 1)):
                point = np.uint64(at(indices, entry))
                slot = at(slots, point)
                if not start <= slot < count or np.uint64(at(points, slot)) != point:
                    if turn >= 2:
                        continue
                    slot, count = count, count + 1
                    slots[point], points[np.uint64(slot)] = slot, point
                    taps[TAPS, np.uint64(slot)], taps[TAPS + 1, np.uint64(slot)] = (
                        fractions[site],
                        floors[point],
                    )
                taps[np.uint64(tap), np.uint64(slot)] = data[np.uint64(entry)]
        pointers[site + 1] = count
    return pointers, points[:count], taps


@inline
def _beyond_cut(last: Lanes, before: Lanes, falloff: float) -> Lanes:
    """The entry that a lone spot would have next."""
    return at_most(last / (before + _TINY) * falloff, _CUT_RATIO) * last


@inline
def _bend(outer: Lanes, middle: Lanes, inner: Lanes, curvature: float) -> Lanes:
    bend = log(at_least(at_most(outer / middle * (inner / middle), 1e9), _TINY)) + curvature
    return where_below(0.0, outer, at_least(at_most(bend, _MOST_BEND), _LOWEST_BEND), 0.0)


@kernel
def interpolate(taps: Floats, count: int, curvature: float) -> Floats:
    """The entries between the middle taps. `curvature` is 1 / sigma^2 of a spot."""
    room, falloff, values = taps.shape[1], np.exp(-curvature), np.empty(count + LANES, np.float32)
    for place in range(0, count, LANES):
        a, b = load(taps, place), load(taps, room + place)
        c, d, t = load(taps, 2 * room + place), load(taps, 3 * room + place), load(taps, 4 * room + place)
        left = at_least(where_below(0.0, b, b, _beyond_cut(c, d, falloff)), _TINY)
        right = at_least(where_below(0.0, c, c, _beyond_cut(b, a, falloff)), _TINY)
        first = where_below(0.0, b, _bend(a, left, right, curvature), 0.0)
        second = where_below(0.0, c, _bend(d, right, left, curvature), 0.0)

        # The moments exp(first), 1, 1, exp(second) are those of two exponentials with these two ratios.
        fitted_first, fitted_second = at_least(first, _LEAST_BEND), at_least(second, _LEAST_BEND)
        last = exp(fitted_second)
        product = (last - 1.0) / (exp(fitted_first) - 1.0)
        gap = sqrt((product - 1.0 + (last - 1.0)) * (product - 1.0 + (last - 1.0)) + 4.0 * (last - 1.0))
        high = 0.5 * (last + product + gap)
        low = product / high
        share = at_most(at_least((1.0 - low) / gap, 0.0), 1.0)
        sag = share * exp(t * log(high)) + (1.0 - share) * exp(t * log(low))

        # What the bounds took from the bends comes back as in cubic interpolation.
        rest = ((2.0 - t) * (fitted_first - first) + (1.0 + t) * (fitted_second - second)) * (1 / 6)
        smooth = t * log(right / left) + t * (1.0 - t) * (0.5 * curvature + rest)
        value = left * sag * exp(smooth)

        # An entry too many at a highlight's edge drags it down, and a missing one does little harm.
        beyond = where_below(0.0, b, where_below(0.0, c, 0.0, t), where_below(0.0, c, 1.0 - t, 1.0))
        floor = where_below(beyond, _SURELY_LIT, 0.0, load(taps, 5 * room + place))
        store(values, place, where_below(floor, value, value, 0.0))
    return values[:count]
