"""Tells whether another model file gives an instrument another calibration.

A fleet shares one file, which changes whenever any instrument is added or updated. That mends
nothing for the others, so it must not clear their alarms.
"""

import zlib
from functools import lru_cache

from sigmaspec import Array, Model

from .._plant import Station


def calibration_key(station: Station) -> int:
    """Return a checksum of all that an instrument's results were learnt from, and how."""
    model, profile = station.model, station.profile
    # The calibrated instrument has no transfer, and its spectra are among what is shared.
    transfer, standards = None, []
    if own := model.profiles.get(profile):
        transfer, given = own.transfer, own.standards
        standards = [given.primary.values, given.secondary.values, given.references]
    # What the calibrated instrument learns, the others inherit.
    updates = [each for each in model.lineage if {profile, model.instrument} & each.samples.keys()]
    history = [(each.parent, each.date) for each in updates]
    return _checksum(standards, _shared(model), profile, transfer, history)


@lru_cache(maxsize=1)
def _shared(model: Model) -> int:
    fit = model.calibration
    steps = fit.preprocessing and fit.preprocessing.steps
    arrays = [fit.data.spectra.values, fit.data.references, fit.data.spectra.sd]
    labels = [] if fit.data.labels is None else [fit.data.labels.tolist()]
    # Replicates and batches decide the folds, and with them the rank and the error bars.
    labels += [each.tolist() for each in (fit.data.groups, fit.data.batches) if each is not None]
    return _checksum(arrays, fit.estimator, fit.error_model, steps, model.properties, *labels)


def _checksum(arrays: list[Array | None], *settings: object) -> int:
    value = zlib.crc32(ascii(settings).encode())
    for array in arrays:
        value = value if array is None else zlib.crc32(array.tobytes(), value)
    return value
