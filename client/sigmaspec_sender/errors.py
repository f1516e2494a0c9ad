"""The exception that bad input raises: sigmaspec's own, wherever that is installed."""

try:
    from sigmaspec import SigmaspecError
except ImportError:

    class SigmaspecError(ValueError):  # type: ignore[no-redef]
        """Bad input. The message is one line that names the thing, the cause and the cure."""


__all__ = ["SigmaspecError"]
