"""Calibrations for instruments that give a matrix for each specimen."""

from sigmaspec import hookimpl


@hookimpl
def register_estimators() -> dict[str, str]:
    return {
        "gram": f"{__name__}.gram:GRAM",
        "blls": f"{__name__}.blls:BLLS",
        "bilinear-svd": f"{__name__}.blls:BilinearSVD",
    }


@hookimpl
def register_preprocessors() -> dict[str, str]:
    return {
        "crop": f"{__name__}.crop:Crop",
        "rayleigh": f"{__name__}.rayleigh:Rayleigh",
        "align": f"{__name__}.align:Align",
    }
