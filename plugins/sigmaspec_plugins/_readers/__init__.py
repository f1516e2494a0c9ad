"""File readers."""

from sigmaspec import hookimpl


@hookimpl
def register_readers() -> dict[str, str]:
    return {"table": f"{__name__}.table:TableReader"}
