"""Calibration transfer: serves a calibration made on one instrument, the primary, on a secondary.

*Standards* are samples that both have measured. From them a transfer learns a *map*, which turns a
spectrum of the secondary into the primary's, for the calibration to predict. A *refit* is a new
regression that predicts straight from the secondary's spectrum. A *held-out* standard is one that
is predicted by a fit made without it. To follow a fit, begin at ``base.MappedTransfer.fit``:

1. ``preparation`` chooses the channels, fills gaps, and makes the ``pairs.Pairs`` that every later
   step reads: the standards on both instruments, and a PCA of the calibration spectra.
2. ``offset``, ``ds``, ``pds``, ``sst``, ``joint`` and ``covariance`` each offer candidate maps, all
   of the form in ``affine``. ``response`` and ``linearity`` model the secondary's optics for them.
3. ``blend`` weighs the maps by their errors on held-out standards.
4. For ``auto``, ``refit`` calibrates afresh, on the pretreated spectra of ``views`` and the
   reference values of ``laboratory``. ``solution`` mixes its prediction with that of the maps.
5. ``solution`` also finds what the transfer adds to the variance of a prediction.
6. ``outlying_standards`` names any standard that disagrees with the rest, and ``limits`` sets the
   secondary's limits of Hotelling's T² and of the Q residual.

``serving`` evaluates spectra with the result. ``unpaired`` finds a map with no standards.

``benchmarks/transfer.py`` measures the transfers on real and simulated instruments. A constant's
comment says if it is varied there or in ``benchmarks/constants.py``. One that is called a judgement
has neither a derivation nor such a measurement.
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
