"""Maximum-likelihood principal component analysis."""

from sigmaspec import hookimpl


@hookimpl
def register_estimators() -> dict[str, str]:
    return {"mlpca": f"{__name__}.mlpca:MLPCA"}
