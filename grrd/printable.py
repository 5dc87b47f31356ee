"""Text from users, for logs and terminals."""


def printable(text: str) -> str:
    """Control characters in a file's name must not forge a line or steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
