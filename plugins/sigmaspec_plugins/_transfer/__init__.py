"""Calibration transfer."""

from sigmaspec import hookimpl


@hookimpl
def register_transfers() -> dict[str, str]:
    return {
        "auto": f"{__name__}.auto:AutoTransfer",
        "ds": f"{__name__}.ds:DirectStandardisation",
        "error-covariance": f"{__name__}.covariance:ErrorCovarianceTransfer",
        "mlpca": f"{__name__}.joint:MLPCATransfer",
        "offset": f"{__name__}.offset:OffsetTransfer",
        "pds": f"{__name__}.pds:PiecewiseStandardisation",
        "response": f"{__name__}.covariance:ResponseTransfer",
        "slope-bias": f"{__name__}.offset:SlopeBiasTransfer",
        "sst": f"{__name__}.sst:SpectralSpaceTransformation",
        "unpaired": f"{__name__}.unpaired:UnpairedTransfer",
    }
