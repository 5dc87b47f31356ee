"""The kernel of the prior, which `grrd.solve.prior` defines.

A symmetric 3x3 matrix is six planes or vectors: rr, gg, bb, rg, rb, gb.
"""

from grrd.arrays import Floats
from grrd.model.size import Size
from grrd.solve.cpu.jit import inline, kernel
from grrd.solve.cpu.planes import Colour, get_colour, new_planes, put_colour
from grrd.solve.cpu.simd import Lanes, load, splat, sqrt
from grrd.solve.prior import SWEEPS, Prior
from grrd.solve.tiles import LANES

Matrix = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]

_ACROSS, _DOWN, _FACTORS, _ITERATES = 0, 6, 12, 18
"""A window's planes: the links to the next column and row, each point's factors, and each sweep's start."""
_WINDOW_ROWS = SWEEPS + 2


def new_window(scene: Size) -> Floats:
    """Room for the few rows that `smooth` works on at once."""
    return new_planes(Size(scene.width, _WINDOW_ROWS), _ITERATES + 3 * SWEEPS)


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
def _get_matrix(window: Floats, slot: int, plane: int, column: int) -> Matrix:
    a, b = get_colour(window, slot, plane, column), get_colour(window, slot, plane + 3, column)
    return a[0], a[1], a[2], b[0], b[1], b[2]


@inline
def _put_matrix(window: Floats, slot: int, plane: int, column: int, m: Matrix, factor: Lanes) -> None:
    put_colour(window, slot, plane, column, (m[0] * factor, m[1] * factor, m[2] * factor))
    put_colour(window, slot, plane + 3, column, (m[3] * factor, m[4] * factor, m[5] * factor))


@inline
def _plus(a: Matrix, b: Matrix) -> Matrix:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4], a[5] + b[5]


@inline
def _factored(m: Matrix) -> Matrix:
    """As `L D L'`, which stays in range and accurate where the adjugate would not: `1 / D`, and then `L`."""
    first = 1.0 / m[0]
    l_rg, l_rb = m[3] * first, m[4] * first
    second, gb = 1.0 / (m[1] - l_rg * m[3]), m[5] - l_rg * m[4]
    l_gb = gb * second
    return first, second, 1.0 / (m[2] - l_rb * m[4] - l_gb * gb), l_rg, l_rb, l_gb


@inline
def _solved(factors: Matrix, f: Colour) -> Colour:
    first, second, third, l_rg, l_rb, l_gb = factors
    f_g = f[1] - l_rg * f[0]
    blue = (f[2] - l_rb * f[0] - l_gb * f_g) * third
    green = f_g * second - l_gb * blue
    return f[0] * first - l_rg * green - l_rb * blue, green, blue


@inline
def _enter(
    row: int, width: int, inside: Floats, z: Floats, terms: Floats, prior: Prior, window: Floats
) -> None:
    """Take a row into the window. Its factors count only if the row above it is there already."""
    slot, above, zero = row % _WINDOW_ROWS, (row - 1) % _WINDOW_ROWS, splat(0.0)
    has_next_row = 1.0 if row + 1 < len(z) else 0.0
    for column in range(0, width, LANES):
        c, share, least = get_colour(terms, row, 0, column), prior.noise_share, prior.noise_curvature
        noise = share / (c[0] + least), share / (c[1] + least), share / (c[2] + least)
        across = _link(z, row, column, 0, 1, noise, prior)
        _put_matrix(window, slot, _ACROSS, column, across, load(inside, column + 1))
        down = _link(z, row, column, 1, 0, noise, prior)
        _put_matrix(window, slot, _DOWN, column, down, load(inside, column) * has_next_row)
        put_colour(window, slot, _ITERATES, column, get_colour(z, row, 0, column))
    for column in range(0, width, LANES):
        c = get_colour(terms, row, 0, column)
        m = _plus((c[0], c[1], c[2], zero, zero, zero), _get_matrix(window, slot, _ACROSS, column))
        m = _plus(m, _get_matrix(window, slot, _ACROSS, column - 1))
        m = _plus(m, _get_matrix(window, slot, _DOWN, column))
        if row > 0:
            m = _plus(m, _get_matrix(window, above, _DOWN, column))
        _put_matrix(window, slot, _FACTORS, column, _factored(m), splat(1.0))


@inline
def _pulled(force: Colour, link: Matrix, there: Colour, here: Colour) -> Colour:
    v = _minus(there, here)
    return (
        force[0] + link[0] * v[0] + link[3] * v[1] + link[4] * v[2],
        force[1] + link[3] * v[0] + link[1] * v[1] + link[5] * v[2],
        force[2] + link[4] * v[0] + link[5] * v[1] + link[2] * v[2],
    )


@inline
def _sweep(
    sweep: int, row: int, width: int, terms: Floats, sweeps: Floats, window: Floats, solved: Floats
) -> None:
    """One Chebyshev-accelerated Jacobi sweep of a row, toward the balance of data and links."""
    slot, above, below = row % _WINDOW_ROWS, (row - 1) % _WINDOW_ROWS, min(row + 1, len(terms) - 1)
    below, own, earlier = below % _WINDOW_ROWS, _ITERATES + 3 * sweep, _ITERATES + 3 * max(sweep - 1, 0)
    relaxation, inertia = sweeps[sweep, 0], sweeps[sweep, 1]
    for column in range(0, width, LANES):
        z, c = get_colour(window, slot, own, column), get_colour(terms, row, 0, column)
        wanted = _minus(get_colour(terms, row, 3, column), z)
        f = c[0] * wanted[0], c[1] * wanted[1], c[2] * wanted[2]
        for side in (0, 1):
            link = _get_matrix(window, slot, _ACROSS, column - side)
            f = _pulled(f, link, get_colour(window, slot, own, column + 1 - 2 * side), z)
        f = _pulled(f, _get_matrix(window, slot, _DOWN, column), get_colour(window, below, own, column), z)
        if row > 0:
            link = _get_matrix(window, above, _DOWN, column)
            f = _pulled(f, link, get_colour(window, above, own, column), z)
        move = _solved(_get_matrix(window, slot, _FACTORS, column), f)
        drift = _minus(z, get_colour(window, slot, earlier, column))
        result = (
            z[0] + relaxation * move[0] + inertia * drift[0],
            z[1] + relaxation * move[1] + inertia * drift[1],
            z[2] + relaxation * move[2] + inertia * drift[2],
        )
        if sweep < SWEEPS - 1:
            put_colour(window, slot, own + 3, column, result)
        else:
            put_colour(solved, row, 0, column, result)


@kernel
def smooth(
    first: int,
    stop: int,
    width: int,
    inside: Floats,
    z: Floats,
    terms: Floats,
    prior: Prior,
    sweeps: Floats,
    window: Floats,
    solved: Floats,
) -> None:
    """All of the sweeps for the rows `first..stop`. `sweeps` has the relaxation and the inertia of each.

    Each runs one row behind the last, so the links never leave the cache. The earlier ones reach a few rows
    into the other threads' shares, so that none waits for another.
    """
    for front in range(max(first - SWEEPS, 0), stop + SWEEPS):
        if front < len(z):
            _enter(front, width, inside, z, terms, prior, window)
        for sweep in range(SWEEPS):
            row = front - 1 - sweep
            if max(first - (SWEEPS - 1 - sweep), 0) <= row < len(z):
                _sweep(sweep, row, width, terms, sweeps, window, solved)
