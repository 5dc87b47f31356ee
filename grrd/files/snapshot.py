"""A daemon's snapshot, as a file."""

from pathlib import Path
from typing import Any

from grrd.arrays import Picture
from grrd.atomic import check_writable
from grrd.errors import InputError
from grrd.files.pictures import exr_attributes, write_exr, write_tone_mapped

_OF_THE_MESSAGE = "ok", "data", "shape", "dtype", "scale"


def check_snapshot_destination(path: Path) -> None:
    if path.suffix.lower() not in (".exr", ".png"):
        raise InputError(f"{path}: a snapshot is saved as .exr, or tone-mapped as .png")
    check_writable(path)


def snapshot_facts(reply: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in reply.items() if key not in _OF_THE_MESSAGE}


def save_snapshot(path: Path, picture: Picture, reply: dict[str, Any]) -> None:
    attributes = exr_attributes(snapshot_facts(reply))
    (write_exr if path.suffix.lower() == ".exr" else write_tone_mapped)(path, picture, attributes)
