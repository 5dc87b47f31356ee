"""How `multiplex` deals the scene's points out to patterns.

Each round splits the points into 19 lattices, `(x + slope * y) mod 19`, and each lattice into 7 groups.
A pattern shows one group, so its dots are at least 3.6 points apart. Two points share a lattice in at most
one round, unless they lie at the same place in different 19x19 blocks. Then their groups follow a
Reed-Solomon code of the block's number, and agree in fewer rounds than that number has digits.
"""

import math

import numpy as np

from grrd.arrays import Array
from grrd.errors import InputError
from grrd.model.size import Size

LATTICES, PARTS = 19, 7
GROUPS = LATTICES * PARTS
_SLOPES = (4, -4, 5, -5, 7, -7, 8)
_MOST_DIGITS = 5


def group_numbers(scene: Size) -> Array:
    """(rounds, points): the group of each point in each round."""
    if min(scene.shape) < 8:
        raise InputError(f"multiplex needs 8 points a side, and the scene is {scene}; use scan")
    y, x = np.indices(scene.shape).reshape(2, -1)
    blocks = y // LATTICES * math.ceil(scene.width / LATTICES) + x // LATTICES
    digits = max(len(np.base_repr(int(blocks.max()), PARTS)), 2)
    if digits > _MOST_DIGITS:
        raise InputError(f"a scene of {scene} is too large for multiplex, which takes up to 2400x2400")
    places = y % LATTICES * LATTICES + x % LATTICES
    rounds = []
    for number, slope in enumerate(_SLOPES[: digits + 3]):
        symbols = sum(blocks // PARTS**digit % PARTS * number**digit for digit in range(digits)) % PARTS
        lattices = (x + slope * y) % LATTICES
        rounds.append(lattices * PARTS + _levelled(np.asarray(symbols), places, lattices, number))
    return np.array(rounds, np.int16)


def _levelled(symbols: Array, places: Array, lattices: Array, round_number: int) -> Array:
    """Turn the symbols of each place together, so that a lattice's groups come out near the same size."""
    sizes = np.zeros((LATTICES, PARTS), int)
    turns = np.zeros(LATTICES**2, int)
    for place in np.unique(places).tolist():
        here = places == place
        counts, lattice = np.bincount(symbols[here], minlength=PARTS), lattices[here][0]
        choices = [(turn + place * round_number) % PARTS for turn in range(PARTS)]
        turns[place] = min(choices, key=lambda turn: int(sizes[lattice] @ np.roll(counts, turn)))
        sizes[lattice] += np.roll(counts, turns[place])
    return np.asarray((symbols + turns[places]) % PARTS)


def dots_of_patterns(groups: Array) -> list[Array]:
    """Smaller groups are topped up from their own lattice, so that every pattern loads the display alike."""
    largest = max(int(np.bincount(numbers).max()) for numbers in groups)
    patterns = []
    for round_number, numbers in enumerate(groups):
        for group in range(GROUPS):
            own = np.flatnonzero(numbers == group)
            others = np.flatnonzero((numbers // PARTS == group // PARTS) & (numbers != group))
            # Ranking by a multiplicative hash picks evenly, and alike in every release of NumPy.
            ranks = (others + 1) * (2654435761 + 2 * 40503 * (round_number * GROUPS + group)) % 2**32
            patterns.append(np.sort(np.concatenate([own, others[np.argsort(ranks)][: largest - len(own)]])))
    return patterns
