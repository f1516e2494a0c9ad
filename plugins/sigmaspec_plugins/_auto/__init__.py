"""A calibration that chooses its own preprocessing and model, by held-out error."""

from sigmaspec import hookimpl


@hookimpl
def register_estimators() -> dict[str, str]:
    return {"auto": f"{__name__}.estimator:AutoRegressor"}
