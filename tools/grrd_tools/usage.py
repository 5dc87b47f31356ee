"""What a process takes of the machine, as Linux tells it."""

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
        return int((self._folder / "stat").read_text().rpartition(")")[2].split()[7])

    def _status(self, name: str) -> int:
        return int(re.findall(rf"{name}:\s*(\d+)", (self._folder / "status").read_text())[0])
