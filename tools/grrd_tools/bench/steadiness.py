"""Whether more passes, a moving glint or a still scene bring out faults that a mean score would hide."""

import numpy as np

from grrd.arrays import Picture
from grrd.model.quality import perceived
from grrd.solve.presets import BEST_PASSES, best_plan
from grrd_tools.bench.parts import Bench, table
from grrd_tools.bench.rig import Rig, Shot

PASSES = (5, 10, 20, 40, 80, 160)


def measure_steadiness(bench: Bench) -> str:
    rig = Rig("field", bench.small_side, bench.folder, bench.backend)
    shots = [rig.shoot(picture, share) for picture in bench.scenes.values() for share in (0.01, 0.1)]
    losses = np.array([losses_from_more_passes(rig, shot) for shot in shots])
    figures = {
        f"dB lost by more passes, up to `best`'s {BEST_PASSES}": losses[
            :, : PASSES.index(BEST_PASSES) + 1
        ].max(axis=1),
        f"dB lost by more passes, up to {PASSES[-1]}": losses.max(axis=1),
        "dB by which cold `live` beats `best`": [
            max(rig.score(rig.live, s) - rig.score(rig.best, s), 0) for s in shots
        ],
        "dB lost in the frame after a cut": [
            loss_after_cut(rig, shots[i - 2], s) for i, s in enumerate(shots)
        ],
        "Flicker of a still scene, `live` / `best`": [flicker(rig, shot) for shot in shots],
        "Percent of a glint left in the next frame": [100 * glint_trail(rig, shot) for shot in shots],
    }
    rows = [[name, f"{np.mean(values):.2f}", f"{max(values):.2f}"] for name, values in figures.items()]
    return table((f"Over {len(shots)} frames", "Mean", "Worst"), rows)


def losses_from_more_passes(rig: Rig, shot: Shot) -> list[float]:
    """For each of `PASSES`, the dB below the best score that fewer passes gave."""
    scores = [rig.score(rig.solver(best_plan(passes)), shot) for passes in PASSES]
    return [max(scores[: index + 1]) - score for index, score in enumerate(scores)]


def loss_after_cut(rig: Rig, before: Shot, after: Shot) -> float:
    cold = rig.score(rig.live, after)
    rig.solve(rig.live, before)
    return max(cold - rig.score(rig.live, after, follows=True), 0)


def flicker(rig: Rig, shot: Shot) -> float:
    """The change between frames in a stream, over the change that their noise makes to `best`."""
    shots = [rig.expose(shot.view, seed) for seed in range(8)]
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
        scene[place] += glint  # On the grid, so that no detail is taken for a trail.
        picture = rig.solve(rig.live, rig.expose(scene, index), follows=index > 0)
    return float(abs((picture - shot.truth)[places[-2]].mean()) / glint)
