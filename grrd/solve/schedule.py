from typing import NamedTuple

LARGEST_LOG = 25.0
LEAST_CURVATURE = 1e-3


class Step(NamedTuple):
    gain: float = 1.3
    momentum: float = 0.5
    braked_momentum: float = 0.5
    least_ratio: float = 0.1
    largest_ratio: float = 10.0
    mismatch: float = 0.007
    saturated_weight: float = 1.0
    faint: float = 0
