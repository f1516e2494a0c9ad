"""Takes one specimen through GRAM (Faber, Lorber and Kowalski 1997).

``spaces`` finds the row and column spaces that it shares with the standards, ``pencil`` solves the
eigenvalue problem, ``matching`` finds each analyte's component, and ``annihilation`` its amount.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sigmaspec import Array, MatrixFit, MatrixStack, SigmaspecError

from .annihilation import Analyte, annihilate
from .matching import match
from .pencil import resolve
from .rank import Completion, covered, own_fit
from .spaces import Spaces, common_spaces, scale
from .standards import GramCalibration

# Two analytes are one component, found twice, if the cosine between them is this near to 1. That is
# under a degree, at which telling two apart would amplify the noise seventyfold.
_SAME = 1e-4


@dataclass(frozen=True, eq=False)
class Resolution:
    """Profiles of unit length, (I, n) and (J, n): the analytes', then other constituents'.

    ``ratios`` is each one's amount in the specimen over its mean amount in the standards.
    ``flags`` are those of the evaluation.
    """

    row_profiles: Array
    column_profiles: Array
    ratios: Array
    flags: list[str]


class _Annihilation(NamedTuple):
    spaces: Spaces
    analytes: list[Analyte]
    flags: list[str]
    outlier: bool


def quantify(gram: GramCalibration, specimen: MatrixStack) -> MatrixFit:
    """Return a specimen's concentrations, with their covariance."""
    spaces = _spaces(gram, specimen)
    completion = spaces.stack.completions[0]
    spaces, analytes, flags, outlier = _annihilate(gram, spaces)

    # Eqs. 24 and 45, for concentrations: each matrix acts through one dyad for each analyte.
    gains = np.array([a.xi[:, None].dot(a.eta[None]) for a in analytes])
    shares = np.array([analyte.shares for analyte in analytes]).T
    own = completion.measured_gains(gains) if completion else gains
    theirs = gains[None]
    if any(gram._completions):
        theirs = np.array([c.measured_gains(gains) if c else gains for c in gram._completions])
    products = shares[:, :, None] * shares[:, None]
    found = specimen.propagate(own) * products[0]
    found += np.sum(gram._standards.propagate(theirs) * products[1:], axis=0)

    held = np.flatnonzero(gram.candidates_)
    values = np.full(gram.n_analytes_, np.nan)
    covariance = np.full((gram.n_analytes_, gram.n_analytes_), np.nan)
    values[held] = [analyte.concentration for analyte in analytes]
    covariance[held[:, None], held] = found + np.diag([a.variance for a in analytes])
    derivatives = np.zeros((gram.n_analytes_, *specimen.values.shape))
    derivatives[held] = own * shares[0, :, None, None]
    residual, contributions, dof = spaces.residual()
    fitted = specimen.values - residual
    if completion:
        np.copyto(fitted, completion.rows @ completion.columns.T, where=completion.gaps)
        flags.append(f"imputed:{completion.gaps.sum()}")
    others = spaces.sizes()[len(held) :] if spaces.rank > len(held) else []
    return MatrixFit(
        values, derivatives, fitted, covariance, contributions, (dof, dof), others, flags, outlier
    )


def resolution(gram: GramCalibration, specimen: MatrixStack) -> Resolution:
    """Return the analytes' profiles, and those of any other constituent that is resolved."""
    spaces, analytes, flags, _ = _annihilate(gram, _spaces(gram, specimen))
    mean = np.full(len(gram.standards_), 1 / len(gram.standards_))
    (found,) = resolve(spaces.cores, mean[None])
    chosen = [(analyte.found, analyte.component) for analyte in analytes]
    known = [np.argmax(analyte.cosines(found)) for analyte in analytes]
    for k in np.setdiff1d(np.arange(spaces.rank), known).tolist():
        others = set(range(spaces.rank)) - {k}
        if found.complex[k]:
            flags.append("unresolved:complex-eigenvalues")
        elif any(found.coinciding(k, other, mean, spaces.noise) for other in others):
            flags.append("unresolved:coinciding-eigenvalues")
        else:
            chosen.append((found, k))
    rows, columns = (
        np.reshape([spaces.profile(*each, axis) for each in chosen], (-1, size)).T
        for axis, size in enumerate(gram.usable_.shape)
    )
    ratios = np.array([part.amounts[0, k] / part.amounts[1:, k].mean() for part, k in chosen])
    return Resolution(rows, columns, ratios, list(dict.fromkeys(flags)))


def _spaces(gram: GramCalibration, specimen: MatrixStack) -> Spaces:
    """Fill a specimen's gaps, and find the spaces that it and the standards share."""
    matrix, variance = specimen.values, specimen.variance
    observed, completion = gram.usable_ & ~np.isnan(matrix), None
    if not observed.all():
        kept = covered(observed[None], max(gram.n_components or gram.n_analytes_, 2))
        observed &= kept
        matrix = np.where(observed, matrix, 0)
        if (gaps := kept & ~observed).any():
            found = own_fit(matrix, observed / variance, 1, gram._most)
            completion = Completion(found.rows, found.columns, observed / variance, gaps)
            matrix = np.where(gaps, found.rows @ found.columns.T, matrix)
    completions = [completion, *gram._completions]
    matrices = np.concatenate([matrix[None], gram.standards_])
    variances = np.array(np.broadcast_arrays(variance, *gram._variances))
    stack = scale(matrices, variances, completions, observed, gram.balanced, gram.misfit_)
    least = max(
        int(np.count_nonzero(gram.candidates_)), len(completion.rows.T) if completion else 1
    )
    shares = gram.misfit_ / gram.signal_, gram.noise_growth_
    return common_spaces(stack, gram.variant, gram.n_components, least, *shares)


def _annihilate(gram: GramCalibration, spaces: Spaces) -> _Annihilation:
    """Find the analytes. If slight components spoil that, count those as misfit instead."""
    found, failure = [], None
    try:
        found.append(_analytes(gram, spaces))
        if not found[0].outlier or spaces.rank < spaces.needed:
            return found[0]
    except SigmaspecError as error:
        failure = error
    for fewer in spaces.narrower(max(int(np.count_nonzero(gram.candidates_)), 1)):
        with suppress(SigmaspecError):
            trial = _analytes(gram, fewer)
            trial.flags.append(f"rank-lowered:{fewer.rank}")
            found += [trial] * bool(failure or not trial.outlier)
    if failure and not found:
        raise failure
    return min(found, key=lambda one: (one.outlier, np.prod([a.variance for a in one.analytes])))


def _analytes(gram: GramCalibration, spaces: Spaces) -> _Annihilation:
    """Annihilate each analyte, at the rank that the spaces have."""
    analytes: list[Analyte] = []
    low = spaces.rank < spaces.needed
    flags = [f"rank-too-low:{spaces.needed}"] * low
    flags += [f"rank-too-high:{spaces.rank}"] * (spaces.rank < (gram.n_components or 0))
    outlier = low
    held = np.flatnonzero(gram.candidates_)
    for r, found in zip(held, resolve(spaces.cores, gram.contrasts_[held]), strict=True):
        contrast, C, label = gram.contrasts_[r], gram.concentrations_[:, r], gram.labels_[r]
        likeness = None
        if gram.pure_spectra_ is not None:
            likeness = spaces.likeness(found, gram.pure_spectra_[r])
        try:
            chosen = match(found, C, contrast, gram.candidates_[r], spaces.noise, likeness)
            analyte = annihilate(
                spaces, found, chosen.component, C, gram.modulation_sd, gram.modulation
            )
            if any(other.cosines(found)[chosen.component] > 1 - _SAME for other in analytes):
                raise SigmaspecError("it resolves to the same profiles as another analyte")
        except SigmaspecError as error:
            cause = f"n_components is too low, as {spaces.needed} constituents show"
            raise SigmaspecError(f"{label} isn't found: {cause if low else error}") from None
        doubts = chosen.doubts + ["profile-mismatch"] * analyte.mismatched
        name = label.strip("'").removeprefix("constituent ")
        flags += [f"{flag}:{name}" for flag in doubts + chosen.remarks]
        outlier |= bool(doubts)
        analytes.append(analyte)
    return _Annihilation(spaces, analytes, flags, outlier)
