"""From a preset and a back end, by name, to a solver."""

from grrd.errors import GrrdError
from grrd.model.calibration import Calibration
from grrd.model.choices import Backend, Preset
from grrd.solve.cpu.engine import CpuEngine
from grrd.solve.fista import FistaSolver
from grrd.solve.paper import PaperSolver
from grrd.solve.presets import plan_for
from grrd.solve.solver import Solver
from grrd.solve.tiling import build_tiles


def open_solver(
    calibration: Calibration, preset: Preset, backend: Backend = Backend.CPU, smoothing: float = 1.0
) -> Solver:
    if backend is Backend.CUDA:
        raise GrrdError("backend: this release has no CUDA back end; use cpu or auto")
    if preset is Preset.PAPER:
        return PaperSolver(calibration, smoothing=smoothing)
    matrix = build_tiles(calibration)
    engine = CpuEngine(matrix, calibration.sensor, calibration.scene)
    return FistaSolver(engine, matrix, calibration.sensor, plan_for(preset, smoothing))
