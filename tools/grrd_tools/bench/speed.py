"""Time and memory. Whatever is compared is measured in turns, so that a busy neighbour slows both."""

import logging
import mmap
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from grrd.model.calibration_file import save_calibration
from grrd.model.choices import Backend, Preset
from grrd.solve.select import open_solver
from grrd.solve.trial import trial_calibration
from grrd_tools.bench.parts import Bench, milliseconds, seconds_of, table
from grrd_tools.bench.profile import measure_profile
from grrd_tools.bench.rig import Rig, Shot
from grrd_tools.bench.watched_daemon import replaying

_SATURATION = 0.05
_MOST_SCENES = 4
_PAN_FRAMES = 7
_TURNS = 3

log = logging.getLogger(__name__)


def measure_speed(bench: Bench) -> str:
    rig = Rig("field", bench.side, bench.folder, bench.backend)
    rows = []
    with _stored(rig) as calibration:
        for name in list(bench.scenes)[:: -(-len(bench.scenes) // _MOST_SCENES)]:
            log.info("Panning over %s", name)
            shots = rig.pan(bench.scenes[name], _SATURATION, _PAN_FRAMES)
            rows.append([name, *_daemon_beside_published(rig, calibration, shots)])
    heading = (
        "Scene",
        "Published iteration",
        "`live` frame",
        "Ratio",
        "Peak memory",
        "New pages a frame",
        "First frame",
    )
    profile = "" if rig.backend is Backend.CUDA else f"\n\n{measure_profile(rig, shots)}"
    head = f"{rig.head.sensor.size} to {rig.head.scene}, {rig.calibration.matrix.entries:,} entries"
    return f"{head}\n\n{table(heading, rows)}{profile}"


def measure_scaling(bench: Bench) -> str:
    rows, before = [], None
    for side in (bench.side // 4, bench.side // 2, bench.side, 2 * bench.side):
        log.info("Scene of %d", side)
        rig = Rig("field", side, bench.folder, bench.backend)
        # A still scene takes the same number of steps at every size.
        view = rig.shoot(next(iter(bench.scenes.values())), _SATURATION).view
        shots = [rig.expose(view, seed) for seed in range(3)]
        with _stored(rig) as calibration, replaying(calibration, rig, shots) as daemon:
            seconds = median(daemon.run_frames(12)[0] for _ in range(_TURNS))
            entries, peak = rig.calibration.matrix.entries, daemon.usage.peak_bytes
        growth = "" if before is None else f"{(peak - before[1]) / (entries - before[0]):.1f}"
        rows.append(
            [side, f"{entries:,}", milliseconds(seconds), f"{1e9 * seconds / entries:.2f}", _gb(peak), growth]
        )
        before = entries, peak
    return table(
        ("Side", "Entries", "`live` frame", "ns an entry", "Peak memory", "Bytes an added entry"), rows
    )


@contextmanager
def _stored(rig: Rig) -> Iterator[Path]:
    open_solver(
        trial_calibration(rig.head.sensor), Preset.LIVE, rig.backend
    )  # Makes the daemon's start warm.
    with tempfile.TemporaryDirectory() as folder:
        save_calibration(rig.calibration, Path(folder, "head.h5"))
        yield Path(folder, "head.h5")


def _daemon_beside_published(rig: Rig, calibration: Path, shots: list[Shot]) -> list[str]:
    iterates = rig.published.iterates(shots[0].counts, rig.shutter)
    next(iterates)
    iterations, frames, pages = [], [], []
    with replaying(calibration, rig, shots) as daemon:
        for _ in range(_TURNS):
            iterations += [seconds_of(lambda: next(iterates)) for _ in range(4)]
            seconds, faults = daemon.run_frames(2 * (_PAN_FRAMES - 1))
            frames.append(seconds)
            pages.append(faults)
        return [
            milliseconds(median(iterations)),
            milliseconds(median(frames)),
            f"{median(frames) / median(iterations):.2f}",
            _gb(daemon.usage.peak_bytes),
            f"{median(pages) * mmap.PAGESIZE / 1e6:.1f} MB",
            f"{daemon.seconds_to_first_frame:.1f} s",
        ]


def _gb(size: int) -> str:
    return f"{size / 1e9:.2f} GB"
