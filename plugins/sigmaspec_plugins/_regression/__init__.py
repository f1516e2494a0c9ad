"""Calibrations of spectra against reference values."""

from sigmaspec import hookimpl


@hookimpl
def register_estimators() -> dict[str, str]:
    return {
        "mlpcr": f"{__name__}.mlpcr:MLPCR",
        "mllrr": f"{__name__}.mllrr:MLLRR",
        "pls": f"{__name__}.pls:PLS",
        "spa": f"{__name__}.spa:SPA",
    }
