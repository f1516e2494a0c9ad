"""Views of the spectra, and the kernels that are tried on each.

A view is a pretreatment with channel weights. Its features are centred, and scaled to a total
variance of one. The kernel between two spectra is the product of their features plus, if it is
curved, the Matérn 5/2 function (Rasmussen and Williams 2006, eq. 4.17)

    (1 + √5 r + 5 r² / 3) exp(−√5 r)

of the distance r between their leading principal component scores.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sigmaspec import Array

from .ridge import RidgePath
from .treatments import Treated, Treatment


class Kernel(NamedTuple):
    """The linear kernel, plus a Matérn 5/2 on the leading ``components``, if there are any.

    The scores are divided by their spread to the power ``whitening``. ``length`` is in units of
    the typical distance between two samples. Far from every sample only the linear part is left.
    """

    components: int
    whitening: float
    length: float


LINEAR = Kernel(0, 0.0, 1.0)
# The first is tried on every view, the first two on views with learnt channel weights, and all on
# the best views. They were chosen by nested cross-validation; benchmarks/auto_constants.py shows
# what the last three add.
CURVED = (
    Kernel(10, 0.5, 2.0),
    Kernel(40, 0.0, 2.0),
    Kernel(40, 0.5, 1.0),
    Kernel(40, 0.5, 4.0),
)
MOST_COMPONENTS = max(kernel.components for kernel in CURVED)


@dataclass(frozen=True, eq=False)
class View:
    """The spectra after each of some ``treatments``, side by side, times channel ``weights``.

    ``weighting`` is "" for equal weights, "autoscaled", or "relevance" for learnt ones.
    """

    treatments: tuple[Treatment, ...]
    weights: Array
    weighting: str = ""

    def features(self, treated: Treated) -> Array:
        parts = [treated(treatment) for treatment in self.treatments]
        return (np.hstack(parts) if len(parts) > 1 else parts[0]) * self.weights

    def split(self, stacked: Array) -> list[Array]:
        """Cut an array, whose first axis is the features, into each treatment's part."""
        ends = np.cumsum([each.outputs for each in self.treatments[:-1]], dtype=int)
        return np.split(stacked, ends)


@dataclass(frozen=True, eq=False)
class Geometry:
    """Rows of features, centred by ``mean`` and divided by ``size``, with their PCA in ``path``."""

    mean: Array
    size: float
    features: Array
    gram: Array
    path: RidgePath

    @classmethod
    def of(cls, features: Array) -> Self:
        mean = features.mean(axis=0)
        centred = features - mean
        size = float(np.sqrt(np.vdot(centred, centred) / len(centred))) or 1.0
        centred /= size
        gram = centred @ centred.T
        narrow = centred.shape[1] < len(centred) - 1
        path = RidgePath.linear(centred) if narrow else RidgePath.exact(gram)
        return cls(mean, size, centred, gram, path)

    def scores(self, kernel: Kernel) -> Array:
        """Return the rows' coordinates, in which the Matérn kernel has unit length."""
        vectors, singular = self.leading(kernel.components)
        return vectors * singular * stretch(kernel, singular, len(vectors))

    def directions(self, kernel: Kernel) -> Array:
        """Return the (features, components) directions that give ``scores`` of centred features."""
        return self.features.T @ self._to_scores(kernel)

    def _to_scores(self, kernel: Kernel) -> Array:
        """Return the (rows, components) matrix that turns a linear kernel into ``scores``."""
        vectors, singular = self.leading(kernel.components)
        return vectors * stretch(kernel, singular, len(vectors)) / singular

    def leading(self, count: int) -> tuple[Array, Array]:
        """Return the leading left singular vectors and values, of those above rounding error."""
        values = self.path.values[::-1][:count]
        values = values[values > 1e-10 * values[:1]]
        return self.path.vectors[:, ::-1][:, : len(values)], np.sqrt(values)

    def linear_kernel(self, features: Array) -> Array:
        """Return the linear kernel between other rows of features and these."""
        return (features - self.mean) @ self.features.T / self.size

    def curved(self, linear: Array, kernel: Kernel) -> Array:
        """Return a ``linear_kernel`` with the Matérn part added, if ``kernel`` has one."""
        if not kernel.components:
            return linear
        return linear + matern(linear @ self._to_scores(kernel), self.scores(kernel))

    def ridge_path(self, kernel: Kernel) -> RidgePath:
        if not kernel.components:
            return self.path
        scores = self.scores(kernel)
        return RidgePath.exact(self.gram + matern(scores, scores))


def stretch(kernel: Kernel, singular: Array, rows: int) -> Array:
    """Return the factor on each principal component's scores."""
    factors = singular**-kernel.whitening
    distance = np.sqrt(2 * np.sum((singular * factors) ** 2) / rows)
    return factors / (kernel.length * distance or 1.0)


def matern(a: Array, b: Array) -> Array:
    """Return the Matérn 5/2 kernel between the rows of two sets of scores."""
    r = _distances(a, b)
    result = r * (1 / 3)
    result += 1
    result *= r
    result += 1
    result *= np.exp(np.negative(r, out=r), out=r)
    return result


def matern_gradient(a: Array, b: Array, weights: Array) -> Array:
    """Return the gradient of ``matern(a, b) @ weights`` at each row of ``a``."""
    r = _distances(a, b)
    pull = 5 / 3 * (1 + r) * np.exp(-r) * weights
    return pull @ b - pull.sum(axis=1, keepdims=True) * a


def _distances(a: Array, b: Array) -> Array:
    """Return √5 times the distances, whose squares come from one product."""
    left, right = np.ones((len(a), a.shape[1] + 2)), np.ones((len(b), b.shape[1] + 2))
    left[:, 2:], left[:, 0] = -10 * a, 5 * np.einsum("ij,ij->i", a, a)
    right[:, 2:], right[:, 1] = b, 5 * np.einsum("ij,ij->i", b, b)
    squares = left @ right.T
    return np.sqrt(np.abs(squares, out=squares), out=squares)
