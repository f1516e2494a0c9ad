"""The exceptions that bad input raises."""


class SigmaspecError(ValueError):
    """Bad input. The message is one line that names the thing, the cause and the cure.

    Examples
    --------
    >>> from sigmaspec import SigmaspecError, find_plugin
    >>> try:
    ...     find_plugin("transfers", "magic")
    ... except SigmaspecError as error:
    ...     print(str(error).partition(";")[0])
    there is no transfer 'magic'
    """


def describe(error: BaseException) -> str:
    """Return an error's message, after its type unless it is one of our own."""
    return str(error) if isinstance(error, SigmaspecError) else f"{type(error).__name__}: {error}"


class UnusableSamples(SigmaspecError):
    """Some calibration samples, ``names``, can't be used for a ``reason``; the others can."""

    def __init__(self, names: list[str], reason: str) -> None:
        super().__init__(names, reason)
        self.names, self.reason = names, reason

    def __str__(self) -> str:
        more = f" (and {len(self.names) - 1} more)" * (len(self.names) > 1)
        return f"sample '{self.names[0]}'{more}: {self.reason}; leave it out with --exclude"
