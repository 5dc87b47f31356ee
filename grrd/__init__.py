"""A live HDR camera from an ordinary sensor behind a scrambled fibre bundle.

The public interface is the commands, files and messages in the manual, and the names in
`__all__` here. Every submodule is internal and may change in any release.
"""

from typing import TYPE_CHECKING

from grrd.errors import GrrdError

if TYPE_CHECKING:
    from grrd.client import Frame, Subscriber, request, subscribe

__version__ = "0.1.0"
__all__ = ["Frame", "GrrdError", "Subscriber", "__version__", "request", "subscribe"]


def __getattr__(name: str) -> object:
    """Every command imports this package, and most need no client."""
    if name not in __all__:
        raise AttributeError(f"module 'grrd' has no attribute {name!r}")
    from grrd import client

    return getattr(client, name)


def __dir__() -> list[str]:
    return __all__
