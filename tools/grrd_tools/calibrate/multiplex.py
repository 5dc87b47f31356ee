"""`P` from multiplexed patterns.

A point reaches a sample only if its group lit that sample in every round. The lit groups of the first two
rounds name a few candidates, the other rounds sift them, and least squares gives their weights.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grrd.arrays import Array, Sparse
from grrd.errors import InputError
from grrd.solve.cpu.jit import inline, kernel
from grrd.solve.cpu.team import Team, default_threads
from grrd_tools.calibrate.groups import GROUPS
from grrd_tools.calibrate.nonnegative import fit_significant
from grrd_tools.calibrate.plans import Plan
from grrd_tools.calibrate.progress import with_progress
from grrd_tools.calibrate.responses import Groundwork
from grrd_tools.calibrate.store import load_response

_SAMPLES_PER_BAND = 1 << 17
_MOST_CANDIDATES = 256
_DISPLAY_ERROR = 0.003
"""How far a dot's brightness is taken to vary from one pattern to another."""
_MOST_UNEXPLAINED = 0.15


class _Code(NamedTuple):
    patterns: Array
    """(points, rounds): the pattern of each point's own group."""
    pair_starts: Array
    pair_points: Array
    """The points, listed by their groups in the first two rounds."""
    shown_starts: Array
    shown_in: Array
    """For each point, every pattern that shows it."""


def solve_multiplex(plan: Plan, responses: list[Path], groundwork: Groundwork) -> Sparse:
    """(samples, points)."""
    code, size, team = _code_of(plan), len(groundwork.background), Team(default_threads())

    def solve_band(_: int, first: int) -> tuple[Sparse, Array]:
        stop = min(first + _SAMPLES_PER_BAND, size)
        parts = [load_response(path, first, stop) for path in responses]
        patterns = np.repeat(np.arange(len(parts), dtype=np.int16), [len(part) for part in parts])
        samples, flux, errors = (
            np.concatenate([part[name] for part in parts]) for name in ("sample", "flux", "error")
        )
        readings = samples.astype(np.int64) - first, patterns, flux, errors.astype(np.float32)
        *csr, sums = _decode(*readings, stop - first, len(parts), groundwork.faintest_flux, code)
        return sparse.csr_array(
            tuple(array.copy() for array in csr), shape=(stop - first, plan.scene.area)
        ), sums

    firsts, bands = range(0, size, _SAMPLES_PER_BAND), []
    for turn in with_progress(range(0, len(firsts), team.size), "Solving"):
        bands += team.map(solve_band, firsts[turn : turn + team.size])
    unexplained, light = np.sum([sums for _, sums in bands], axis=0)
    if unexplained > _MOST_UNEXPLAINED * light:
        raise InputError(
            f"no matrix explains {unexplained / light:.0%} of the captured light; check that each capture "
            "has its own pattern's number, and that the display's brightness is steady"
        )
    return sparse.vstack([band for band, _ in bands], format="csr")


def _code_of(plan: Plan) -> _Code:
    groups = plan.groups.astype(np.int32)
    pairs = groups[0] * GROUPS + groups[1]
    pair_points = np.argsort(pairs, kind="stable").astype(np.int32)
    dots = [plan.dots(index) for index in range(plan.count - 1)]
    rows = np.repeat(np.arange(len(dots)), [len(each) for each in dots])
    shown = sparse.csr_array((np.ones(len(rows)), (np.concatenate(dots), rows)))
    return _Code(
        np.ascontiguousarray(groups.T + GROUPS * np.arange(len(groups)), np.int16),
        np.searchsorted(pairs[pair_points], np.arange(GROUPS**2 + 1)),
        pair_points,
        shown.indptr.astype(np.int64),
        shown.indices.astype(np.int16),
    )


@inline
def _candidates(lit: Array, flux_of: Array, code: _Code, found: Array) -> int:
    """`lit` ascends. A sample that has more candidates than `found` can hold gets none."""
    count = 0
    for first in lit:
        if first >= GROUPS:
            break
        for second in lit:
            if second >= 2 * GROUPS:
                break
            if second < GROUPS:
                continue
            pair = first * GROUPS + second - GROUPS
            for place in range(code.pair_starts[pair], code.pair_starts[pair + 1]):
                point, passed = code.pair_points[place], 2
                while passed < code.patterns.shape[1] and flux_of[code.patterns[point, passed]] > 0:
                    passed += 1
                if passed == code.patterns.shape[1]:
                    if count == len(found):
                        return 0
                    found[count], count = point, count + 1
    return count


@inline
def _by_sample(samples: Array, sample_count: int) -> tuple[Array, Array]:
    """A stable counting sort: where each sample's readings start, and their order."""
    starts = np.zeros(sample_count + 2, np.int64)
    for sample in samples:
        starts[sample + 2] += 1
    starts, order = np.cumsum(starts), np.empty(len(samples), np.int32)
    for reading, sample in enumerate(samples):
        order[starts[sample + 1]] = reading
        starts[sample + 1] += 1
    return starts, order


@kernel
def _decode(
    samples: Array,
    patterns: Array,
    flux: Array,
    errors: Array,
    sample_count: int,
    pattern_count: int,
    faintest: float,
    code: _Code,
) -> tuple[Array, Array, Array, Array]:
    """CSR's three arrays, and the sums of the unexplained light and of all light."""
    starts, order = _by_sample(samples, sample_count)
    data, indices = np.empty(len(samples), np.float32), np.empty(len(samples), np.int32)
    indptr, sums = np.zeros(sample_count + 1, np.int32), np.zeros(2)
    flux_of, weight_of = np.zeros(pattern_count), np.full(pattern_count, faintest**-2)
    sharers, sharer_counts = (
        np.empty((pattern_count, _MOST_CANDIDATES), np.int16),
        np.zeros(pattern_count, np.int64),
    )
    found, lit = np.empty(_MOST_CANDIDATES, np.int32), np.empty(pattern_count, np.int64)
    gram, pull, values = (
        np.empty((_MOST_CANDIDATES, _MOST_CANDIDATES)),
        np.empty(_MOST_CANDIDATES),
        np.empty(_MOST_CANDIDATES),
    )

    entries = 0
    for sample in range(sample_count):
        lit_count = min(starts[sample + 1] - starts[sample], pattern_count)
        for index in range(lit_count):
            reading = order[starts[sample] + index]
            lit[index] = pattern = patterns[reading]
            flux_of[pattern] = flux[reading]
            weight_of[pattern] = 1 / (flux_of[pattern] ** 2 * (errors[reading] ** 2 + _DISPLAY_ERROR**2))
            sums[1] += flux[reading]
        count = _candidates(lit[:lit_count], flux_of, code, found)

        gram[:count, :count], pull[:count] = 0, 0
        for index in range(count):
            for place in range(code.shown_starts[found[index]], code.shown_starts[found[index] + 1]):
                pattern = code.shown_in[place]
                weight = weight_of[pattern]
                pull[index] += weight * flux_of[pattern]
                gram[index, index] += weight
                for other in range(sharer_counts[pattern]):
                    gram[index, sharers[pattern, other]] += weight
                    gram[sharers[pattern, other], index] += weight
                sharers[pattern, sharer_counts[pattern]] = index
                sharer_counts[pattern] += 1
        if count:
            fit_significant(gram, pull, values, count)

        for index in range(count):
            if values[index] > 0 and entries < len(data):
                data[entries], indices[entries] = values[index], found[index]
                entries += 1
            for place in range(code.shown_starts[found[index]], code.shown_starts[found[index] + 1]):
                pattern = code.shown_in[place]
                sharer_counts[pattern] = 0
                if flux_of[pattern] != 0:
                    flux_of[pattern] -= values[index]
        for index in range(lit_count):
            sums[0] += abs(flux_of[lit[index]])
            flux_of[lit[index]], weight_of[lit[index]] = 0, faintest**-2
        indptr[sample + 1] = entries
    return data[:entries], indices[:entries], indptr, sums
