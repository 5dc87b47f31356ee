"""What the daemon learns, and keeps for its next start."""

import json
import logging
import os
from dataclasses import asdict
from pathlib import Path
from typing import Literal

from grrd.atomic import atomic_output
from grrd.errors import GrrdError, reason
from grrd.files.sidecars import WrittenDrift
from grrd.files.text import read_json, validated
from grrd.model.drift import NO_DRIFT, Drift

log = logging.getLogger(__name__)


def state_folder() -> Path:
    if folders := os.environ.get("STATE_DIRECTORY"):
        return Path(folders.partition(":")[0])
    named = Path(os.environ.get("XDG_STATE_HOME", ""))
    # Unlike `Path.home`, this does not fail for a user who has none.
    return (named if named.is_absolute() else Path(os.path.expanduser("~/.local/state"))) / "grrd"  # noqa: PTH111


class _StoredDrift(WrittenDrift):
    v: Literal[1]


class DriftStore:
    """A failure costs only the time to find the drift again, so it is a warning.

    Each kind of camera has its own, so that a replay or a simulation leaves the real head's alone.
    """

    def __init__(self, calibration_id: str, camera_kind: str) -> None:
        name = "".join(char for char in calibration_id if char.isalnum())
        self._path = state_folder() / f"drift-{name}-{camera_kind}.json"

    def load(self) -> Drift:
        try:
            if not self._path.exists():
                return NO_DRIFT
            return validated(_StoredDrift, read_json(self._path), self._path).drift
        except (GrrdError, OSError) as error:
            log.warning("The stored drift is passed over: %s", error)
            return NO_DRIFT

    def save(self, drift: Drift) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_output(self._path) as partial:
                partial.write_text(json.dumps({"v": 1} | asdict(drift)) + "\n")
        except (GrrdError, OSError) as error:
            log.warning("The drift cannot be kept in %s: %s", self._path.parent, reason(error))
