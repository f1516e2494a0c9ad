"""Makes other people's text safe to store and to log."""

import logging

log = logging.getLogger("sigmaspec")


def storable(text: str) -> str:
    """Spell out the lone surrogates that JSON and file names can carry, and SQLite can't."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def printable(text: str) -> str:
    """Return a sender's text as one line that can't drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def describe(error: BaseException) -> str:
    """Return an error as a line of text."""
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
