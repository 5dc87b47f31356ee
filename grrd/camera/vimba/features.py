"""A camera's features, where every write is read back."""

import math
from collections.abc import Iterator
from typing import Any

from grrd.camera.vimba.setup import Refused

Value = str | float | bool


class Features:
    def __init__(self, camera: Any) -> None:
        self._by_name = {feature.get_name(): feature for feature in camera.get_all_features()}

    def __contains__(self, name: str) -> bool:
        return name in self._by_name and bool(self._by_name[name].is_readable())

    def __getitem__(self, name: str) -> Any:
        if name not in self._by_name:
            raise Refused(f"it has no feature {name}")
        return self._by_name[name]

    def get(self, name: str) -> Any:
        value = self[name].get()
        return value if isinstance(value, int | float) else str(value)

    def choices(self, name: str) -> list[str]:
        return [str(entry) for entry in self[name].get_available_entries()] if name in self else []

    def set(self, name: str, value: Value) -> None:
        """A feature that has the value already is left alone, as it may well be locked."""
        if _same(self.get(name), value):
            return
        if isinstance(value, str) and value not in self.choices(name):
            raise Refused(f"its {name} cannot be {value}, only {', '.join(self.choices(name))}")
        if not isinstance(value, str | bool):
            lowest, highest = self[name].get_range()
            if not lowest <= value <= highest:
                raise Refused(f"its {name} cannot be {value:g}, only {lowest:g} to {highest:g}")
        if not self[name].is_writeable():
            raise Refused(f"its {name} is locked at {self.get(name)}, and must be {value}")
        self[name].set(value)
        if not _same(self.get(name), value):
            raise Refused(f"its {name} stays {self.get(name)} after it was set to {value}")

    def set_if_present(self, name: str, value: Value) -> None:
        if name in self:
            self.set(name, value)

    def each(self, selector: str) -> Iterator[str]:
        """Select every entry in turn. Without the selector, there is one unnamed turn."""
        for entry in self.choices(selector) or [""]:
            if entry:
                self.set(selector, entry)
            yield entry


def _same(found: Value, wanted: Value) -> bool:
    if isinstance(found, float) and not isinstance(wanted, str):
        return math.isclose(found, wanted, rel_tol=1e-3, abs_tol=1e-3)
    return found == wanted
