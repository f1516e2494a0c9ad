"""Adds instruments to a model.

This matches the standards by name, checks them, and has a ``Transfer`` plugin fitted to them. What
is kept of each added instrument, a secondary, is its ``Profile``. The built-in transfers are in
``sigmaspec_plugins/_transfer``.
"""

import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from sklearn.base import clone

from .._arrays import Array, median_of_known, root_mean_square
from .._data.matching import match_or_warn, match_samples, property_columns, sample_key
from .._data.spectra import References, Spectra
from .._data.wrong_references import SD_PER_MEDIAN
from .._exceptions import SigmaspecError
from .._interfaces.transfer import Profile, Standards, Transfer
from .._registry.loading import registry
from .._registry.settings import make_plugin
from .class_transfer import ClassTransfer
from .inheritance import inherited
from .model import Model

# With one standard held out, two are left to show how the instruments' difference varies.
_MIN_STANDARDS = 3
# Bounds on a file's size and on the time: the routine spectra that an unpaired transfer keeps,
# whose mean is then known to 3% of their spread, and those over which error bars are averaged.
_MAX_ROUTINE, _MAX_TYPICAL = 1000, 100


def add_instrument(
    model: Model,
    name: str,
    primary: Spectra | None,
    secondary: Spectra,
    transfer: Transfer | str | None = None,
    *,
    references: References | None = None,
    replace: bool = False,
    skip_unmatched: bool = False,
) -> Model:
    """Return a model that also serves another instrument.

    Parameters
    ----------
    model : Model
        The model to start from, which stays as it is.
    name : str
        The new instrument's name.
    primary : Spectra or None
        The standards on the calibrated instrument, among any other samples. None stands for the
        model's calibration set.
    secondary : Spectra
        The standards as the new instrument measured them, which are found in ``primary`` by name.
        For the transfer ``unpaired`` they are its routine spectra.
    transfer : Transfer or str, default="auto"
        It is copied before it is fitted. As text it is ``name:key=value,...``.
    references : References, optional
        The standards' laboratory values, found by name. ``auto`` also uses the model's own.
    replace : bool, default=False
        Transfer again to an instrument that the model has. What updates taught of it is dropped.
    skip_unmatched : bool, default=False
        Leave out the standards that ``primary`` lacks, which are otherwise an error.

    Warns
    -----
    UserWarning
        If a property's error on the new instrument exceeds its spread in the calibration set.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import add_instrument, fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> model = fit_model(MLPCR(3), simulated_dataset(), "nir1")
    >>> standards = model.template().take(range(0, 20, 2))
    >>> standards = replace(standards, values=standards.values + 0.05)
    >>> add_instrument(model, "nir2", None, standards, "offset").instruments
    ['nir1', 'nir2']
    """
    _check_name(model, name, replace)
    if not isinstance(transfer, Transfer):
        transfer = make_plugin("transfers", transfer or "auto")
    if model.classes:
        transfer = _for_classes(model, transfer, references)
    primary = model.template() if primary is None else primary
    if transfer.needs_pairs:
        standards = _match(model, primary, secondary, references, skip_unmatched)
        if rejected := model.evaluate(standards.primary.values, standards.primary.sd).rejected:
            row, reason = min(rejected.items())
            raise SigmaspecError(
                f"standard '{standards.primary.samples[row]}' of {primary.source} is rejected "
                f"({reason}); measure it again, or leave it out"
            )
    elif references is not None:
        raise SigmaspecError(
            "this transfer takes no laboratory values; give them to 'sigmaspec update' afterwards"
        )
    else:
        secondary = model.calibration.estimator.arrange(secondary)
        first, second = (_some(each, _MAX_ROUTINE) for each in (model.conform(primary), secondary))
        standards = Standards(_screened(first), _screened(second))
    fitted = clone(transfer).fit(standards, model.calibration)
    model = _with_instrument(model, name, fitted, standards)
    if useless := unpredictable(model, name):
        found = "; ".join(f"{label} ({why})" for label, why in useless.items())
        cure = "try another transfer" if fitted.needs_pairs else "measure standards on both"
        message = f"instrument '{name}' can't predict {found}; {cure}, or calibrate it on its own"
        warnings.warn(message, stacklevel=2)
    return model


def unpredictable(model: Model, instrument: str) -> dict[str, str]:
    """Name the properties that a secondary predicts no better than their mean would, and say why.

    The standards' held-out differences count too, since a plugin's error bars may omit them. Their
    median is used, as a mislabelled standard says nothing of the transfer.
    """
    if model._range is None:
        return {}
    profile = model.profiles[instrument]
    typical = median_of_known(np.abs(profile.after - profile.primary)) if len(profile.after) else 0
    # A difference from the primary includes the primary's own error, so that is subtracted.
    own = typical_sd(model, model.instrument)
    shown = np.sqrt(((SD_PER_MEDIAN * typical) ** 2 - own**2).clip(0))
    # An expected error that already exceeds the spread is quoted as it is, to match other output.
    expected = profile.expected_error
    errors = np.where(expected <= model._spread, np.maximum(expected, shown), expected)
    return {
        name: f"its error of {error:.3g} is {error / spread:.1f} times its spread of {spread:.3g}"
        if np.isfinite(error)
        else "its spectra are rejected"
        for name, error, spread in zip(model.properties, errors, model._spread, strict=True)
        if spread > 0 and not error <= spread
    }


def carry_over(parent: Model, model: Model) -> Model:
    """Give the parent's other instruments to a ``model`` whose calibration was refitted."""
    for name, profile in parent.profiles.items():
        # Any warning about the standards was given when the instrument was added.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            transfer = profile.transfer.carry_over(profile.standards, model.calibration)
        model = _with_instrument(model, name, transfer, profile.standards)
    return model


def expected_error(model: Model, instrument: str) -> Array:
    """Return the root mean square error to expect of an instrument's predictions.

    On the primary it is the RMSECV, with any correction. The error bars of the calibration's own
    spectra would understate it, since a flexible method is surest at the samples that it has seen.
    """
    calibration, correction = model.calibration, model.corrections.get(instrument)
    known, validated = calibration.data.references, hasattr(calibration.estimator, "rmsecv_")
    if instrument != model.instrument or known is None or not validated:
        return typical_sd(model, instrument)
    values = calibration.cross_evaluate().values
    sd = np.broadcast_to(root_mean_square(values - known), values.shape)
    if correction:
        sd = correction.adjusted(values, sd, np.zeros(len(sd), dtype=bool))[1]
    return root_mean_square(sd)


def typical_sd(model: Model, instrument: str) -> Array:
    """Return the error bar that an instrument's calibration spectra or standards typically get."""
    spectra = _some(model.template(instrument), _MAX_TYPICAL)
    return root_mean_square(model.evaluate(spectra.values, spectra.sd, instrument).sd)


def candidate_table(model: Model, instrument: str) -> tuple[list[str], list[list[str | float]]]:
    """Return the headings, and a row for each candidate of a transfer, best first."""
    found = model.profiles[instrument].transfer.candidates()

    def rank(label: str) -> tuple[float, float]:
        weight, errors = found[label]
        return -round(weight, 2), float(np.log(np.nan_to_num(errors, nan=np.inf) + 1e-300).sum())

    return ["candidate", "weight", *model.properties], [
        [label, f"{found[label][0]:.0%}", *found[label][1].tolist()]
        for label in sorted(found, key=rank)
    ]


def _with_instrument(model: Model, name: str, transfer: Transfer, standards: Standards) -> Model:
    """Return the model with a fitted transfer's profile, and any correction that it inherits."""
    none = np.empty((0, len(model.properties)))
    after = transfer.held_out(standards, model.calibration) if transfer.needs_pairs else none
    profile = Profile(transfer, standards, _method(transfer), none, none, after, none)
    corrections = {key: each for key, each in model.corrections.items() if key != name}
    model = replace(
        model, profiles=model.profiles | {name: profile}, corrections=corrections, hash=None
    )
    if (correction := inherited(model, name)) is not None:
        model = replace(model, corrections=corrections | {name: correction})
    if transfer.needs_pairs:
        # The two instruments are compared both with their corrections, or both without.
        judge, first = model if correction else replace(model, corrections={}), standards.primary
        profile = replace(
            profile,
            primary=judge.evaluate(first.values, first.sd).values,
            before=np.where(np.isnan(after), np.nan, _untransferred(judge, standards.secondary)),
            after=correction.adjustment(after, np.zeros(after.shape))[0] if correction else after,
        )
    profile = replace(profile, expected_error=expected_error(model, name))
    return replace(model, profiles=model.profiles | {name: profile})


def _for_classes(model: Model, transfer: Transfer, references: References | None) -> Transfer:
    if not transfer.needs_pairs or references is not None:
        raise SigmaspecError(
            "a classifier is transferred by standards that both instruments have measured, and by "
            "their spectra alone; leave out --unpaired and --reference"
        )
    if model.calibration.data.labels is None:
        raise SigmaspecError("this model holds no calibration data; build it with fit_model")
    return ClassTransfer(transfer)


def _some(spectra: Spectra, most: int) -> Spectra:
    """Return at most so many spectra, evenly spaced."""
    count = len(spectra.values)
    return spectra.take(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _check_name(model: Model, name: str, replacing: bool) -> None:
    if not name.strip():
        raise SigmaspecError("the instrument's name is empty; give the one that it sends")
    if name == model.instrument:
        raise SigmaspecError(
            f"'{name}' is the instrument that was calibrated; give the second one another name"
        )
    if name in model.profiles and not replacing:
        raise SigmaspecError(
            f"the model already has instrument '{name}'; pass --replace to transfer to it again"
        )


def _match(
    model: Model, primary: Spectra, secondary: Spectra, table: References | None, skip: bool
) -> Standards:
    """Pair the standards by name, and refuse a set that is too small or has a name twice."""
    primary, secondary = model.conform(primary), model.calibration.estimator.arrange(secondary)
    kept, rows = match_or_warn(secondary, primary, skip)
    wanted = {sample_key(name) for name in secondary.take(kept).samples}
    for spectra in (primary, secondary):
        counts = Counter(map(sample_key, spectra.samples))
        for name in spectra.samples:
            if sample_key(name) in wanted and counts[sample_key(name)] > 1:
                raise SigmaspecError(
                    f"{spectra.source} has standard '{name}' more than once; keep one, or the mean"
                )
    if len(kept) < _MIN_STANDARDS:
        raise SigmaspecError(
            f"{secondary.source} has {len(kept)} standards, and a transfer needs "
            f"{_MIN_STANDARDS} to judge its own error; measure more, ten if you can"
        )
    primary, secondary = _screened(primary.take(rows)), _screened(secondary.take(kept))
    references = None if table is None else _references(table, secondary, model)
    return Standards(primary, secondary, references)


def _screened(spectra: Spectra) -> Spectra:
    """Mark infinite values as missing, and refuse a standard that can't be used."""
    observed = np.isfinite(spectra.values)
    if spectra.sd is not None:
        observed &= ~np.isposinf(spectra.sd)
    for row, name in enumerate(spectra.samples):
        if not observed[row].any():
            raise SigmaspecError(f"standard '{name}' of {spectra.source} is empty; leave it out")
        if spectra.sd is not None and not np.all(spectra.sd[row][observed[row]] > 0):
            raise SigmaspecError(
                f"standard '{name}' of {spectra.source} has a standard deviation that isn't "
                "positive; correct it"
            )
    return replace(spectra, values=np.where(observed, spectra.values, np.nan))


def _references(table: References, spectra: Spectra, model: Model) -> Array:
    """Return the standards' reference values, NaN where the table has none."""
    values = np.full((len(spectra.samples), len(model.properties)), np.nan)
    kept, rows = match_samples(spectra, table, skip_unmatched=True)
    values[kept] = property_columns(table, model.properties, model.units)[rows]
    return values


def _untransferred(model: Model, secondary: Spectra) -> Array:
    """Predict the secondary's spectra as if they were the primary's; NaN if their axis differs."""
    try:
        spectra = model.conform(secondary)
    except SigmaspecError:
        return np.full((len(secondary.samples), len(model.properties)), np.nan)
    return model.evaluate(spectra.values, spectra.sd).values


def standards_alike(model: Model, instrument: str) -> str:
    """Say how many of a classifier's standards get the same class on both instruments."""
    profile = model.profiles[instrument]
    after, before = (
        np.sum((each.argmax(axis=1) == profile.primary.argmax(axis=1)) & np.isfinite(each[:, 0]))
        for each in (profile.after, profile.before)
    )
    text = f"{after} of {len(profile.after)} get the class that they have on {model.instrument}"
    return text + f" ({before} before)" * bool(np.isfinite(profile.before).any())


def _method(transfer: Transfer) -> str:
    transfer = transfer.transfer if isinstance(transfer, ClassTransfer) else transfer
    try:
        return registry().identify(type(transfer)).name
    except SigmaspecError:
        return type(transfer).__name__
