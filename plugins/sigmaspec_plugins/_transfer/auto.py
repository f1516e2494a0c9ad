"""The default transfer."""

from .base import MappedTransfer
from .blend import Candidates
from .covariance import ErrorCovarianceTransfer, ResponseTransfer
from .ds import DirectStandardisation
from .joint import MLPCATransfer
from .offset import OffsetTransfer
from .pairs import Pairs
from .pds import PiecewiseStandardisation
from .sst import SpectralSpaceTransformation


class AutoTransfer(MappedTransfer):
    """Blend the other transfers, by how well each predicts standards that it hasn't seen.

    None of them wins everywhere, and ten standards seldom tell the best from the next, so the
    maps are averaged. A clear winner gets all the weight.
    """

    _needs_overlap = False
    _linearises = True

    def _candidates(self, pairs: Pairs) -> Candidates:
        methods = [
            OffsetTransfer(),
            DirectStandardisation(),
            PiecewiseStandardisation(),
            SpectralSpaceTransformation(),
            MLPCATransfer(),
            ErrorCovarianceTransfer(),
            *map(ResponseTransfer, (1, 30, 1000)),
        ]
        candidates: Candidates = {}
        for method in methods:
            if pairs.grid.overlaps or not method._needs_overlap:
                candidates |= method._candidates(pairs)
        return candidates
