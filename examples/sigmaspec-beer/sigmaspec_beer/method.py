from typing import Any, Self

import numpy as np

from sigmaspec import Estimator, Evaluation, SigmaspecError, as_covariance, project, q_limit


class ClassicalLeastSquares(Estimator):
    """Beer's law, for mixtures whose every constituent has reference values."""

    def fit(self, X: Any, y: Any, sd: Any = None) -> Self:
        X, Y = np.asarray(X, dtype=float), np.asarray(y, dtype=float).reshape(len(X), -1)
        if not np.isfinite(np.c_[X, Y]).all() or len(X) <= Y.shape[1]:
            raise SigmaspecError("cls needs complete data, and more samples than constituents")
        if np.linalg.matrix_rank(Y) < Y.shape[1]:
            raise SigmaspecError("cls needs constituents that vary independently of one another")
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
        # Beer's law leaves only noise, so a residual beyond that is something else in the sample.
        free = fit.observed.sum(axis=1) - len(self.pure_spectra_)
        expected = free * (1 + leverage[:, 0].clip(max=1))
        limit = q_limit(expected, expected**2 / free.clip(1), confidence=0.999)
        # A huge stated sd, or no channel to spare, must not get a spectrum past that test.
        residual = np.sqrt(np.sum(fit.residuals**2, axis=1) / free.clip(1))
        unchecked = (residual > 3 * self.noise_) | (free < 1) | (leverage[:, 0] > 1)
        return Evaluation(
            fit.scores, np.sqrt(variance), q=fit.q, q_limit=limit, outlier=unchecked,
            rejected=rejected,
        )  # fmt: skip
