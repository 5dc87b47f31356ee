"""How long a running daemon takes to undo a knock, and what that, the watch for it and a reload cost."""

import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from grrd.model.calibration_file import save_calibration
from grrd.model.choices import Preset
from grrd.model.quality import pu21_psnr
from grrd.sim.faults import Faults
from grrd.sim.faulty import FaultyHead
from grrd_tools.bench.faults import SATURATION
from grrd_tools.bench.parts import Bench, seconds_of, table
from grrd_tools.bench.rig import Rig, Shot
from grrd_tools.bench.watched_daemon import replaying, to_and_fro

_KNOCKS = "drift=1.6,-1.2", "drift=0.3,0 rotation=1"
_RECOVERED = {"field": 1.0, "bundle": 3.0}
"""In dB below the picture before the knock."""
_PATIENCE = 60.0
_FRAMES = 6


def measure_recovery(bench: Bench) -> str:
    rows, reloads = [], []
    for recipe, margin in _RECOVERED.items():
        rig = Rig(recipe, bench.side, bench.folder, bench.backend)
        shots = rig.pan(next(iter(bench.scenes.values())), SATURATION, _FRAMES)
        cost = _cost_of_watching(rig, shots)
        enough = [rig.score(rig.live, shot, follows=index > 0) - margin for index, shot in enumerate(shots)]
        with tempfile.TemporaryDirectory() as folder:
            save_calibration(rig.calibration, path := Path(folder, "head.h5"))
            for knock in _KNOCKS:
                head = FaultyHead(rig.head, Faults.parse(knock))
                spoiled = [rig.spoil(head, shot, seed) for seed, shot in enumerate(shots)]
                rows.append(
                    [
                        f"`{recipe}`, {margin:g} dB",
                        f"`{knock}`",
                        *_recovery(path, rig, spoiled, enough),
                        f"{cost:.1%}",
                    ]
                )
            reloads.append(f"{_peak_of_reload(path, rig, shots) / 1e9:.2f} GB on `{recipe}`")
    heading = "Seconds to recover", "Longest gap, s", "Peak memory, GB", "Cost of watching"
    knocks = table(("Head, and margin", "Knock", *heading), rows)
    return f"{knocks}\n\nA reload of another calibration peaks at {' and '.join(reloads)}."


def _peak_of_reload(calibration: Path, rig: Rig, shots: list[Shot]) -> int:
    with replaying(calibration, rig, to_and_fro(shots), fps=None) as daemon:
        daemon.run_frames(_FRAMES)
        # Under another name, nothing of the running one is used again.
        save_calibration(replace(rig.calibration, id="another"), calibration)
        daemon.reload()
        return daemon.usage.peak_bytes


def _cost_of_watching(rig: Rig, shots: list[Shot]) -> float:
    """The added time for a frame of a sound head, with the two ways taking turns."""
    imager, ratios = rig.imager(Preset.LIVE), []
    for shot in 3 * (shots + shots[-2:0:-1]):
        watched = seconds_of(partial(rig.reconstruct, imager, shot, follows=True))
        ratios.append(watched / seconds_of(partial(rig.solve, rig.live, shot, follows=True)))
    return float(np.median(ratios)) - 1


def _recovery(calibration: Path, rig: Rig, shots: list[Shot], enough: list[float]) -> tuple[str, str, str]:
    """From the first frame on, at the sensor's rate."""
    order = [*range(len(shots)), *range(len(shots) - 2, 0, -1)]
    with replaying(calibration, rig, to_and_fro(shots), fps=None) as daemon:
        arrivals = [time.perf_counter()]
        for number, picture, _ in daemon.pictures():
            arrivals.append(time.perf_counter())
            elapsed, index = arrivals[-1] - arrivals[0], order[number]
            if elapsed > _PATIENCE or pu21_psnr(picture, shots[index].truth) > enough[index]:
                break
        seconds = "never" if elapsed > _PATIENCE else f"{elapsed:.1f}"
        return seconds, f"{np.diff(arrivals).max():.2f}", f"{daemon.usage.peak_bytes / 1e9:.2f}"
