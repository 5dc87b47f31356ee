"""Whether more passes, a moving glint or a still scene bring out faults that a mean score would hide."""

import numpy as np

from grrd.arrays import Picture
from grrd.solve.presets import best_plan
from grrd_tools.bench.parts import Bench, table
from grrd_tools.bench.rig import Rig, Shot
from grrd_tools.quality import perceived

PASSES = (5, 10, 20, 40, 80, 160)


def measure_steadiness(bench: Bench) -> str:
    rig = Rig("bundle", bench.small_side, bench.folder, bench.backend)
    shots = [rig.shoot(picture, share) for picture in bench.scenes.values() for share in (0.01, 0.1)]
    figures = {
        f"Loss from more passes, over {PASSES}": (
            [loss_from_more_passes(rig, shot) for shot in shots],
            " dB",
        ),
        "Flicker of a still scene: `live` / `best`": ([flicker(rig, shot) for shot in shots], ""),
        "Share of a glint left in the next frame": ([100 * glint_trail(rig, shot) for shot in shots], "%"),
    }
    rows = [
        [name, f"{np.mean(all_):.2g}{unit}", f"{max(all_):.2g}{unit}"]
        for name, (all_, unit) in figures.items()
    ]
    return table((f"Over {len(shots)} frames", "Mean", "Worst"), rows)


def loss_from_more_passes(rig: Rig, shot: Shot) -> float:
    scores = np.array([rig.score(rig.solver(best_plan(passes)), shot) for passes in PASSES])
    return float((np.maximum.accumulate(scores) - scores).max())


def flicker(rig: Rig, shot: Shot) -> float:
    """The change between frames in a stream, over the change that their noise makes to `best`."""
    shots = [rig.expose(shot.truth, seed) for seed in range(8)]
    stream = [rig.solve(rig.live, each, follows=index > 0) for index, each in enumerate(shots)]
    alone = [rig.solve(rig.best, each) for each in shots[-2:]]

    def change(pictures: list[Picture]) -> float:
        return float(np.std(np.diff([perceived(picture, shot.truth) for picture in pictures], axis=0)))

    return change(stream[-3:]) / change(alone)


def glint_trail(rig: Rig, shot: Shot) -> float:
    """A glint of 3x3 points and 100 times the scene's mean hops across it: what stays where it just was."""
    glint, row = 100 * shot.truth.mean(), len(shot.truth) // 2
    places = [np.s_[row : row + 3, column : column + 3] for column in range(1, min(row + 4, 30), 5)]
    for index, place in enumerate(places):
        scene = shot.truth.copy()
        scene[place] += glint
        picture = rig.solve(rig.live, rig.expose(scene, index), follows=index > 0)
    return float(abs((picture - shot.truth)[places[-2]].mean()) / glint)
