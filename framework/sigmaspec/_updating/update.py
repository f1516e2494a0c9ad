"""Updates a model from laboratory values: leaves it alone, corrects it, or refits it.

A *correction* leaves the calibration as it is. It turns a prediction ``p`` into
``p + bias + slope * (p - centre)``, as in Bouveresse and others (1996), and scales its error bar. A
*refit* fits the calibration or a transfer again, with the new samples. For each instrument in turn:

1. ``samples.py`` averages the replicates, and ``record.py`` joins the samples to those of earlier
   updates, each with a prediction by a model that hadn't seen it.
2. ``wrong_values.py`` keeps out single wrong values, and ``pairing.py`` refuses a muddled table.
3. ``correction_fit.py`` fits the correction (``_model/bias.py`` has the statistical model). It also
   extends the limits of T² and Q to spectra that were outside them (``shift.py``).
4. ``refitting.py`` tries a refit, and keeps it if it predicts the samples better.

After a refit of the calibrated instrument, the primary, the others' transfers are fitted again.
``benchmarks/updating.py`` measures all this on real data. A constant that is called a judgement has
no derivation, and no benchmark varies it.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache

import numpy as np

from .._arrays import Array
from .._data.dataset import Dataset
from .._exceptions import SigmaspecError
from .._model.correction import excess
from .._model.fleet import expected_error
from .._model.lineage import Revision
from .._model.model import Model
from .correction_fit import CorrectionFit, fit_correction
from .pairing import Pairing
from .record import Record, screened
from .refitting import refit_primary, refit_secondary
from .samples import conformed

# A bound on the time. Only the median of so many spectra's distances is needed.
_MOST_CHECKED = 20


def check_updatable(model: Model) -> None:
    if model.classes:
        raise SigmaspecError(
            "a classifier has no bias to correct, and can't be updated; add the new spectra and "
            "their labels to its files, and fit it again"
        )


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
        the name and values of an earlier sample replaces that one, unless the name is only a
        row's number. Values that share one of its ``batches`` count as one batch, and so do
        values that come together with none.
    instrument : str, optional
        The one that measured a single ``Dataset``; by default the calibrated one.

    Returns
    -------
    Model
        The last entry of its ``lineage`` says what was done, and the expected errors.

    Raises
    ------
    SigmaspecError
        If the values don't follow the spectra, as when they are a row out of step.

    References
    ----------
    Bias and slope: Bouveresse and others (1996). Their course in time: Harrison and Stevens (1976).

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
    check_updatable(model)
    if not isinstance(data, Dataset | Mapping) or (isinstance(data, Mapping) and instrument):
        raise SigmaspecError(
            "give one Dataset and its instrument, or a Dataset for each instrument"
        )
    given = data if isinstance(data, Mapping) else {instrument or model.instrument: data}
    records = {name: Record.stored(model, name) for name in model.corrections}
    records = {name: record for name, record in records.items() if len(record.new)}
    for name, samples in given.items():
        samples, dropped = conformed(model, samples, name)
        _check_instrument(model, samples, name, stated=given is data or instrument is not None)
        record = replace(records.get(name) or Record.empty(samples), reasons=dropped)
        records[name] = record.plus(samples, model, name)
    changed = [name for name, record in records.items() if record.new.any()]
    if not changed:
        raise SigmaspecError("the model has had every one of these samples; give it new ones")
    records = {name: screened(model, name, record) for name, record in records.items()}
    for name in changed:
        Pairing.of(model, name, records[name]).check_order()

    start = {name: fit_correction(model, name, record) for name, record in records.items()}
    updated, final, done = _refitted(replace(model, hash=None), start)
    # This comes after the refits, since one may be what makes the predictions follow the values.
    for name in changed:
        Pairing.of(model, name, final[name].record).check_agreement()
    updated = _corrected(updated, final)
    revision = _revision(model, updated, start, final, done)
    for reason in revision.left_out:
        warnings.warn(f"kept out {reason}", stacklevel=2)
    return replace(updated, lineage=[*model.lineage, revision])


def _refitted(
    model: Model, fits: dict[str, CorrectionFit]
) -> tuple[Model, dict[str, CorrectionFit], dict[str, str]]:
    """Try a refit of the primary and then of each secondary.

    Return the resulting model, its corrections, and what was done to each instrument.
    """
    fits, done, primary = dict(fits), {}, fits.get(model.instrument)
    if primary and primary.record.new.any() and (found := refit_primary(model, primary)):
        model, fits[model.instrument] = found
        done = dict.fromkeys(model.profiles, "carried over") | {model.instrument: "refitted"}
    for name in [name for name in model.profiles if name in fits]:
        if name in done:
            fits[name] = fit_correction(model, name, fits[name].record.repredicted(model, name))
        changed = name in done or fits[name].record.new.any()
        if changed and (found := refit_secondary(model, name, fits[name])):
            (model, fits[name]), done[name] = found, "refitted"
    return model, fits, done


def _check_instrument(model: Model, data: Dataset, name: str, stated: bool) -> None:
    """Refuse spectra that are more like another instrument's, or warn if ``name`` was ``stated``.

    That is if they are outside their own instrument's limits, and twice as far out as on another
    with the same axis. The factor is a judgement.
    """

    @cache
    def distance(instrument: str) -> float:
        """The spectra's typical T² or Q on an instrument, as a multiple of its limit."""
        result = model.evaluate(data.spectra.values[-_MOST_CHECKED:], None, instrument)
        return float(np.median(np.nan_to_num(excess(result), nan=np.inf)))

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


def _corrected(model: Model, fits: dict[str, CorrectionFit]) -> Model:
    """Return the model with those corrections, and the expected errors that they give."""
    corrections = {name: each.correction for name, each in fits.items()}
    model = replace(model, corrections=model.corrections | corrections)
    profiles = {
        name: replace(profile, expected_error=expected_error(model, name))
        for name, profile in model.profiles.items()
    }
    return replace(model, profiles=profiles)


def _revision(
    parent: Model,
    model: Model,
    start: dict[str, CorrectionFit],
    final: dict[str, CorrectionFit],
    done: dict[str, str],
) -> Revision:
    """Describe the update. ``start`` has the corrections before any refit, and ``final`` after."""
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
