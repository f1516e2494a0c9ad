"""First-order reactions, solved through the eigenvectors of their rate matrix.

For ``dc/dt = -K @ c`` and ``K = V @ diag(modes) @ inv(V)``, the concentrations are ``V @
diag(exp(-modes * t)) @ inv(V) @ c(0)`` (Bates and Watts 1988). An instrument response is convolved
with each exponential.
"""

import numpy as np

from sigmaspec import Array

from .decays import as_factors, decay_slopes, decays
from .reactions import Network

# Nearly equal rates make the eigenvectors nearly parallel. Past this condition number, the solution
# is averaged over _CIRCLE instead. Derivatives lose the square of the condition number, so this
# leaves them ten digits, about as many as the circle gives.
_MAX_CONDITION = 1e3
# Eight points on the upper half of a circle. With the lower half they make a trapezoidal rule whose
# error is about the radius to the power 16: 0.2**16 is 7e-12.
_CIRCLE = 0.2 * np.exp(1j * np.pi * (np.arange(8) + 0.5) / 8)


def concentrations(t: Array, rates: Array, network: Network, response: Array) -> Array:
    """Return (points, species), convolved with any instrument ``response``."""
    parts = [
        (vectors * np.linalg.solve(vectors, network.initial) @ decays(t, modes, response)).real
        for modes, vectors in _eigensystems(rates, network)
    ]
    return (parts[0] if len(parts) == 1 else np.mean(parts, axis=0)).T


def sensitivities(t: Array, rates: Array, network: Network, response: Array) -> tuple[Array, Array]:
    """Return the concentrations and their derivatives, as ``Kinetics._factored`` does."""
    parts = [_sensitivities(t, *each, network, response) for each in _eigensystems(rates, network)]
    if len(parts) == 1 and not np.iscomplexobj(parts[0][0]):
        return parts[0]
    return as_factors(np.mean([(weights @ functions).real for weights, functions in parts], 0))


def _flows(network: Network) -> Array:
    """Return (steps, species, species), for which ``dc/dt = -sum(rate * flow) @ c``."""
    return -network.changes[:, :, None] * network.orders[:, None, :]


def _sensitivities(
    t: Array, modes: Array, vectors: Array, network: Network, response: Array
) -> tuple[Array, Array]:
    """Differentiate the matrix exponential by divided differences (Daleckii and Krein).

    For two modes, that is the difference of their curves over the difference of the modes. Where
    the modes are close, the mean of their slopes takes its place.
    """
    amounts = np.linalg.solve(vectors, network.initial)
    (curves, by_mode, *by_response), functions = decay_slopes(t, modes, response)
    gaps, means = (modes[:, None] - modes)[..., None], (modes[:, None] + modes)[..., None] / 2
    span = np.abs(t - (response[0] if len(response) else 0)).max()
    # At about eps**(1/3), a divided difference's rounding equals the mean slope's truncation.
    close = np.abs(gaps) <= 1e-5 * np.maximum(np.abs(means), 1 / span)
    divided = np.where(
        close,
        (by_mode[:, None] + by_mode) / 2,
        (curves[:, None] - curves) / np.where(close, 1, gaps),
    )
    couplings = np.linalg.solve(vectors, _flows(network) @ vectors) * amounts
    by_rate = vectors @ np.einsum("abf,pab->paf", divided, couplings)
    by_rate *= _influence(network)[..., None]
    values, *by_response = (vectors * amounts @ each for each in (curves, *by_response))
    return np.stack([values, *by_rate, *by_response]), functions


def _influence(network: Network) -> Array:
    """Mark the species that each step can affect, so that rounding can't pass for an effect."""
    count = len(network.species)
    feeds = (network.orders.T @ np.abs(network.changes) > 0) | np.eye(count, dtype=bool)
    downstream = np.linalg.matrix_power(feeds, count)
    runs = (network.orders > 0) @ ((network.initial > 0) @ downstream)
    return (network.changes != 0) @ downstream & runs[:, None]


def _eigensystems(rates: Array, network: Network) -> list[tuple[Array, Array]]:
    """Return the modes and eigenvectors, or several sets whose solutions are to be averaged.

    Equal rates can leave too few eigenvectors. But the solution is analytic in the rates, so it
    equals its mean over a circle of complex rates, on which they differ. The lower half of the
    circle is the conjugate of the upper, and needn't be computed.
    """
    flows = np.moveaxis(_flows(network), 0, -1)
    modes, vectors = np.linalg.eig(flows @ rates)
    if np.linalg.cond(vectors) < _MAX_CONDITION:
        return [(modes, vectors)]
    # Each rate moves by its own multiple. An irrational spacing keeps sums of rates apart too.
    spread = 2 * np.linspace(0, 1, len(rates)) ** np.sqrt(1.3) - 1
    return [np.linalg.eig(flows @ (rates * (1 + z * spread))) for z in _CIRCLE]
