"""A raw frame together with the facts of its exposure."""

from dataclasses import dataclass, field

from grrd.arrays import Counts
from grrd.model.shutter import Shutter


@dataclass(frozen=True, eq=False)
class RawFrame:
    counts: Counts
    shutter: Shutter
    source: str
    """The camera's serial, or the replayed file's name."""
    time_ns: int = field(default=0)
    """Start of the exposure, in Unix time."""
