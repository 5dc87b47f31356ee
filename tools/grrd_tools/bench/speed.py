"""Time and memory. Whatever is compared is measured in turns, so that a busy neighbour slows both."""

import logging
import mmap
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import numpy as np

from grrd.model.calibration_file import save_calibration
from grrd.solve.cpu.team import Team, default_threads
from grrd.solve.fista import FistaSolver
from grrd.solve.noise import SampleModel
from grrd.solve.presets import LIVE
from grrd_tools.bench.parts import Bench, table
from grrd_tools.bench.rig import Rig, Shot
from grrd_tools.bench.watched_daemon import replaying

_SATURATION = 0.05
_MOST_SCENES = 4
_PAN_FRAMES = 7
_TURNS = 3

log = logging.getLogger(__name__)


def measure_speed(bench: Bench) -> str:
    rig = Rig("bundle", bench.side, bench.folder)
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
    head = f"{rig.head.sensor.size} to {rig.head.scene}, {rig.calibration.matrix.entries:,} entries"
    return f"{head}\n\n{table(heading, rows)}\n\n{_profile(rig, shots)}"


def measure_scaling(bench: Bench) -> str:
    rows, before = [], None
    for side in (bench.side // 4, bench.side // 2, bench.side, 2 * bench.side):
        log.info("Scene of %d", side)
        rig = Rig("bundle", side, bench.folder)
        shots = rig.pan(next(iter(bench.scenes.values())), _SATURATION, 3)
        with _stored(rig) as calibration, replaying(calibration, shots, rig.shutter) as daemon:
            seconds = median(daemon.run_frames(12)[0] for _ in range(_TURNS))
            entries, peak = rig.calibration.matrix.entries, daemon.peak_bytes
        growth = "" if before is None else f"{(peak - before[1]) / (entries - before[0]):.1f}"
        rows.append([side, f"{entries:,}", _ms(seconds), f"{1e9 * seconds / entries:.2f}", _gb(peak), growth])
        before = entries, peak
    return table(
        ("Side", "Entries", "`live` frame", "ns an entry", "Peak memory", "Bytes an added entry"), rows
    )


@contextmanager
def _stored(rig: Rig) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        save_calibration(rig.calibration, Path(folder, "head.h5"))
        yield Path(folder, "head.h5")


def _daemon_beside_published(rig: Rig, calibration: Path, shots: list[Shot]) -> list[str]:
    for shot in shots[:2]:
        rig.solve(
            rig.live, shot, follows=True
        )  # Leaves the kernels compiled, so that the daemon's start is warm.
    iterates = rig.published.iterates(shots[0].counts, rig.shutter)
    next(iterates)
    iterations, frames, pages = [], [], []
    with replaying(calibration, shots, rig.shutter) as daemon:
        for _ in range(_TURNS):
            iterations += [_seconds(lambda: next(iterates)) for _ in range(4)]
            seconds, faults = daemon.run_frames(2 * (_PAN_FRAMES - 1))
            frames.append(seconds)
            pages.append(faults)
        return [
            _ms(median(iterations)),
            _ms(median(frames)),
            f"{median(frames) / median(iterations):.2f}",
            _gb(daemon.peak_bytes),
            f"{median(pages) * mmap.PAGESIZE / 1e6:.1f} MB",
            f"{daemon.seconds_to_first_frame:.1f} s",
        ]


def _profile(rig: Rig, shots: list[Shot]) -> str:
    engine, team, model = rig.engine(), Team(default_threads()), SampleModel.of(rig.head.sensor)
    solver, tiles = FistaSolver(engine, rig.tiles, rig.head.sensor, LIVE), rig.tiles.tiles
    samples = np.ones(tiles.totals.shape, rig.head.sensor.dtype)
    streams = [
        array.reshape(-1).view(np.uint8) for array in (*tiles, samples) if array is not tiles.first_samples
    ]
    words = [stream[: len(stream) // 8 * 8].view(np.uint64) for stream in streams]

    def read(member: int) -> None:
        for array in words:
            np.array_split(array, team.size)[member].sum()

    work: dict[str, Callable[[], object]] = {
        "A frame from a cold start": lambda: rig.solve(solver, shots[0]),
        "A frame that follows": lambda: rig.solve(solver, shots[1], follows=True),
        "Glimpse": lambda: engine.glimpse(model.with_trust(LIVE.glimpse)),
        "Following the motion": lambda: engine.start_from_last(LIVE.carry),
        "One step, with its pass": lambda: engine.iterate(
            model.with_trust(LIVE.warm[-1].trust), LIVE.warm[-1]
        ),
        "One fused pass": lambda: engine.fused_pass(model),
        f"Reading that pass's {sum(map(len, streams)) / 1e6:.0f} MB": lambda: team.run(read),
    }
    times = np.median([[_seconds(job) for job in work.values()] for _ in range(15)], axis=0)
    rows = [[name, _ms(seconds)] for name, seconds in zip(work, times, strict=True)]
    ratios = [
        ["Cold / following", f"{times[0] / times[1]:.2f}"],
        ["Pass / reading", f"{times[-2] / times[-1]:.2f}"],
    ]
    return table(("Work", "Time"), rows + ratios)


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _ms(seconds: float) -> str:
    return f"{1e3 * seconds:.{0 if seconds >= 0.05 else 1}f} ms"


def _gb(size: int) -> str:
    return f"{size / 1e9:.2f} GB"
