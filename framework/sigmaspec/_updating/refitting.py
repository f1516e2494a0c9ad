"""Fits a calibration or a transfer again with the new samples, if that predicts them better.

A refit competes with the present model. Each gets the best bias and slope for its own held-out
predictions, and they are compared by the likelihood of the laboratory's values. Both are given the
same error bars for that, or else the one with narrower bars would win without predicting better.
A secondary's refit is kept if its likelihood is higher. The primary's is kept if::

    log likelihood of the refit - that of the present model - harm + log(prior odds) >= 0

``harm`` is what the refit loses on the original calibration set. The rule is this project's own.
"""

from dataclasses import replace

import numpy as np

from .._arrays import Array, mean_of_known
from .._data.folds import calibration_folds, hold_out
from .._exceptions import SigmaspecError
from .._model.calibration import Calibration
from .._model.fleet import carry_over
from .._model.model import Model
from .._registry.loading import log
from .batches import batches_matter, in_blocks
from .correction_fit import CorrectionFit, evidence, fit_correction
from .record import Record, uncorrected
from .samples import extended

# Fewer new samples than this, which is a judgement, can't show whether a refit is better. They are
# kept for a later update.
_FEWEST_TO_REFIT = 5
# The prior odds on a refit depend on whether the new samples add a twentieth to the calibration
# set. So many nearly always help, though by less than a few held-out errors can show. With fewer,
# the gain is smaller than the chance differences between two fits. With even odds, the RMSEP in
# benchmarks.constants changes by under 1%.
_SUBSTANTIAL, _ODDS_IF_SUBSTANTIAL, _ODDS_OTHERWISE = 0.05, 5, 0.1
# A refit may not multiply the held-out error on the original calibration set by more than this.
# benchmarks.constants varies it.
_MOST_HARM = 1.2


def refit_primary(model: Model, present: CorrectionFit) -> tuple[Model, CorrectionFit] | None:
    """Return the fleet on a calibration with the new samples, if that predicts them no worse."""
    calibration, record = model.calibration, present.record
    data, count = calibration.data, len(record.usable)
    if not _ready(record) or data.references is None or model.properties != data.properties:
        return None
    if present.unchecked:
        # A refit would make the shifted spectra ordinary ones, whose bias nothing has measured.
        return None
    # ``kept`` is the original calibration set. The last refit's samples follow it, and are taken
    # from the record again, since they may have been corrected or replaced.
    kept = np.arange(len(data.references) - record.refitted)
    try:
        refitted = calibration.refit(extended(calibration, kept, record.usable_samples))
        before = calibration.cross_evaluate().values[kept]
        held_out = refitted.cross_evaluate()
        after, unseen = np.split(held_out.values, [len(kept)])
        # The mean squared held-out errors on the original set, without and with the new samples.
        old, new = (mean_of_known((each - data.references[kept]) ** 2) for each in (before, after))
        if np.any(new > _MOST_HARM**2 * old):
            return None
        predicted = _without_each(refitted, count) if in_blocks(refitted.data) else unseen
    except ValueError as error:
        log.warning("warning: the calibration can't be refitted with these samples: %s", error)
        return None
    # The refit is judged ``alone``, since fitting the transfers again is slow.
    alone = replace(model, calibration=refitted, profiles={}, hash=None)
    biased = present.correction.adjustment.terms[:, 0] != 0
    name, learnt, sd = model.instrument, record.refitted_as(predicted, unseen), held_out.sd[-count:]
    gain = evidence(alone, name, learnt, sd, biased) - evidence(model, name, record, sd)
    # The log likelihood that the refit would lose on as many samples like the original ones.
    harm = count / 2 * np.nansum(np.log(new / old).clip(0))
    substantial = count - record.refitted >= _SUBSTANTIAL * len(data.references) or record.revised
    odds = _ODDS_IF_SUBSTANTIAL if substantial else _ODDS_OTHERWISE
    if gain - harm + np.log(odds) < 0:
        return None
    rival = fit_correction(alone, name, learnt, biased)
    alone = replace(alone, corrections={name: rival.correction})
    try:
        return carry_over(model, alone), rival
    except SigmaspecError as error:
        log.warning("warning: no refit, since an instrument can't be carried over: %s", error)
        return None


def refit_secondary(
    model: Model, name: str, present: CorrectionFit
) -> tuple[Model, CorrectionFit] | None:
    """Return the model whose transfer has learnt from the samples, if that predicts them better."""
    profile, record = model.profiles[name], present.record
    if not _ready(record):
        return None
    samples, rest = record.usable_samples, (profile.standards, model.calibration)
    if (found := profile.transfer.learn(replace(samples, batches=None), *rest)) is None:
        return None
    # That held out one sample at a time. ``strict`` holds out whole batches, to judge the refit by.
    (transfer, predicted), strict = found, None
    if batches_matter(model.calibration.data, samples):
        strict = profile.transfer.learn(samples, *rest)
    rival = replace(model, profiles=model.profiles | {name: replace(profile, transfer=transfer)})
    learnt = record.refitted_as(predicted, (strict or found)[1])
    sd = uncorrected(model, name, samples).sd
    if evidence(rival, name, learnt, sd) <= evidence(model, name, record, sd):
        return None
    return rival, fit_correction(rival, name, learnt)


def _ready(record: Record) -> bool:
    """Whether enough samples have come since the last refit, or one that it had was revised."""
    enough = len(record.usable) >= _FEWEST_TO_REFIT
    return enough and (record.revised or len(record.usable) - record.refitted >= _FEWEST_TO_REFIT)


def _without_each(calibration: Calibration, count: int) -> Array:
    """Predict the last ``count`` samples by fits that lack them, but have the rest of their batch.

    A fit without the whole batch would show a bias, such as a new lamp's, that the refit has
    learnt already. Correcting that would take it off twice.
    """
    data = calibration.data
    rows = np.arange(len(data.spectra.values))
    first, new = rows[:-count], rows[-count:]

    def predict(train: Array, test: Array) -> Array:
        fitted = data.take(np.r_[first, new[train]])
        return calibration.predict_refitted(fitted, data.take(new[test]))

    # Each fold costs a whole fit, so there are five and not the usual ten.
    return hold_out(predict, calibration_folds(count, folds=5))
