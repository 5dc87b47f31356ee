"""Whether isolated highlights make a scene hard."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import ndimage, stats

from grrd.arrays import Picture
from grrd.model.tone import luminance
from grrd_tools import page
from grrd_tools.study import summary
from grrd_tools.study.metrics.hdr_vdp import VDP_COLUMNS
from grrd_tools.study.metrics.scores import SCALES, TITLES
from grrd_tools.study.scoring import photographed, solved_rows
from grrd_tools.study.study import Row, Scene, Setting, Study, Trial
from grrd_tools.study.systems.cameras import SOLVERS, camera_of

_COLUMNS = [
    ("hdr_vdp_q", VDP_COLUMNS["hdr_vdp_q"], SCALES["_max"]),
    *((name + suffix, TITLES[name], scale) for name in ("psnr", "jod") for suffix, scale in SCALES.items()),
]


def highlight_density(picture: Picture) -> float:
    """From 0 for an even scene, to 4 if all the light is in single points."""
    levels = luminance(picture).astype(float)
    return float(np.maximum(-ndimage.laplace(levels / levels.sum()), 0).sum())


def _measure(setting: Setting, scene: Scene) -> list[Row]:
    camera = camera_of(setting.recipe)
    return solved_rows(setting, camera, *photographed(setting, camera, scene, None))


def _trials(setting: Setting) -> Iterator[Trial]:
    for scene in setting.scenes:
        yield Trial(
            scene, {"highlight_density": highlight_density(scene.radiance)}, partial(_measure, setting, scene)
        )


def _correlations(rows: list[Row], column: str) -> list[str]:
    pair = [row["highlight_density"] for row in rows], [row[column] for row in rows]
    if len(rows) < 3 or not all(map(np.ptp, pair)):
        return ["too few different scenes"] * 2
    return [
        f"{found.statistic:+.2f} (p = {found.pvalue:.2g})"
        for found in (stats.pearsonr(*pair), stats.spearmanr(*pair))
    ]


def _report(setting: Setting, rows: list[Row]) -> Iterator[page.Html]:
    by_solver = {solver: summary.where(rows, solver=solver) for solver in SOLVERS}
    columns = [each for each in _COLUMNS if all(row.get(each[0]) is not None for row in rows)]
    for column, title, scale in columns:
        if not column.endswith("_mean"):
            figure, axes = summary.new_axes(
                4.8, 4, xlabel="Isolated highlight density", ylabel=title, title=scale
            )
            for solver, own in by_solver.items():
                axes.scatter(
                    [row["highlight_density"] for row in own], [row[column] for row in own], label=solver
                )
            axes.legend()
            yield page.plot(figure, f"{title} against the density")
    yield page.table(
        ("Solver", "Metric", "Scale", "Pearson's correlation", "Spearman's"),
        (
            (solver, title, scale, *_correlations(own, column))
            for solver, own in by_solver.items() for column, title, scale in columns
        ),
    )  # fmt: skip
    yield from summary.every_metric(rows, ["solver"])
    yield from summary.strips(setting, rows, ["solver"])


STUDY = Study(
    "Isolated highlights against quality",
    "The density is the sum of the negative Laplacian's positive part, over the luminance scaled to a sum of "
    "1. Each scene is captured through the shuffle, with the fixed shutter.",
    _trials,
    _report,
)
