"""Calibrations for instruments that give a matrix for each specimen."""

from sigmaspec import hookimpl


@hookimpl
def register_estimators() -> dict[str, str]:
    return {
        "gram": f"{__name__}.gram:GRAM",
        "blls": f"{__name__}.blls:BLLS",
        "bilinear-svd": f"{__name__}.blls:BilinearSVD",
    }
