"""Updates a model: by leaving it alone, by a bias and slope, or by refitting it."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache

import numpy as np

from .._arrays import Array, mean_of_known
from .._data.dataset import Dataset
from .._exceptions import SigmaspecError
from .._model.correction import excess
from .._model.fleet import carry_over, expected_error
from .._model.lineage import Revision
from .._model.model import Model
from .._registry.loading import log
from .account import Account, account
from .record import Record, screened
from .samples import conformed, extended

# Fewer new samples than this can't show whether a refit is better. They are kept for a later one.
_FEWEST_TO_REFIT = 5
# The prior odds on a refit. Samples that add a twentieth to the calibration set nearly always help,
# by less than a few held-out errors can show. Fewer help less than a fresh fit varies by chance.
_SUBSTANTIAL, _ODDS_IF_SUBSTANTIAL, _ODDS_OTHERWISE = 0.05, 5, 0.1
# A refit may not raise the held-out error on the original calibration set by more than this.
_MOST_HARM = 1.2
# Spectra enough to tell one instrument from another.
_MOST_CHECKED = 20


def update_model(
    model: Model, data: Dataset | Mapping[str, Dataset], instrument: str | None = None
) -> Model:
    """Return a model that has learnt from new spectra with laboratory values.

    For each instrument, held-out errors on its values decide among leaving it alone, correcting
    its bias and slope, and refitting with the new samples. A value that the others don't bear out
    is kept out, with a warning. Error bars and limits follow, and every instrument is carried over.

    Parameters
    ----------
    model : Model
        The model to start from, which stays as it is.
    data : Dataset, or dict of Dataset by instrument
        The samples, oldest first, since the recent ones count most. Their properties are found by
        name, and NaN marks an absent value. Replicates are averaged. A spectrum that the model
        has had before is passed over, unless its values have been corrected. A new spectrum with
        the name and values of an earlier sample replaces that one.
    instrument : str, optional
        The one that measured a single ``Dataset``; by default the calibrated one.

    Returns
    -------
    Model
        The last entry of its ``lineage`` says what was done, and the expected errors.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import fit_model, update_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> model, new = fit_model(MLPCR(3), simulated_dataset()), simulated_dataset(seed=1)
    >>> new = replace(new, references=new.references + 0.05)  # the model reads 0.05 too low
    >>> updated = update_model(model, new.take(range(20)))
    >>> errors = updated.predict(new.spectra.values[20:]) - new.references[20:]
    >>> bool(abs(errors.mean()) < 0.005)
    True
    """
    if not isinstance(data, Dataset | Mapping) or (isinstance(data, Mapping) and instrument):
        raise SigmaspecError(
            "give one Dataset and its instrument, or a Dataset for each instrument"
        )
    given = data if isinstance(data, Mapping) else {instrument or model.instrument: data}
    records = {name: Record.stored(model, name) for name in model.corrections}
    records = {name: record for name, record in records.items() if len(record.new)}
    for name, samples in given.items():
        samples = conformed(model, samples, name)
        _check_instrument(model, samples, name, stated=given is data or instrument is not None)
        records[name] = (records.get(name) or Record.empty(samples)).plus(samples, model, name)
    if not any(record.new.any() for record in records.values()):
        raise SigmaspecError("the model has had every one of these samples; give it new ones")

    accounts = {name: account(model, name, screened(model, name, r)) for name, r in records.items()}
    start, updated, done = dict(accounts), replace(model, hash=None), {}
    primary = accounts.get(model.instrument)
    if primary and primary.record.new.any() and (found := _refit_primary(model, primary)):
        updated, accounts[model.instrument] = found
        done = dict.fromkeys(model.profiles, "carried over") | {model.instrument: "refitted"}
    for name in [name for name in model.profiles if name in accounts]:
        if name in done:
            accounts[name] = account(
                updated, name, accounts[name].record.repredicted(updated, name)
            )
        changed = name in done or accounts[name].record.new.any()
        if changed and (found := _refit_secondary(updated, name, accounts[name])):
            (updated, accounts[name]), done[name] = found, "refitted"

    updated = _corrected(updated, accounts)
    revision = _revision(model, updated, start, accounts, done)
    for reason in revision.left_out:
        warnings.warn(f"kept out {reason}", stacklevel=2)
    return replace(updated, lineage=[*model.lineage, revision])


def _check_instrument(model: Model, data: Dataset, name: str, stated: bool) -> None:
    """Refuse spectra that are more like another instrument's, or warn if theirs was ``stated``."""

    @cache
    def distance(instrument: str) -> float:
        X = data.spectra.values[-_MOST_CHECKED:]
        return float(
            np.median(np.nan_to_num(excess(model.evaluate(X, None, instrument)), nan=np.inf))
        )

    alike = [
        n for n in model.instruments if np.array_equal(model.template(n).axis, data.spectra.axis)
    ]
    if len(alike) < 2 or not (own := distance(name)) > 1:
        return
    least, nearest = min((distance(other), other) for other in alike)
    if least < own / 2:
        message = f"the spectra of {data.spectra.source} are more like {nearest}'s than {name}'s"
        if not stated:
            raise SigmaspecError(f"{message}; say whose they are with --instrument")
        warnings.warn(f"{message}; check the instrument's name", stacklevel=3)


def _refit_primary(model: Model, present: Account) -> tuple[Model, Account] | None:
    """Return the fleet on a calibration with the new samples, if that predicts them no worse."""
    calibration, record = model.calibration, present.record
    data = calibration.data
    if not _ready(record) or data.references is None or model.properties != data.properties:
        return None
    if present.unchecked:
        # A refit would take the shift within the model, with a bias that nothing has shown.
        return None
    # What the last refit added stands at the end, and may have been corrected or replaced since.
    kept, rows = np.arange(len(data.references) - record.refitted), record.usable
    try:
        refitted = calibration.refit(extended(calibration, kept, record.screened.take(rows)))
    except ValueError as error:
        log.warning("warning: the calibration can't be refitted with these samples: %s", error)
        return None
    before = calibration.cross_evaluate().values[kept]
    after, held_out = np.split(refitted.cross_evaluate().values, [len(kept)])
    old, new = (mean_of_known((values - data.references[kept]) ** 2) for values in (before, after))
    if np.any(new > _MOST_HARM**2 * old):
        return None
    alone = replace(model, calibration=refitted, profiles={}, hash=None)
    rival = account(alone, model.instrument, record.refitted_as(held_out))
    # Harm to the calibration set counts as if as many of its samples had come again.
    harm = len(rows) / 2 * np.nansum(np.log(new / old).clip(0))
    substantial = (
        len(rows) - record.refitted >= _SUBSTANTIAL * len(data.references) or record.revised
    )
    odds = _ODDS_IF_SUBSTANTIAL if substantial else _ODDS_OTHERWISE
    if rival.evidence - harm + np.log(odds) < present.evidence:
        return None
    alone = replace(alone, corrections={model.instrument: rival.correction})
    try:
        return carry_over(model, alone), rival
    except SigmaspecError as error:
        log.warning("warning: no refit, since an instrument can't be carried over: %s", error)
        return None


def _refit_secondary(model: Model, name: str, present: Account) -> tuple[Model, Account] | None:
    """Return the model whose transfer has learnt from the samples, if that predicts them better."""
    profile, record = model.profiles[name], present.record
    if not _ready(record):
        return None
    samples = record.screened.take(record.usable)
    if (found := profile.transfer.learn(samples, profile.standards, model.calibration)) is None:
        return None
    model = replace(model, profiles=model.profiles | {name: replace(profile, transfer=found[0])})
    rival = account(model, name, record.refitted_as(found[1]))
    return (model, rival) if rival.evidence > present.evidence else None


def _ready(record: Record) -> bool:
    enough = len(record.usable) >= _FEWEST_TO_REFIT
    return enough and (record.revised or len(record.usable) - record.refitted >= _FEWEST_TO_REFIT)


def _corrected(model: Model, accounts: dict[str, Account]) -> Model:
    model = replace(
        model,
        corrections=model.corrections | {name: each.correction for name, each in accounts.items()},
    )
    profiles = {
        name: replace(profile, expected_error=expected_error(model, name))
        for name, profile in model.profiles.items()
    }
    return replace(model, profiles=profiles)


def _revision(
    parent: Model,
    model: Model,
    start: dict[str, Account],
    final: dict[str, Account],
    done: dict[str, str],
) -> Revision:
    before: dict[str, Array] = {}
    after, actions, samples = {}, {}, {}
    for name in model.instruments:
        steps: list[list[str]] = [[done[name]] if name in done else [] for _ in model.properties]
        if name in final and final[name].record.new.any():
            record = final[name].record
            samples[name] = record.samples.spectra.take(np.flatnonzero(record.new)).samples
            steps = [a + b for a, b in zip(steps, final[name].describe(), strict=True)]
        if name in samples and len(final[name].rows):
            before[name], after[name] = start[name].error_of(parent), final[name].error_of(model)
        else:
            before[name], after[name] = expected_error(parent, name), expected_error(model, name)
        actions[name] = [", ".join(each) or "left alone" for each in steps]
    left_out = [reason for each in start.values() for reason in each.record.reasons]
    date = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    return Revision(parent.hash, date, samples, left_out, actions, before, after)
