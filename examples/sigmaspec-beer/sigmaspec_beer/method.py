from typing import Any, Self

import numpy as np

from sigmaspec import Estimator, Evaluation, SigmaspecError, as_covariance, project


class ClassicalLeastSquares(Estimator):
    """Beer's law, for mixtures whose every constituent has reference values."""

    def fit(self, X: Any, y: Any, sd: Any = None) -> Self:
        X, Y = np.asarray(X, dtype=float), np.asarray(y, dtype=float).reshape(len(X), -1)
        if not np.isfinite(np.c_[X, Y]).all() or len(X) <= Y.shape[1]:
            raise SigmaspecError("cls needs complete data, and more samples than constituents")
        self.pure_spectra_ = np.linalg.lstsq(Y, X)[0]
        self.noise_ = np.sqrt(
            np.sum((X - Y @ self.pure_spectra_) ** 2) / (X.size - self.pure_spectra_.size)
        )
        self.design_ = np.linalg.inv(Y.T @ Y)
        return self

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        X = np.asarray(X, dtype=float)
        fit = project(X, as_covariance(self.noise_ if sd is None else sd, X), self.pure_spectra_.T)
        leverage = np.sum(fit.scores @ self.design_ * fit.scores, axis=1, keepdims=True)
        variance = np.diagonal(fit.covariance, axis1=1, axis2=2) * (1 + leverage)
        rejected = dict.fromkeys(np.flatnonzero(~fit.determined).tolist(), "too few channels")
        return Evaluation(fit.scores, np.sqrt(variance), q=fit.q, rejected=rejected)
