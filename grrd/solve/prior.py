"""The prior: neighbouring points are tied by links that slacken across edges.

With `z` the log of the scene, a link between two neighbours costs `1/2 dz' K dz`, where `dz` is
their difference in R, G and B. `K` is renewed in every step from `C`, the 3x3 covariance of the
differences around that link:

    K = strength * trace(C)^(1/4) * inverse(C + floors)

For one channel and a window of one link, this is reweighted least squares for `|dz|^(1/2)`, a sharper
relative of TV. The covariance lets a colour that is saturated or unseen at a point follow the edges of
the others. Nothing in it is learned from pictures but these few numbers.
"""

from typing import NamedTuple

SWEEPS = 4
"""Jacobi sweeps in each step."""


class Prior(NamedTuple):
    strength: float = 1.3

    own: float = 0.2
    """This and the next two weigh the differences in `C`: the link's own, ..."""
    parallel: float = 0.45
    """... the two beside it, ..."""
    crossing: float = 0.03
    """... and the four that meet its ends at a right angle."""

    grey_floor: float = 2e-4
    """Variance that is always allowed to a change of all three colours together."""
    hue_floor: float = 1e-5
    """Variance that is always allowed to each colour alone."""
    hue_share: float = 0.002
    """More of the same, as a share of `trace(C)`. It also keeps `C` invertible in float32."""

    noise_share: float = 0.12
    noise_curvature: float = 300.0
    """`C` gains `noise_share / (curvature + noise_curvature)`: poorly measured points do not lock flat."""


def chebyshev(lowest: float) -> tuple[tuple[float, float], ...]:
    """(relaxation, inertia) for each Jacobi sweep, best for eigenvalues from `lowest` to 2."""
    centre, radius = (2 + lowest) / 2, (2 - lowest) / 2
    rho = radius / centre
    factors = [(1 / centre, 0.0)]
    for _ in range(SWEEPS - 1):
        previous, rho = rho, 1 / (2 * centre / radius - rho)
        factors.append((2 * rho / radius, rho * previous))
    return tuple(factors)
