"""The projection chains of SPA from many starts at once, and the error of every prefix."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from sigmaspec import Array

# Chains are grown in blocks of about this many (start, channel) pairs, which bounds the memory.
_BLOCK = 2**17
# A channel adds nothing new once its squared remainder is this share of the longest channel's. The
# remainder is then 1e-11 of that channel, only five digits above rounding.
_EXHAUSTED = 1e-22
# Squared remainders are updated by subtraction, and so lose digits as they shrink. At this share of
# their last exact value seven digits are left, and they are computed afresh.
_STALE = 1e-9


@dataclass(frozen=True, eq=False)
class Search:
    """``chains`` and ``rmse`` are (starts, lengths): -1 and infinity past a chain's end."""

    chains: Array
    rmse: Array

    def best(self, shortest: int) -> tuple[Array, float]:
        """Return the prefix with the least error, the shorter one in a tie, and that error."""
        shortest = min(shortest, int((self.chains >= 0).sum(axis=1).max()))
        rmse = self.rmse[:, shortest - 1 :].T
        length, start = np.unravel_index(np.argmin(rmse), rmse.shape)
        chain = self.chains[start, : length + shortest]
        return chain[chain >= 0], float(rmse[length, start])


def search(X: Array, Y: Array, calibrating: int, starts: Array, length: int) -> Search:
    """Grow a chain from each start, and judge each prefix by its regression on ``Y``.

    ``X`` is (samples, channels) and ``Y`` is (samples, properties), both centred on their first
    ``calibrating`` rows. Any further rows are the validation set; without one, the error is
    that of leave-one-out.
    """
    blocks = np.array_split(starts, -(-len(starts) * X.shape[1] // _BLOCK))
    chains, rmse = zip(
        *(_grow(X, Y, calibrating, b, length) for b in blocks if len(b)), strict=True
    )
    return Search(np.vstack(chains), np.vstack(rmse))


def _grow(X: Array, Y: Array, n: int, starts: Array, length: int) -> tuple[Array, Array]:
    """Return the chains from some ``starts``, and the error of each prefix.

    A chain's orthonormal basis gives the residuals and leverages of all its prefixes. Inner
    products run over the first ``n`` rows alone, so the validation rows are predicted but never
    fitted.
    """
    count, each = len(starts), np.arange(len(starts))
    chains, rmse = np.full((count, length), -1), np.full((count, length), np.inf)
    basis, columns = np.zeros((count, length, len(X))), X.T.copy()
    lengths = np.tile(np.sum(X[:n] ** 2, axis=0), (count, 1))
    longest = lengths.max()
    exact_at, overlap = np.full(count, longest), np.empty(lengths.shape)
    residuals, leverage = np.tile(Y.T, (count, 1, 1)), np.full((count, n), 1 / n)
    chosen, alive = starts, np.ones(count, dtype=bool)
    for k in range(length):
        vector, earlier = columns[chosen], basis[:, :k]
        for _ in range(2):
            vector -= ((earlier[:, :, :n] @ vector[:, :n, None]).mT @ earlier)[:, 0]
        size = np.einsum("ij,ij->i", vector[:, :n], vector[:, :n])
        alive &= size > _EXHAUSTED * longest
        basis[:, k] = vector = vector * (alive / np.sqrt(np.where(alive, size, 1)))[:, None]

        residuals -= residuals[:, :, :n] @ vector[:, :n, None] * vector[:, None, :]
        leverage += vector[:, :n] ** 2
        squares = np.einsum("ijk,ijk->ik", residuals, residuals)
        squares = squares[:, n:] if len(X) > n else squares / (1 - leverage).clip(1e-12) ** 2
        usable = alive & ((leverage.max(axis=1) < 1 - 1e-10) | (len(X) > n))
        chains[alive, k] = chosen[alive]
        rmse[usable, k] = np.sqrt(squares.mean(axis=1) / Y.shape[1])[usable]

        np.matmul(vector[:, :n], X[:n], out=overlap)
        lengths -= np.square(overlap, out=overlap)
        chosen = lengths.argmax(axis=1)
        for row in np.flatnonzero(alive & (lengths[each, chosen] < _STALE * exact_at)):
            own = basis[row, : k + 1, :n]
            lengths[row] = np.sum((X[:n] - own.T @ (own @ X[:n])) ** 2, axis=0)
            chosen[row], exact_at[row] = lengths[row].argmax(), lengths[row].max()
    return chains, rmse


def contrasting_channels(pure_spectra: Array, axis: Array) -> Array:
    """Mark where the difference of some two pure spectra has over a tenth of its steepest slope.

    The rule and the tenth are those of Araújo and others (2001, 3.2).
    """
    slopes = np.abs([np.gradient(a - b, axis) for a, b in combinations(pure_spectra, 2)])
    return np.any(slopes > 0.1 * slopes.max(axis=1, keepdims=True), axis=0)
