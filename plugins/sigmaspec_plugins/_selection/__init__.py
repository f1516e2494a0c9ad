"""Channel selection."""

from sigmaspec import hookimpl


@hookimpl
def register_estimators() -> dict[str, str]:
    return {"spa": f"{__name__}.spa:SPA"}
