"""Which points can reach a sample, from the multiplexed patterns that lit it.

A point is a candidate if its group lit the sample in every round. The lit groups of the first two rounds name
a few points directly, and the other rounds sift them. A halo, or a fine grid, lights a sample in so many
patterns that hundreds of points would pass by chance. Then only its brightest readings count.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from grrd.arrays import Array
from grrd.solve.cpu.jit import kernel
from grrd_tools.calibrate.groups import GROUPS
from grrd_tools.calibrate.plans import Plan

MOST_CANDIDATES = 256
_BY_CHANCE = 1.0
"""How many points may pass all rounds by chance, for each sample."""


class Code(NamedTuple):
    patterns: Array
    """(points, rounds): the pattern of each point's own group."""
    pair_starts: Array
    pair_points: Array
    """The points, listed by their groups in the first two rounds."""
    pair_patterns: Array
    """(rounds, points): `patterns` in that order, so that sifting reads memory in a row."""
    shown_starts: Array
    shown_in: Array
    """For each point, every pattern that shows it."""
    most_lit: int
    """Of a sample's readings."""


def code_of(plan: Plan) -> Code:
    groups = plan.groups.astype(np.int32)
    pairs = groups[0] * GROUPS + groups[1]
    pair_points = np.argsort(pairs, kind="stable").astype(np.int32)
    dots = [plan.dots(index) for index in range(plan.count - 1)]
    rows = np.repeat(np.arange(len(dots)), [len(each) for each in dots])
    shown = sparse.csr_array((np.ones(len(rows)), (np.concatenate(dots), rows)))
    patterns = np.ascontiguousarray(groups.T + GROUPS * np.arange(len(groups)), np.int16)
    return Code(
        patterns,
        np.searchsorted(pairs[pair_points], np.arange(GROUPS**2 + 1)),
        pair_points,
        np.ascontiguousarray(patterns[pair_points].T, np.uint16),
        shown.indptr.astype(np.int64),
        shown.indices.astype(np.int16),
        round(len(dots) * (_BY_CHANCE / plan.scene.area) ** (1 / len(groups))),
    )


@kernel
def find_candidates(starts: Array, lit: Array, flux: Array, code: Code) -> tuple[Array, Array]:
    """From each sample's lit patterns, in ascending order, to its points. Both lists are in CSR's form.

    A sample with too many, such as one that flickers, gets none.
    """
    rounds = code.patterns.shape[1]
    third, fourth, fifth = code.pair_patterns[2], code.pair_patterns[3], code.pair_patterns[4]
    is_lit, found_starts = np.zeros(rounds * GROUPS, np.bool_), np.zeros(len(starts), np.int64)
    found, count = np.empty(len(lit) + MOST_CANDIDATES, np.int32), 0
    for sample in range(len(starts) - 1):
        own = lit[starts[sample] : starts[sample + 1]]
        if len(own) > code.most_lit:
            readings = flux[starts[sample] : starts[sample + 1]]
            own = own[readings >= np.partition(readings, len(own) - code.most_lit)[len(own) - code.most_lit]]
        firsts, seconds = np.searchsorted(own, GROUPS), np.searchsorted(own, 2 * GROUPS)
        for pattern in own:
            is_lit[pattern] = True
        limit = min(count + MOST_CANDIDATES, len(found))
        for first in own[:firsts]:
            for second in own[firsts:seconds]:
                pair = first * GROUPS + second - GROUPS
                for place in range(np.uint64(code.pair_starts[pair]), np.uint64(code.pair_starts[pair + 1])):
                    # There are five rounds at least, and one test of three is easier to predict than three.
                    if not is_lit[third[place]] & is_lit[fourth[place]] & is_lit[fifth[place]]:
                        continue
                    point, passed = code.pair_points[place], 5
                    while passed < rounds and is_lit[code.patterns[point, passed]]:
                        passed += 1
                    if passed == rounds and count < limit:
                        found[count], count = point, count + 1
        for pattern in own:
            is_lit[pattern] = False
        found_starts[sample + 1] = count = found_starts[sample] if count == limit else count
    return found_starts, found
