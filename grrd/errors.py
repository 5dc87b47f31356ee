"""Failures that a user can act on. Commands print them without a traceback."""


class GrrdError(Exception):
    """The call was right, but the work could not be done."""

    exit_status = 1


class InputError(GrrdError, ValueError):
    """A wrong call, setting or input file. The message names it and the cause."""

    exit_status = 2


class NoAnswer(GrrdError, TimeoutError):
    """The daemon is silent."""


def reason(error: BaseException) -> str:
    """The cause alone, without the errno and path that OSError adds."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
