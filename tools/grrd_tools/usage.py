"""What a process takes of the machine, as Linux tells it."""

import os
import re
from pathlib import Path


class Usage:
    def __init__(self, pid: int | str = "self") -> None:
        self._folder = Path(f"/proc/{pid}")

    @property
    def peak_bytes(self) -> int:
        return 1024 * self._status("VmHWM")

    @property
    def resident_bytes(self) -> int:
        return 1024 * self._status("VmRSS")

    @property
    def threads(self) -> int:
        return self._status("Threads")

    @property
    def descriptors(self) -> int:
        return len(list((self._folder / "fd").iterdir()))

    @property
    def page_faults(self) -> int:
        return self._stat(10)

    @property
    def processor_seconds(self) -> float:
        return (self._stat(14) + self._stat(15)) / os.sysconf("SC_CLK_TCK")

    def _stat(self, field: int) -> int:
        """Numbered as in proc(5)."""
        return int((self._folder / "stat").read_text().rpartition(")")[2].split()[field - 3])

    def _status(self, name: str) -> int:
        return int(re.findall(rf"{name}:\s*(\d+)", (self._folder / "status").read_text())[0])
