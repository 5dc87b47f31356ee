"""Which patterns a calibration shows. The last repeats the first, to tell whether anything moved."""

import json
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BaseModel

from grrd.arrays import Array
from grrd.atomic import atomic_output
from grrd.errors import InputError
from grrd.files.text import read_json, validated
from grrd.model.calibration import MAX_POINTS
from grrd.model.size import Size
from grrd_tools.calibrate.groups import dots_of_patterns, group_numbers

PLAN_VERSION = 1
"""The patterns of a version never change, since people keep their photographs of them."""

_SPARE_BITS = 6
_LEAST_BITS = 18


class Method(str, Enum):
    MULTIPLEX = "multiplex"
    SCAN = "scan"
    BINARY = "binary"


@dataclass(frozen=True)
class Plan:
    method: Method
    scene: Size

    def __post_init__(self) -> None:
        if min(self.scene.shape) < 4 or self.scene.area > MAX_POINTS:
            raise InputError(
                f"a scene has at least 4 points a side and at most {MAX_POINTS} in all, not {self.scene}"
            )

    @property
    def count(self) -> int:
        """With the repeat."""
        if self.method is Method.MULTIPLEX:
            return len(self._multiplexed) + 1
        return (self.scene.area if self.method is Method.SCAN else 2 * len(self.bits)) + 1

    def dots(self, index: int) -> Array:
        """The points that are lit."""
        index %= self.count - 1
        if self.method is Method.MULTIPLEX:
            return self._multiplexed[index]
        if self.method is Method.BINARY:
            return np.flatnonzero(self.bits[index // 2] != index % 2)
        # From the middle on, so that the repeated dot is one that fibres see.
        middle = self.scene.height // 2 * self.scene.width + self.scene.width // 2
        return np.array([(middle + index) % self.scene.area])

    def image(self, index: int) -> Array:
        image = np.zeros(self.scene.shape, np.uint8)
        image.ravel()[self.dots(index)] = 255
        return image

    @cached_property
    def groups(self) -> Array:
        return group_numbers(self.scene)

    @cached_property
    def bits(self) -> Array:
        """(bits, points), each shown plain and inverted.

        Every point has its own word, and each bit lights half of the scene. The spare bits give the
        equations that separate a site's own fibre from its neighbours' spill.
        """
        points = np.arange(self.scene.area, dtype=np.uint64)
        width = (self.scene.area - 1).bit_length()
        name = points * np.uint64(int(0.6180339887 * 2**width) | 1) % np.uint64(2**width)
        bits = [name >> np.uint64(bit) & np.uint64(1) for bit in range(width)]
        for spare in range(max(width + _SPARE_BITS, _LEAST_BITS) - width):
            hashed = (points + np.uint64(spare + 1)) * np.uint64(0x9E3779B97F4A7C15)
            hashed = (hashed ^ hashed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9 + 2 * spare)
            bits.append(np.argsort(np.argsort(hashed, kind="stable")) >= len(points) // 2)
        return np.array(bits, np.uint8)

    @cached_property
    def _multiplexed(self) -> list[Array]:
        return dots_of_patterns(self.groups)

    def facts(self) -> dict[str, object]:
        return {
            "version": PLAN_VERSION,
            "method": self.method.value,
            "scene": str(self.scene),
            "patterns": self.count,
        }


class _StoredPlan(BaseModel):
    version: int
    method: Method
    scene: Annotated[str, AfterValidator(lambda text: str(Size.parse(text)))]
    patterns: int


def save_plan(plan: Plan, folder: Path) -> None:
    with atomic_output(folder / "plan.json") as partial:
        partial.write_text(json.dumps(plan.facts(), indent=1) + "\n")


def load_plan(folder: Path) -> Plan:
    path = folder / "plan.json"
    stored = validated(_StoredPlan, read_json(path), path)
    if stored.version != PLAN_VERSION:
        raise InputError(
            f"{path}: the plan has version {stored.version}, and this grrd knows {PLAN_VERSION}; upgrade it"
        )
    plan = Plan(stored.method, Size.parse(stored.scene))
    if plan.count != stored.patterns:
        raise InputError(
            f"{path}: it lists {stored.patterns} patterns, but its scene and method give {plan.count}"
        )
    return plan
