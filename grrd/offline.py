"""Reconstruction of raw frames in files."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from grrd.atomic import check_writable
from grrd.errors import InputError, reason
from grrd.files.pictures import write_exr, write_srgb, write_tone_mapped
from grrd.files.raw import read_counts, read_shutter
from grrd.model.calibration import Calibration
from grrd.model.choices import Backend, Preset
from grrd.solve.select import open_solver
from grrd.solve.solver import Solver, new_picture
from grrd.solve.unshuffle import unshuffle


def destinations(raws: list[Path], output: str) -> list[Path]:
    """The EXR file for each raw frame. A folder for them is made if need be."""
    target = Path(output)
    is_folder = output.endswith("/") or target.is_dir()
    if not is_folder and target.suffix.lower() == ".exr":
        if len(raws) > 1:
            raise InputError(f"{target}: {len(raws)} frames need a folder to go to, not one file")
        check_writable(target)
        pictures = [target]
    elif not is_folder and (target.exists() or (len(raws) == 1 and target.suffix[1:].isalpha())):
        raise InputError(f"{target}: the output is an .exr file or a folder; for a PNG, add --png")
    else:
        pictures = [target / f"{raw.stem}.exr" for raw in raws]

    inputs, sources = {raw.resolve() for raw in raws}, dict[Path, Path]()
    for raw, picture in zip(raws, pictures, strict=True):
        if picture.resolve() in inputs:
            raise InputError(f"{picture}: is one of the raw frames, and would be overwritten")
        if sources.setdefault(picture, raw) != raw:
            raise InputError(f"{sources[picture]} and {raw} would both be written to {picture}")
    try:
        pictures[0].parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{target}: the folder cannot be made: {reason(error)}") from error
    return pictures


@dataclass(frozen=True, eq=False)
class Reconstructor:
    calibration: Calibration
    preset: Preset
    backend: Backend
    smoothing: float
    t0: float | None
    line_time: float | None
    tone_mapped: bool
    unshuffled: bool

    @cached_property
    def _solver(self) -> Solver:
        """Built at the first good frame, so that a bad one is refused without the wait."""
        return open_solver(self.calibration, self.preset, self.backend, self.smoothing)

    def reconstruct(self, raw: Path, exr: Path) -> float:
        """Write the pictures of one frame, and give the share of its samples that saturated."""
        counts = read_counts(raw, self.calibration.sensor)
        shutter = read_shutter(raw, self.t0, self.line_time)
        picture = new_picture(self.calibration.scene)
        saturated = self._solver.solve(counts, shutter, picture)
        facts = {
            "calibration": self.calibration.id,
            "preset": self.preset.value,
            "smoothing": self.smoothing,
            "t0": shutter.t0,
            "line_time": shutter.line_time,
            "saturated": saturated,
        }
        write_exr(exr, picture, {f"grrd:{name}": value for name, value in facts.items()})
        if self.tone_mapped:
            write_tone_mapped(exr.with_suffix(".tonemapped.png"), picture)
        if self.unshuffled:
            write_srgb(exr.with_suffix(".unshuffled.png"), unshuffle(self.calibration, counts))
        return saturated
