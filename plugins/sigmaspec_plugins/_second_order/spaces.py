"""Scales a specimen and the standards alike, and finds the row and column spaces they share.

GRAM needs square matrices, so each matrix ``Z`` is reduced to its core ``F.T @ Z @ G``. The columns
of ``F`` and ``G`` are leading singular vectors, and the variants differ in which matrices those
come from. Equation numbers are those of Faber, Lorber and Kowalski (1997).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sigmaspec import Array, SigmaspecError

from .._lapack import orthonormal
from .._scaling import noise_scales
from .bilinear import PRECISION, unit
from .misfit import MISMATCH, TRACE, free_share
from .pencil import Components
from .rank import Completion, leading, unequal_noise_edge

# A component plainly shows if it exceeds the noise and this many times the standards' misfit.
# Halved or doubled, it leaves no more results silently wrong in ``benchmarks.constants``.
_MISFITS = 2.0


@dataclass(frozen=True, eq=False)
class ScaledStack:
    """Scaled ``matrices``, the specimen first, and the ``observed`` cells of that one.

    ``scales`` are those of the rows and of the columns, and zero for one that is left out.
    ``variances`` are the cells' before scaling, and broadcast to ``matrices``.
    ``completions`` holds the fit that filled each matrix, if it had gaps.
    """

    matrices: Array
    variances: Array
    completions: list[Completion | None]
    observed: Array
    scales: tuple[Array, Array]

    def variances_along(self, axis: int, weights: Array) -> Array:
        """Return the variance of each scaled matrix's product with ``weights``.

        That is (matrices, I) for weights on the columns and ``axis`` 0, and else (matrices, J).
        """
        variances = self.variances.mT if axis else self.variances
        squares = (weights * self.scales[1 - axis]) ** 2
        if variances.shape[2] == 1:
            squares = squares.sum(keepdims=True)
        return variances @ squares * self.scales[axis] ** 2

    def errors_along(self, axis: int, weights: Array) -> Array:
        """Return ``variances_along``, with the correlation that filling brings."""
        total, raw = self.variances_along(axis, weights), weights * self.scales[1 - axis]
        for k, completion in enumerate(self.completions):
            if completion:
                total[k] += completion.shared_variance(axis, raw) * self.scales[axis] ** 2
        return total


def scale(
    matrices: Array,
    variances: Array,
    completions: list[Completion | None],
    observed: Array,
    balanced: bool,
    misfit: float,
) -> ScaledStack:
    """Scale the rows and columns by eq. 51, and scale down those with uncertain filled cells.

    ``misfit`` is the standards', in units of noise. Filling extrapolates it, so it makes the filled
    cells more uncertain still.
    """
    rows, columns = map(np.ones, observed.shape)
    if not observed.all():
        rows, columns = rows * observed.any(axis=1), columns * observed.any(axis=0)
    total = _pooled(variances)
    if balanced and total.size > 1:
        down, across = balance(np.sqrt(total))
        rows, columns = rows * down, columns * across
    if any(completions):
        filled = [part.variance if part else np.zeros(observed.shape) for part in completions]
        variances = np.maximum(variances, filled)
        growth = 1 + (_pooled(variances) / total - 1) * np.sqrt(1 + misfit)
        # The error bars hold for any scales, so these needn't be exact.
        across, down = noise_scales(growth.T, rounds=10)
        rows, columns = rows / down, columns / across
    if (rows != 1).any() or (columns != 1).any():
        matrices = matrices * np.outer(rows, columns)
    return ScaledStack(matrices, variances, completions, observed, (rows, columns))


@dataclass(frozen=True, eq=False)
class Spaces:
    """The ``bases`` of a stack's row and column profiles, (I, A) and (J, A).

    ``images`` holds each matrix times the column basis, and its transpose times the row basis.
    ``cores`` is each projected on both (eqs. 48 and 49), and ``noise`` its cells' mean variance.
    ``needed`` is the number of constituents that plainly show.
    """

    stack: ScaledStack
    bases: tuple[Array, Array]
    images: tuple[Array, Array]
    cores: Array
    noise: Array
    needed: int

    @property
    def rank(self) -> int:
        return self.cores.shape[1]

    def profile(self, found: Components, component: int, axis: int) -> Array:
        """Return a component's unscaled profile, of unit length, and NaN where left out."""
        scales = self.stack.scales[axis]
        profile = self.bases[axis] @ found.profiles[axis][:, component]
        profile /= np.where(scales > 0, scales, np.nan)
        return profile / np.copysign(np.sqrt(np.nansum(profile**2)), np.nansum(profile))

    def likeness(self, found: Components, spectrum: Array) -> Array:
        """Return the cosine between each component's column profile and a spectrum."""
        target = unit((spectrum * self.stack.scales[1])[:, None])[:, 0]
        return np.abs(target @ unit(self.bases[1] @ found.profiles[1]))

    def narrower(self, least: int) -> Iterator["Spaces"]:
        """Yield the spaces with one component fewer each time, while the lost signal is slight."""
        left, singular, right = np.linalg.svd(self.cores[0] + self.cores[1:].mean(axis=0))
        for rank in range(self.rank - 1, least - 1, -1):
            if np.linalg.norm(singular[rank:]) > MISMATCH * np.linalg.norm(singular):
                return
            down, across = left[:, :rank], right[:rank].T
            yield replace(
                self,
                bases=(self.bases[0] @ down, self.bases[1] @ across),
                images=(self.images[0] @ across, self.images[1] @ down),
                cores=down.T @ self.cores @ across,
                needed=min(self.needed, rank),
            )

    def sizes(self) -> list[float]:
        """Return each of the specimen's principal components' sum of squares, over the noise."""
        return (np.linalg.svdvals(self.cores[0]) ** 2 / self.noise[0]).tolist()

    def residual(self) -> tuple[Array, Array, float]:
        """Return the specimen's unscaled residual, each cell's share of Q, and Q's dof.

        The residual lies outside both the row and the column space. So an error in a row profile
        alone, as from modulation, doesn't reach it.
        """
        (rows, columns), stack = self.bases, self.stack
        explained = np.concatenate([rows, self.images[0][0] - rows @ self.cores[0]], axis=1)
        residual = stack.matrices[0] - explained @ np.concatenate([self.images[1][0].T, columns.T])
        variance = stack.variances[0] * stack.observed
        (down, f), (across, g) = zip(map(free_share, self.bases), stack.scales, strict=True)
        expected = down * f**2 @ variance @ (across * g**2)
        squares = down * f**4 @ variance**2 @ (across * g**4)
        unscaled = residual
        if (f != 1).any() or (g != 1).any():
            unscaled = residual / np.outer(*(np.where(s > 0, s, np.nan) for s in (f, g)))
        if expected < 1e-6 * self.noise[0]:
            return unscaled, np.zeros(residual.shape), 0.0
        shares = residual**2
        shares *= expected / squares
        shares[~stack.observed] = 0
        return unscaled, shares, float(expected**2 / squares)


def common_spaces(
    stack: ScaledStack, variant: str, most: int | None, least: int, misfit: float, growth: float
) -> Spaces:
    """Find the spaces as ``variant`` does, with a rank from ``least`` to ``most``.

    Components that noise or misfit could explain are left out, since a spurious one that resembles
    an analyte takes away its net signal. ``misfit`` is the standards', and ``growth`` the part of
    the noise that grows with the signal but wasn't stated. Both are shares of the squared signal.
    """
    matrices, standards = stack.matrices, len(stack.matrices) - 1
    total = matrices[0] + matrices[1:].sum(axis=0) / standards
    left, singular, right, evident = leading(total, max(most or 0, least))
    down, across = (stack.variances_along(axis, np.ones(1)) for axis in (0, 1))
    highest = unequal_noise_edge(
        _pooled(down) + (growth and growth * np.vecdot(total, total)),
        _pooled(across) + (growth and growth * np.vecdot(total.T, total.T)),
        total.size,
    )
    edge = max(float(highest), PRECISION * singular[0])
    plain = np.sqrt(edge**2 + _MISFITS**2 * misfit * np.vdot(total, total))
    # Where the standards show misfit, a trace may be scatter. It can be fitted, but isn't needed.
    scatter = TRACE * singular[0] * (misfit > 0)
    # Count the components above the noise (``signal``), above the misfit too (``large``), and above
    # a trace (``major``). The rank is about ``large``. If the user gave ``most``, the ``evident``
    # components count too, up to that many.
    signal, large, major = (
        int(np.count_nonzero(singular > level)) for level in (edge, plain, scatter)
    )
    real, needed = min(max(evident, large), signal), min(evident, large, major)
    rank = max(min(most, real) if most else min(large, evident + 2), least)

    if variant == "lorber":
        left, singular, right, evident = leading(matrices[0], rank)
        last = max(min(rank, needed), least)
        if singular[last - 1] < plain and evident < last:
            raise SigmaspecError(
                "the specimen lacks a constituent of the standards, which Lorber's variant "
                "doesn't allow; use another variant"
            )
    left, right = left[:, :rank], right[:, :rank]
    if variant in ("wilson", "hybrid"):
        left, right = _augmented(matrices, left), _augmented(matrices.mT, right)
    images = matrices @ right, matrices.mT @ left
    noise = down.sum(axis=1) / np.count_nonzero(down[0]) / np.count_nonzero(across[0])
    return Spaces(stack, (left, right), images, left.T @ images[0], noise, needed)


def _pooled(variances: Array) -> Array:
    """Return the variance of the specimen plus the standards' mean."""
    return variances[0] + variances[1:].sum(axis=0) / (len(variances) - 1) ** 2


def _augmented(matrices: Array, start: Array) -> Array:
    """Return the leading left singular vectors of matrices set side by side (eq. 46).

    Subspace iteration refines ``start``, until a round turns it by under 0.2 degrees.
    """
    start = np.ascontiguousarray(start)
    for _ in range(20):
        basis = orthonormal((matrices @ (matrices.mT @ start)).sum(axis=0))
        cosines, start = start.T @ basis, basis
        if len(cosines) - np.vdot(cosines, cosines) < 1e-5:
            break
    return start


def balance(sd: Array) -> tuple[Array, Array]:
    """Return the scales of the rows and columns whose product is nearest ``1 / sd`` (eq. 52)."""
    weights, columns = sd.min() / sd, np.ones(sd.shape[1])
    # A positive matrix's first singular pair dominates, and any scaling near it serves as well.
    for _ in range(3):
        rows = weights @ columns / (columns @ columns)
        columns = rows @ weights / (rows @ rows)
    return rows, columns
