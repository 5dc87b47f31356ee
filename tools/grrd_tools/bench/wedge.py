"""Dynamic range, on a grey wedge that falls by 120 dB from one side to the other."""

import numpy as np

from grrd.arrays import Picture
from grrd.solve.solver import Solver
from grrd_tools.bench.parts import Bench, table
from grrd_tools.bench.rig import Rig

_WEDGE_DB = 120
_TOLERANCE = 0.1


def measure_wedge(bench: Bench) -> str:
    rig = Rig("bundle", bench.small_side, bench.folder, bench.backend)
    cases: list[tuple[str, Solver, float]] = [("`best`", rig.best, 0.4), ("`live`", rig.live, 0.4)]
    cases += [("Published", rig.published, saturation) for saturation in (0.01, 0.1, 0.4)]
    rows = [
        [
            name,
            f"{saturation:.0%}",
            *(f"{held_span(rig, solver, saturation, axis):.0f} dB" for axis in (1, 0)),
        ]
        for name, solver, saturation in cases
    ]
    return table(("Solver", "Saturation", "Across", "Down"), rows)


def held_span(rig: Rig, solver: Solver, saturation: float, axis: int) -> float:
    """The longest run of the wedge's steps, in dB, that each come back with a median error under 10%."""
    side = rig.head.scene.width
    steps = np.logspace(0, -_WEDGE_DB / 20, side, dtype=np.float32)
    wedge: Picture = np.moveaxis(np.tile(steps[:, None, None], (1, side, 3)), 0, axis)
    shot = rig.shoot(np.ascontiguousarray(wedge), saturation, zoom=1)
    errors = np.median(np.abs(rig.solve(solver, shot) / shot.truth - 1), axis=(1 - axis, 2))
    failures = np.flatnonzero(np.concatenate([[True], ~(errors < _TOLERANCE), [True]]))
    return float(max(np.diff(failures).max() - 2, 0) * _WEDGE_DB / (side - 1))
