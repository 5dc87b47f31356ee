"""A scene that moves while the rows are exposed."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from grrd.arrays import Picture
from grrd.sim.faulty import mean_flux
from grrd_tools import page
from grrd_tools.study import summary
from grrd_tools.study.cameras import camera_of
from grrd_tools.study.judge import solved_rows
from grrd_tools.study.study import Row, Scene, Setting, Study, Trial

_LEAST_STEPS = 8
_BY = "solver", "shift"


def _shifted(picture: Picture, points: float) -> Picture:
    """To the right. What leaves at one edge comes in at the other."""
    whole, part = math.floor(points), np.float32(points % 1)
    return (1 - part) * np.roll(picture, whole, 1) + part * np.roll(picture, whole + 1, 1)


def _measure(setting: Setting, scene: Scene, shift: int) -> list[Row]:
    camera = camera_of(setting.recipe)
    truth = camera.lit(scene.radiance, None, setting.sensitivity)
    steps = max(shift, _LEAST_STEPS) if shift else 1
    flux = mean_flux(camera.head, lambda share: _shifted(truth, share * shift), camera.exposures, steps)
    return solved_rows(setting, camera, camera.head.read(flux, camera.exposures, setting.noise(scene)), truth)


def _trials(setting: Setting) -> Iterator[Trial]:
    for scene, shift in itertools.product(setting.scenes, (0, 1, setting.size // 2, setting.size)):
        yield Trial(scene, {"shift": shift}, partial(_measure, setting, scene, shift))


def _report(setting: Setting, rows: list[Row]) -> Iterator[page.Html]:
    rows = summary.published_first(rows)
    yield summary.bars(rows, _BY, "solver")
    yield from summary.every_metric(rows, _BY)
    yield from summary.strips(setting, rows, _BY)


STUDY = Study(
    "Motion during the exposure",
    "The scene moves sideways at a steady pace, by one point, half its side and its whole side during the "
    "last row's exposure: 1, 256 and 512 points at the paper's size. Each row gathers the light of its own "
    "exposure, in steps of at most a point. The shutter is the fixed one, and the truth is the scene as the "
    "exposure began.",
    _trials,
    _report,
    size=512,
)
