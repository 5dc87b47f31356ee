"""Small heads and scenes."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from grrd.model.calibration import CameraFacts
from grrd.model.shutter import PROTOTYPE_SHUTTER
from grrd.model.size import Size
from grrd.sim.endoscope import Endoscope
from grrd.sim.head import synthesise
from grrd.sim.recipe import load_recipe
from grrd.solve.solver import new_picture
from grrd_tools.bench.rig import Rig
from tests.support.alvium.bench import SERIAL


@cache
def head(recipe="bundle", scene="24x20", **changes):
    """The true optics, and their calibration."""
    return synthesise(load_recipe(recipe, scene=scene, **changes))


@cache
def rig(recipe="bundle", side=48, **changes):
    return Rig(recipe, side, Path(), **changes)


@cache
def tube():
    return Endoscope(Size(128, 128)).view(0)


@cache
def filmed():
    """For the simulated Alvium: optics, a calibration that names its serial, and the scene before it."""
    optics, calibration = head(scene="27x20")
    scene = ripples(optics.scene)
    truth = scene * np.float32(optics.gain_for(scene, PROTOTYPE_SHUTTER, 0.02))
    return optics, replace(calibration, camera=CameraFacts(SERIAL)), truth


def ripples(scene, shift=0.0):
    """Smooth colours over two decades, with one sharp edge. `shift` moves them to the left."""
    rows, columns, channels = np.indices((*scene.shape, 3))
    columns = columns + shift
    waves = np.sin(rows / 2.5 + channels / 2) + np.cos(columns / 3 + rows / 7) + (columns > scene.width / 2)
    return np.exp(waves).astype(np.float32)


def photograph(optics, picture, saturation=0.02, seed=0):
    """The radiance as exposed, and its raw frame."""
    truth = picture * np.float32(optics.gain_for(picture, optics.shutter, saturation))
    return truth, optics.expose(truth, optics.shutter, np.random.default_rng(seed))


def solved(solver, optics, counts, **options):
    picture = new_picture(optics.scene)
    solver.solve(counts, optics.shutter, picture, **options)
    return picture
