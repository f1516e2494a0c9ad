"""Preprocessing steps, each with the derivative that carries errors through it."""

from sigmaspec import hookimpl


@hookimpl
def register_preprocessors() -> dict[str, str]:
    return {
        "range": f"{__name__}.ranges:SelectRange",
        "savgol": f"{__name__}.savgol:SavitzkyGolay",
        "snv": f"{__name__}.scatter:SNV",
        "msc": f"{__name__}.scatter:MSC",
        "detrend": f"{__name__}.detrend:Detrend",
        "absorbance": f"{__name__}.absorbance:Absorbance",
        "emsc": f"{__name__}.emsc:EMSC",
        "baseline": f"{__name__}.baseline:Baseline",
        "normalise": f"{__name__}.normalise:Normalise",
    }
