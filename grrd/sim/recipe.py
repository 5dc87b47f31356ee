"""Recipes: the few numbers from which a simulated head is built."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from grrd.errors import InputError
from grrd.files.text import Seconds, read_toml, validated
from grrd.model.sensor import Cfa
from grrd.model.shutter import PROTOTYPE_SHUTTER
from grrd.model.size import Size
from grrd.sim.spots import STRAIGHT, Bend

PROTOTYPE_FIRST_EXPOSURE = PROTOTYPE_SHUTTER.t0
PROTOTYPE_LAST_EXPOSURE = PROTOTYPE_SHUTTER.longest(3036)
LARGEST_SIDE = 1024

Share = Annotated[float, Field(ge=0, le=0.5)]


def _checked_scene(text: str) -> str:
    size = Size.parse(text)
    if min(size.shape) < 4 or max(size.shape) > LARGEST_SIDE:
        raise InputError(f"a simulated scene has 4 to {LARGEST_SIDE} points a side, not {size}")
    return str(size)


class Recipe(BaseModel):
    """docs/simulation.md explains each key."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings")

    optics: Literal["scrambled", "bonded", "permutation", "lens"]
    scene: Annotated[str, AfterValidator(_checked_scene)]
    seed: int = Field(default=0, ge=0)
    detail: int = Field(default=1, ge=1, le=4)
    oversampling: int = Field(default=1, ge=1, le=2)

    fibre_pitch: float = Field(default=3.1, ge=2, le=8)
    spot_sigma: float = Field(default=1.0, ge=0.3, le=2)
    spot_pedestal: Share = 0.0
    spot_spread: float = Field(default=0.0, ge=0, le=0.2)
    blur_sigma: float = Field(default=0.3, ge=0.2, le=1)
    spot_cutoff: float = Field(default=1e-3, ge=1e-4, le=0.5)
    blur_cutoff: float = Field(default=3.9e-3, ge=1e-4, le=0.5)
    strand_columns: int = Field(default=1, ge=1, le=16)
    strand_rows: int = Field(default=1, ge=1, le=16)
    broken_fibres: Share = 0.0
    gain_spread: Share = 0.0
    crosstalk: Share = 0.0
    stray_light: Share = 0.0
    invalid_sites: Share = 0.0
    halo: Share = 0.0
    calibration_error: float = Field(default=0.0, ge=0, le=0.2)
    calibration_floor: float = Field(default=0.0, ge=0, le=0.05)

    gain_change: Share = 0.0
    speckle: Share = 0.0
    widening: float = Field(default=1.0, ge=0.5, le=2)
    warp: float = Field(default=0.0, ge=0, le=5)

    cfa: Cfa = Cfa.RGGB
    bits: int = 8
    black_level: float = 0.0
    white_level: int | None = None
    knee: Share = 0.0
    read_noise: float = 0.3
    electrons_per_count: float = 40.0
    first_exposure: Seconds = PROTOTYPE_FIRST_EXPOSURE
    last_exposure: Seconds = PROTOTYPE_LAST_EXPOSURE

    @model_validator(mode="after")
    def _is_consistent(self) -> "Recipe":
        if self.oversampling > 1 and self.optics != "scrambled":
            raise InputError("oversampling needs scrambled optics: the others have one fibre for each point")
        if self.bend != STRAIGHT and self.optics not in ("scrambled", "bonded"):
            raise InputError("gain_change, speckle, widening and warp need a scrambled or bonded bundle")
        if not 0 < self.first_exposure <= self.last_exposure:
            raise InputError("first_exposure must be above 0 and no longer than last_exposure")
        return self

    def as_json(self) -> Any:
        return json.loads(self.model_dump_json())

    @property
    def scene_size(self) -> Size:
        return Size.parse(self.scene)

    @property
    def view_size(self) -> Size:
        """The scene's pixels, which are finer than its points."""
        return Size(self.detail * self.scene_size.width, self.detail * self.scene_size.height)

    @property
    def bend(self) -> Bend:
        return Bend(self.gain_change, self.speckle, self.widening, self.warp)


def shipped_recipes() -> dict[str, Path]:
    here = Path(__file__).parent
    in_wheel, in_checkout = here / "recipes", here.parents[1] / "calibrations"
    folder = in_wheel if in_wheel.is_dir() else in_checkout
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_recipe(name_or_path: str, **changes: Any) -> Recipe:
    """A shipped recipe by its name, or any by its path, with some keys changed."""
    shipped = shipped_recipes()
    path = shipped.get(name_or_path, Path(name_or_path))
    if not path.is_file():
        raise InputError(f"{name_or_path}: no such recipe; give a TOML file or one of {', '.join(shipped)}")
    return validated(Recipe, read_toml(path) | changes, name_or_path)
