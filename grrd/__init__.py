"""A live HDR camera from an ordinary sensor behind a scrambled fibre bundle.

The public interface is the commands, files and messages in the manual, and the names in
`__all__` here. Every submodule is internal and may change in any release.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
