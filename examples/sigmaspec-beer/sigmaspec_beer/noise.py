import numpy as np

from sigmaspec import Array, Covariance, ErrorModel


class ShotNoise(ErrorModel):
    """Photon-limited absorbance: the error is ``sd`` at zero, and grows as the light dims."""

    def __init__(self, sd: float = 0.001) -> None:
        self.sd = sd

    def covariance(self, X: Array) -> Covariance:
        return Covariance.from_sd(self.sd * 10 ** (np.nan_to_num(X) / 2), X)
