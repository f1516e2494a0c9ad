"""Calibration transfer: serves a calibration made on one instrument, the primary, on a secondary.

*Standards* are samples that both have measured. From them a transfer learns a *map*, which turns a
spectrum of the secondary into the primary's, for the calibration to predict. To follow a fit, begin
at ``base.MappedTransfer.fit``:

1. ``preparation`` chooses the channels, and puts the standards in the plain form of ``pairs``.
2. ``offset``, ``ds``, ``pds``, ``sst``, ``joint`` and ``covariance`` each offer candidate maps, all
   of the form in ``affine``. ``response`` and ``linearity`` model the secondary's optics for them.
3. ``blend`` weighs the maps by their errors on held-out standards.
4. For ``auto``, ``refit`` calibrates afresh (on ``views`` and ``laboratory``), and ``solution``
   shares each property between that and the maps, and finds what the transfer adds to the variance.
5. ``outlying_standards`` names any standard that spoils the rest, and ``limits`` sets T² and Q.

``serving`` evaluates spectra with the result. ``unpaired`` finds a map with no standards.

``benchmarks/transfer.py`` measures the transfers on real and simulated instruments. The constants
that no derivation fixes are varied there, or in ``benchmarks/constants.py``.
"""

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
