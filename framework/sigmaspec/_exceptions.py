"""The one exception that bad input raises."""


class SigmaspecError(ValueError):
    """Bad input. The message is one line that names the thing, the cause and the cure."""
