"""Picture quality beside the published solver: from a cold start, and in a moving stream."""

import logging

import numpy as np

from grrd.solve.fista import Effort
from grrd_tools.bench.parts import Bench, table
from grrd_tools.bench.rig import Rig

_PAN_FRAMES = 8
_SCORED_FRAMES = 2
_SCENES_WITH_PUBLISHED = 2

log = logging.getLogger(__name__)


def measure_quality(bench: Bench) -> str:
    """The presets were tuned on the first, third, fifth... scene of the project's test set."""
    rows = []
    heads = ("bundle", bench.small_side), ("bundle", bench.side), ("permutation", round(0.64 * bench.side))
    for recipe, side in heads:
        rig = Rig(recipe, side, bench.folder, bench.backend)
        for saturation in (0.01, 0.1):
            scores = []
            for seed, (name, picture) in enumerate(bench.scenes.items()):
                shot = rig.shoot(picture, saturation, seed)
                scores.append(
                    [rig.published_score(shot), rig.score(rig.live, shot), rig.score(rig.best, shot)]
                )
                log.info("%s at %g, %s: %.1f, %.1f and %.1f dB", rig.name, saturation, name, *scores[-1])
            published, *presets = np.array(scores).T
            for preset, values in zip(("`live`", "`best`"), presets, strict=True):
                gains = values - published
                halves = [f"{half.mean():+.1f}" if len(half) else "" for half in (gains[::2], gains[1::2])]
                means = f"{published.mean():.1f}", f"{values.mean():.1f}", f"{gains.mean():+.1f}"
                rows.append([rig.name, f"{saturation:.0%}", preset, *means, *halves, f"{gains.min():+.1f}"])
    heading = (
        "Head",
        "Saturation",
        "Preset",
        "Published",
        "grrd",
        "Gain",
        "Odd scenes",
        "Even scenes",
        "Least gain",
    )
    return f"Mean PU21-PSNR in dB over {len(bench.scenes)} scenes.\n\n{table(heading, rows)}"


def measure_stream(bench: Bench) -> str:
    rig = Rig("bundle", bench.side, bench.folder, bench.backend)
    rows, gaps = [], []
    for index, (name, picture) in enumerate(bench.scenes.items()):
        log.info("Panning over %s", name)
        shots, stream, slow = rig.pan(picture, 0.05, _PAN_FRAMES), [], 0
        for frame, shot in enumerate(shots):
            stream.append(rig.score(rig.live, shot, follows=frame > 0))
            slow += rig.live.effort in (Effort.SETTLED, Effort.RESTARTED)
        live = np.mean(stream[-_SCORED_FRAMES:])
        best = np.mean([rig.score(rig.best, shot) for shot in shots[-_SCORED_FRAMES:]])
        published = f"{rig.published_score(shots[-1]):.1f}" if index < _SCENES_WITH_PUBLISHED else ""
        gaps.append(best - live)
        rows.append([name, f"{live:.1f}", f"{best:.1f}", f"{gaps[-1]:.1f}", published, slow])
    summary = (
        f"`live` is below `best` by {np.mean(gaps):.1f} dB on average, and by {max(gaps):.1f} dB at most."
    )
    heading = "Scene", "`live`", "`best`", "Gap", "Published", "Frames with extra steps"
    return f"{table(heading, rows)}\n\n{summary}"
