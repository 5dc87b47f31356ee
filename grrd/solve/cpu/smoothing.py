"""Kernels of the prior, which `grrd.solve.prior` defines. Each takes the range of rows `first..stop`.

A symmetric 3x3 matrix is six planes or vectors: rr, gg, bb, rg, rb, gb.
"""

from grrd.arrays import Floats
from grrd.solve.cpu.jit import inline, kernel
from grrd.solve.cpu.planes import Colour, get_colour, put_colour
from grrd.solve.cpu.simd import Lanes, load, splat, sqrt
from grrd.solve.prior import Prior
from grrd.solve.tiles import LANES

Matrix = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]

ACROSS, DOWN = 0, 6
"""The first plane of the links to the next column, and of those to the next row."""


@inline
def _minus(a: Colour, b: Colour) -> Colour:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def _add_outer(m: Matrix, a: Colour, b: Colour, weight: float) -> Matrix:
    r, g, b_ = _minus(a, b)
    wr, wg, wb = weight * r, weight * g, weight * b_
    return m[0] + wr * r, m[1] + wg * g, m[2] + wb * b_, m[3] + wr * g, m[4] + wr * b_, m[5] + wg * b_


@inline
def _adjugate(m: Matrix) -> tuple[Matrix, Lanes]:
    """The adjugate and the determinant."""
    rr, gg, bb, rg, rb, gb = m
    first, fourth, fifth = gg * bb - gb * gb, rb * gb - rg * bb, rg * gb - rb * gg
    return (first, rr * bb - rb * rb, rr * gg - rg * rg, fourth, fifth, rg * rb - rr * gb), (
        rr * first + rg * fourth + rb * fifth
    )


@inline
def _point(z: Floats, row: int, column: int) -> Colour:
    return get_colour(z, min(max(row, 0), len(z) - 1), 0, column)


@inline
def _link(z: Floats, row: int, column: int, down: int, across: int, noise: Colour, prior: Prior) -> Matrix:
    """The stiffness between a point and the one at (`down`, `across`) from it."""
    zero = splat(0.0)
    here, there = _point(z, row, column), _point(z, row + down, column + across)
    m = _add_outer((noise[0], noise[1], noise[2], zero, zero, zero), here, there, prior.own)
    for side in (-1, 1):
        beside_here = _point(z, row + side * across, column + side * down)
        beside_there = _point(z, row + down + side * across, column + across + side * down)
        m = _add_outer(m, beside_here, beside_there, prior.parallel)
        m = _add_outer(m, here, beside_here, prior.crossing)
        m = _add_outer(m, there, beside_there, prior.crossing)

    trace = m[0] + m[1] + m[2] + 3 * prior.grey_floor
    hue = prior.hue_floor + prior.hue_share * trace
    grey = prior.grey_floor
    adjugate, determinant = _adjugate(
        (m[0] + grey + hue, m[1] + grey + hue, m[2] + grey + hue, m[3] + grey, m[4] + grey, m[5] + grey)
    )
    k = prior.strength * sqrt(sqrt(trace)) / determinant
    return (
        adjugate[0] * k,
        adjugate[1] * k,
        adjugate[2] * k,
        adjugate[3] * k,
        adjugate[4] * k,
        adjugate[5] * k,
    )


@inline
def _put_link(links: Floats, row: int, plane: int, column: int, m: Matrix, exists: Lanes) -> None:
    put_colour(links, row, plane, column, (m[0] * exists, m[1] * exists, m[2] * exists))
    put_colour(links, row, plane + 3, column, (m[3] * exists, m[4] * exists, m[5] * exists))


@kernel
def link_neighbours(
    first: int, stop: int, width: int, inside: Floats, z: Floats, terms: Floats, prior: Prior, links: Floats
) -> None:
    for row in range(first, stop):
        has_next_row = 1.0 if row + 1 < len(z) else 0.0
        for column in range(0, width, LANES):
            c = get_colour(terms, row, 0, column)
            share, least = prior.noise_share, prior.noise_curvature
            noise = share / (c[0] + least), share / (c[1] + least), share / (c[2] + least)
            _put_link(
                links,
                row,
                ACROSS,
                column,
                _link(z, row, column, 0, 1, noise, prior),
                load(inside, column + 1),
            )
            exists = load(inside, column) * has_next_row
            _put_link(links, row, DOWN, column, _link(z, row, column, 1, 0, noise, prior), exists)


@inline
def _times(m: Matrix, v: Colour) -> Colour:
    return (
        m[0] * v[0] + m[3] * v[1] + m[4] * v[2],
        m[3] * v[0] + m[1] * v[1] + m[5] * v[2],
        m[4] * v[0] + m[5] * v[1] + m[2] * v[2],
    )


@inline
def _pull(
    m: Matrix, force: Colour, links: Floats, row: int, plane: int, column: int, stretch: Colour
) -> tuple[Matrix, Colour]:
    """Add one link to a point's stiffness and to the force on it."""
    a, b = get_colour(links, row, plane, column), get_colour(links, row, plane + 3, column)
    f = _times((a[0], a[1], a[2], b[0], b[1], b[2]), stretch)
    return (
        (m[0] + a[0], m[1] + a[1], m[2] + a[2], m[3] + b[0], m[4] + b[1], m[5] + b[2]),
        (force[0] + f[0], force[1] + f[1], force[2] + f[2]),
    )


@inline
def _solve(m: Matrix, f: Colour) -> Colour:
    """By `L D L'`, which stays in range and accurate where the adjugate would not."""
    first = 1.0 / m[0]
    l_rg, l_rb = m[3] * first, m[4] * first
    second = 1.0 / (m[1] - l_rg * m[3])
    gb = m[5] - l_rg * m[4]
    l_gb = gb * second
    f_g = f[1] - l_rg * f[0]
    blue = (f[2] - l_rb * f[0] - l_gb * f_g) / (m[2] - l_rb * m[4] - l_gb * gb)
    green = f_g * second - l_gb * blue
    return f[0] * first - l_rg * green - l_rb * blue, green, blue


@kernel
def sweep(
    first: int,
    stop: int,
    width: int,
    terms: Floats,
    links: Floats,
    previous: Floats,
    current: Floats,
    relaxation: float,
    inertia: float,
    following: Floats,
) -> None:
    """One Chebyshev-accelerated Jacobi sweep toward the balance of data and links."""
    zero = splat(0.0)
    for row in range(first, stop):
        for column in range(0, width, LANES):
            z = get_colour(current, row, 0, column)
            c, wanted = get_colour(terms, row, 0, column), _minus(get_colour(terms, row, 3, column), z)
            m, f = (
                (c[0], c[1], c[2], zero, zero, zero),
                (c[0] * wanted[0], c[1] * wanted[1], c[2] * wanted[2]),
            )
            m, f = _pull(m, f, links, row, ACROSS, column, _minus(_point(current, row, column + 1), z))
            m, f = _pull(m, f, links, row, ACROSS, column - 1, _minus(_point(current, row, column - 1), z))
            m, f = _pull(m, f, links, row, DOWN, column, _minus(_point(current, row + 1, column), z))
            if row > 0:
                m, f = _pull(m, f, links, row - 1, DOWN, column, _minus(_point(current, row - 1, column), z))
            move, drift = _solve(m, f), _minus(z, get_colour(previous, row, 0, column))
            put_colour(
                following, row, 0, column,
                (
                    z[0] + relaxation * move[0] + inertia * drift[0],
                    z[1] + relaxation * move[1] + inertia * drift[1],
                    z[2] + relaxation * move[2] + inertia * drift[2],
                ),
            )  # fmt: skip
