"""What the built-in second-order methods add to the public base."""

from typing import Any

from sigmaspec import Array, base


class SecondOrderMethod(base.MatrixRegressor):
    """A method whose analytes' errors are correlated."""

    def predict_covariance(self, X: Any, sd: Any = None) -> Array:
        """Return the covariance of each prediction, (specimens, analytes, analytes)."""
        return self.evaluate_with_covariance(X, sd)[1]
