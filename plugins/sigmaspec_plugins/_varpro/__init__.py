"""Separable nonlinear models, fitted by variable projection, and their built-in bases."""

from sigmaspec import hookimpl


@hookimpl
def register_estimators() -> dict[str, str]:
    return dict.fromkeys(
        ("varpro", "variable-projection"), f"{__name__}.estimator:VariableProjection"
    )


@hookimpl
def register_bases() -> dict[str, str]:
    return {
        "parallel-decays": f"{__name__}.decays:ParallelDecays",
        "sequential-decays": f"{__name__}.scheme:SequentialDecays",
        "rate-scheme": f"{__name__}.scheme:RateScheme",
        "gaussian-peaks": f"{__name__}.peaks:GaussianPeaks",
        "lorentzian-peaks": f"{__name__}.peaks:LorentzianPeaks",
        "havriliak-negami": f"{__name__}.dielectric:HavriliakNegami",
    }
