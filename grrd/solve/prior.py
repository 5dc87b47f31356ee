from typing import NamedTuple


class Prior(NamedTuple):
    strength: float = 1.5
    own: float = 0.2
    in_line: float = 0.1
    parallel: float = 0.15
    crossing: float = 0.075
    grey_floor: float = 1.3e-4
    hue_floor: float = 2.5e-5
    hue_share: float = 0.003
    grey_share: float = 0.0
    knee: float = 0.0
    noise_share: float = 0.2
    noise_curvature: float = 300.0


def chebyshev(sweeps: int, lowest: float) -> list[tuple[float, float]]:
    """(relaxation, inertia) for each Jacobi sweep, best for eigenvalues from `lowest` to 2."""
    centre, radius = (2 + lowest) / 2, (2 - lowest) / 2
    rho = radius / centre
    factors = [(1 / centre, 0.0)]
    for _ in range(sweeps - 1):
        previous, rho = rho, 1 / (2 * centre / radius - rho)
        factors.append((2 * rho / radius, rho * previous))
    return factors
