"""Whether isolated highlights make a scene hard."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import ndimage, stats

from grrd.arrays import Picture
from grrd.model.tone import luminance
from grrd_tools import page
from grrd_tools.study import summary
from grrd_tools.study.cameras import SOLVERS, camera_of
from grrd_tools.study.judge import photographed, solved_rows
from grrd_tools.study.metrics import SCALES, TITLES
from grrd_tools.study.study import Row, Scene, Setting, Study, Trial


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
    metrics = [metric for metric in ("psnr", "jod") if all(row.get(metric) is not None for row in rows)]
    for metric, (suffix, scale) in itertools.product(metrics, [*SCALES.items()][:2]):
        figure, axes = summary.new_axes(
            4.8, 4, xlabel="Isolated highlight density", ylabel=f"{TITLES[metric]}", title=scale
        )
        for solver, own in by_solver.items():
            axes.scatter(
                [row["highlight_density"] for row in own], [row[metric + suffix] for row in own], label=solver
            )
        axes.legend()
        yield page.plot(figure, f"{TITLES[metric]} against the density")
    yield page.table(
        ("Solver", "Metric", "Scale", "Pearson's correlation", "Spearman's"),
        (
            (solver, TITLES[metric], scale, *_correlations(own, metric + suffix))
            for solver, own in by_solver.items() for metric in metrics for suffix, scale in SCALES.items()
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
