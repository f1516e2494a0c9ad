"""Registers a method, an error model and a data source."""

from sigmaspec import hookimpl

SIGMASPEC_API = 1


@hookimpl
def register_estimators() -> dict[str, str]:
    return {"cls": "sigmaspec_beer.method:ClassicalLeastSquares"}


@hookimpl
def register_error_models() -> dict[str, str]:
    return {"shot-noise": "sigmaspec_beer.noise:ShotNoise"}


@hookimpl
def register_sources() -> dict[str, str]:
    return {"json-lines": "sigmaspec_beer.source:JsonLines"}
