"""What each fault costs with and without its correction, and what the health check makes of it."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from grrd.adapt.align import aligned
from grrd.adapt.imager import Imager, Method
from grrd.arrays import Picture
from grrd.model.choices import Preset
from grrd.sim.faults import Faults
from grrd.sim.faulty import FaultyHead
from grrd.sim.scenes import PannedPicture
from grrd.solve.fista import FistaSolver
from grrd.solve.presets import plan_for
from grrd_tools.bench.parts import Bench, table
from grrd_tools.bench.rig import Rig, Shot
from grrd_tools.quality import pu21_psnr

SATURATION = 0.07
_CORRECTED = (
    "", "drift=0.25,0", "drift=1.6,-1.2", "rotation=1", "scale=1", "stray=0.03", "glare=0.03", "black=3",
    "flicker=0.5", "duty=0.3 hertz=1000", "hot=0.001",
)  # fmt: skip
_SOUND = "", "motion=1", "motion=8", "lamp=0.02", "lamp=5", "glare=0.03 hot=0.001"
_UNSOUND = "drift=0.1,0", "drift=2,1", "bundle=other", "ramp=reversed", "ramp=flat", "ramp=flat lamp=200"
_FRAMES = 10


def measure_faults(bench: Bench) -> str:
    rig = Rig("bundle", bench.small_side, bench.folder, bench.backend)
    shots = [rig.shoot(picture, SATURATION) for picture in bench.scenes.values()]
    imagers = [rig.imager(preset) for preset in (Preset.LIVE, Preset.BEST)]
    plain, rows = [_trusting(rig, preset) for preset in (Preset.LIVE, Preset.BEST)], []
    sound = np.array([[rig.score(solver, shot) for shot in shots] for solver in plain])
    for faults in _CORRECTED:
        head = FaultyHead(rig.head, Faults.parse(faults))
        spoiled = [rig.spoil(head, shot) for shot in shots]
        without = sound - [[rig.score(solver, shot) for shot in spoiled] for solver in plain]
        corrected = sound - np.transpose([_corrected_scores(rig, imagers, shot) for shot in spoiled])
        cells = [
            (f"{lost.mean():.2f}", f"{left.mean():.2f} ({np.median(left):.2f}, {left.max():.1f})")
            for lost, left in zip(without, corrected, strict=True)
        ]
        rows.append([f"`{faults}`" if faults else "None", *cells[0], *cells[1]])
    return table(("Fault", "`live` without", "With (median, worst)", "`best` without", "With"), rows)


def _trusting(rig: Rig, preset: Preset) -> FistaSolver:
    """A solver that does not check the samples against each other."""
    return rig.solver(plan_for(preset), replace(rig.tiles, is_redundant=False))


def _corrected_scores(rig: Rig, imagers: list[Imager], shot: Shot) -> list[float]:
    scout = aligned(rig.calibration, imagers[0], shot.counts, rig.shutter)
    if scout.drift:
        imagers = [scout, Imager(rig.calibration, Method(Preset.BEST, rig.backend), scout.drift, scout.tiles)]
    return [pu21_psnr(rig.develop(imager, shot)[0], shot.truth) for imager in imagers]


def measure_alarms(bench: Bench) -> str:
    rig = Rig("bundle", bench.small_side, bench.folder, bench.backend)
    imager, rows = rig.imager(Preset.LIVE), []
    scenes = [PannedPicture(picture, rig.head.scene) for picture in bench.scenes.values()]
    gains = [np.float32(rig.head.gain_for(scene.view(0), rig.shutter, SATURATION)) for scene in scenes]
    for faults in _SOUND + _UNSOUND:
        head, verdicts = FaultyHead(rig.head, Faults.parse(faults)), Counter[str]()
        for scene, gain in zip(scenes, gains, strict=True):
            for frame in range(_FRAMES):
                view = partial(_lit_view, scene, gain, frame * max(head.faults.motion, 1))
                shot = Shot(view(0), head.expose(view, rig.shutter, np.random.default_rng(frame)))
                found = rig.develop(imager, shot, follows=True)[1]
                verdicts[found.fault.value if found.fault else "flicker" if found.flicker else "sound"] += 1
        rows.append(
            [
                f"`{faults}`" if faults else "None",
                ", ".join(f"{n} {name}" for name, n in verdicts.most_common()),
            ]
        )
    return table(("Fault", f"Verdicts on {_FRAMES * len(scenes)} frames"), rows)


def _lit_view(scene: PannedPicture, gain: np.float32, frame: float, frames_on: float) -> Picture:
    return scene.view(frame + frames_on) * gain
