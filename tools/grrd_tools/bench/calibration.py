"""A multiplexed calibration of a simulated head, beside a matrix that is known to 1%."""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from grrd.arrays import Picture
from grrd.model.calibration import Calibration
from grrd.model.choices import Preset
from grrd.model.sensor import Sensor
from grrd.sim.framing import fit_to_scene
from grrd.sim.head import SimulatedHead, synthesise
from grrd.sim.recipe import load_recipe
from grrd.solve.select import open_solver
from grrd.solve.solver import new_picture
from grrd_tools.bench.parts import Bench, seconds_of, table
from grrd_tools.bench.rig import ZOOM
from grrd_tools.calibrate.live import LiveCalibration
from grrd_tools.calibrate.plans import Method, Plan
from grrd_tools.calibrate.rig import Rig
from grrd_tools.calibrate.simulated import SimulatedRig
from grrd_tools.calibrate.store import Store
from grrd_tools.quality import pu21_psnr
from grrd_tools.usage import Usage

_SATURATIONS = (0.01, 0.1)

log = logging.getLogger(__name__)


def measure_calibration(bench: Bench) -> str:
    recipe = load_recipe("bundle", scene=f"{bench.side}x{bench.side}", invalid_sites=1e-4, stray_light=0.03)
    simulated, plan, measured = SimulatedRig(recipe), Plan(Method.MULTIPLEX, recipe.scene_size), []
    rig = Rig(simulated, simulated, Sensor(simulated.sensor.size, recipe.cfa), plan.scene)
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        live = LiveCalibration(rig, plan, Store(Path(folder), {}))
        recording = seconds_of(live.record)
        stored = sum(path.stat().st_size for path in Path(folder).iterdir())
        solving = seconds_of(lambda: measured.append(live.solve({}, 0)))
    peak = Usage().peak_bytes

    known = synthesise(recipe)[1]
    known = replace(
        known, invalid_sites=np.union1d(known.invalid_sites, simulated.dead_sites).astype(np.int32)
    )
    # Stray light in the pictures' own frames would hide the matrices' errors.
    head, white = (
        replace(simulated.head, stray_light=0),
        simulated.white_at(len(plan.dots(0)) / plan.scene.area),
    )
    pictures = list(bench.scenes.values())
    ours, theirs = scores(head, measured[0], white, pictures), scores(head, known, 1, pictures)
    rows = [
        [
            f"{share:.0%}",
            f"{known_.mean():.2f}",
            f"{own.mean():.2f}",
            f"{(known_ - own).mean():.2f}",
            f"{(known_ - own).max():.2f}",
        ]
        for share, own, known_ in zip(_SATURATIONS, ours, theirs, strict=True)
    ]
    return (
        f"{plan.count} patterns, {stored / 1e9:.2f} GB stored. "
        f"Simulating and recording took {recording:.0f} s, and solving {solving:.0f} s, "
        f"with a peak of {peak / 1e9:.2f} GB for the whole process. "
        f"It found {measured[0].matrix.entries:,} of {known.matrix.entries:,} entries.\n\n"
        + table(("Saturation", "Known to 1%", "Measured", "Mean loss", "Worst loss"), rows)
    )


def scores(
    head: SimulatedHead, calibration: Calibration, white: Picture | float, pictures: list[Picture]
) -> Picture:
    """(saturations, pictures): PU21-PSNR with `best`. The calibration's 1 is the radiance `white`."""
    solver, found = open_solver(calibration, Preset.BEST), new_picture(head.scene)
    results = np.zeros((len(_SATURATIONS), len(pictures)), np.float32)
    for row, column in np.ndindex(results.shape):
        view = fit_to_scene(pictures[column], head.scene, ZOOM)
        truth = view * np.float32(head.gain_for(view, head.shutter, _SATURATIONS[row]))
        solver.solve(head.expose(truth, head.shutter, np.random.default_rng(column)), head.shutter, found)
        results[row, column] = pu21_psnr(found * np.asarray(white, np.float32), truth)
    return results
