"""Passes the primary instrument's correction on to one that is transferred to it.

A transfer imitates the calibration's uncorrected predictions. If an update has found those biased
on the primary as it is now, the new instrument would have the same bias. So its line is fitted as
in an update, with the primary's corrected predictions of the standards as the laboratory's values.
"""

from dataclasses import replace

import numpy as np

from .bias import TRUST_AFTER_BIAS, fit_line
from .correction import Adjustment, Correction
from .model import Model
from .standards import places


def inherited(model: Model, name: str) -> Correction | None:
    """Return what makes a newly transferred instrument agree with the corrected primary.

    Standards from the original calibration set need none: they were measured before the primary
    changed, and the transfer goes to the primary as it was then.
    """
    profile, own = model.profiles[name], model.corrections.get(model.instrument)
    if own is None or not own.adjustment.terms.any():
        return None
    first, second = profile.standards.primary, profile.standards.secondary
    original = (places(first, model.template()) >= 0) & (places(first, own.samples.spectra) < 0)
    if original.mean() > 0.5:
        return None
    none, X = np.arange(0), first.values
    if profile.transfer.needs_pairs:
        # The transfer's own predictions are used, as laboratory values may have removed some bias.
        predicted, sd = profile.after, model.evaluate(second.values, second.sd, name).sd
    else:
        plain = replace(model, corrections={}).evaluate(X, first.sd)
        predicted, sd = plain.values, plain.sd
    # Any spread of the standards may show a slope, and the error bars never narrow.
    columns = zip(predicted.T, model.evaluate(X, first.sd).values.T, sd.T, strict=True)
    adjustment = Adjustment.of(
        [fit_line(x, y, s, spread=0, trust=TRUST_AFTER_BIAS, least_scale=1) for x, y, s in columns]
    )
    samples = replace(own.samples.take(none), spectra=second.take(none))
    return Correction(samples, own.predicted[none], own.outside[none], adjustment)
