"""Adds instruments to a model."""

from collections import Counter
from dataclasses import replace

import numpy as np
from sklearn.base import clone

from .._arrays import Array
from .._data.matching import match_samples, sample_key
from .._data.spectra import References, Spectra
from .._exceptions import SigmaspecError
from .._interfaces.transfer import Profile, Standards, Transfer, root_mean_square
from .._registry.loading import log, registry
from .._registry.settings import make_plugin
from .model import Model

_MIN_STANDARDS = 3


def add_instrument(
    model: Model,
    name: str,
    primary: Spectra,
    secondary: Spectra,
    transfer: Transfer | str | None = None,
    *,
    references: References | None = None,
    replace: bool = False,
    skip_unmatched: bool = False,
) -> Model:
    """Return a model that also serves the instrument ``name``. ``model`` stays as it is.

    ``secondary`` holds the standards as that instrument measured them. They are found by name
    in ``primary`` and in ``references``, which may hold other samples too. ``transfer`` is
    copied before it is fitted; as text it is ``name:key=value,...``, and by default ``auto``.
    """
    _check_name(model, name, replace)
    if not isinstance(transfer, Transfer):
        transfer = make_plugin("transfers", transfer or "auto")
    standards = _match(model, primary, secondary, references, skip_unmatched)
    primary, secondary, calibration = standards.primary, standards.secondary, model.calibration
    own = model.evaluate(primary.values, primary.sd)
    for row, reason in own.rejected.items():
        raise SigmaspecError(
            f"standard '{primary.samples[row]}' of {primary.source} is rejected ({reason}); "
            "measure it again, or leave it out"
        )

    fitted = clone(transfer).fit(standards, calibration)
    served = fitted.evaluate(secondary.values, secondary.sd, calibration)
    after = fitted.held_out(standards, calibration)
    before, expected = _untransferred(model, secondary), root_mean_square(served.sd)
    profile = Profile(fitted, standards, _method(fitted), own.values, before, after, expected)
    return Model(calibration, model.instrument, model.profiles | {name: profile})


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
    primary, secondary = model.conform(primary), model.calibration.estimator.arrange(secondary)
    kept, rows = match_samples(secondary, primary, skip)
    if skipped := len(secondary.samples) - len(kept):
        log.warning("warning: left out %d standards that %s lacks", skipped, primary.source)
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
    references = None if table is None else _references(table, secondary, model.properties)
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


def _references(table: References, spectra: Spectra, properties: list[str]) -> Array:
    """Return the standards' reference values, NaN where the table has none."""
    values = np.pad(table.values.astype(float), (0, 1), constant_values=np.nan)
    rows = {sample_key(name): row for row, name in enumerate(table.samples)}
    columns = {sample_key(name): column for column, name in enumerate(table.properties)}
    values = values[[rows.get(sample_key(name), -1) for name in spectra.samples]]
    return values[:, [columns.get(sample_key(name), -1) for name in properties]]


def _untransferred(model: Model, secondary: Spectra) -> Array:
    try:
        spectra = model.conform(secondary)
    except SigmaspecError:
        return np.full((len(secondary.samples), len(model.properties)), np.nan)
    return model.evaluate(spectra.values, spectra.sd).values


def _method(transfer: Transfer) -> str:
    try:
        return registry().identify(type(transfer)).name
    except SigmaspecError:
        return type(transfer).__name__
