"""The check that every reader's result must pass, whichever reader made it.

A reader knows a file's format, but may still take bookkeeping for measurements. So the result is
judged by its numbers: the axis varies, no sample is an axis (``axes``), an instrument's own signal
(``signals``) or a setting (``levels``), and no channel is a counter or a serial number
(``channels``). What is proven is mended if there is only one way. What no measurement would look
like is refused, and what one might is read with a warning.

A spike, a dead channel or a blank scan is a fault of the measurement and not of the reading: it
passes, for the model to judge. So does any scan that is named like the others, as corn17 is like
corn18.

The thresholds are round numbers, set so that two tests pass: that of bookkeeping under random names
(``tests/readers/test_exports.py``), and the study of real spectra (``test_checking.py``).
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._data.matching import sample_key, standard_unit
from ..._data.spectra import Spectra
from ..._exceptions import SigmaspecError
from ..._interfaces.reader import Reader
from .axes import without_axes
from .channels import checked_channels
from .findings import form, without_channels, without_samples
from .levels import check_levels
from .signals import without_signals

OPTIONS = ("check", "leave_out")


def checked(spectra: Spectra, path: Path, options: Mapping[str, Any]) -> Spectra:
    """Return what a reader made of a file, mended if need be, or refuse it."""
    spectra = replace(_well_formed(spectra), source=str(path))
    spectra = _without_unwanted(spectra, options.get("leave_out", []), numbered=not path.is_dir())
    if options.get("check") is False or not spectra.samples:
        return spectra
    _check_axis(spectra)
    if spectra.values.ndim == 3:
        return spectra
    with np.errstate(all="ignore"):
        # Channels with names of their own lie on no axis, so a row of them has no shape to judge.
        if len(set(map(form, spectra.channels or []))) < 2:
            spectra = without_axes(spectra)
            # With layout=columns, the user has said that each column is a sample.
            if options.get("layout") != "columns" and len(spectra.samples) > 1:
                spectra = without_signals(spectra)
                check_levels(spectra)
        return checked_channels(spectra)


def _well_formed(spectra: Spectra) -> Spectra:
    """Check what only a fault in the reader itself could break."""
    values, axis = np.asarray(spectra.values, float), np.asarray(spectra.axis, float)
    if values.ndim not in (2, 3) or axis.shape != values.shape[-1:] or not axis.size:
        raise ValueError(f"values of shape {values.shape} on an axis of shape {axis.shape}")
    if len(spectra.samples) != len(values):
        raise ValueError(f"{len(spectra.samples)} names for {len(values)} samples")
    if not np.isfinite(axis).all():
        raise ValueError("the axis has missing values")
    samples = list(map(str, spectra.samples))
    return replace(
        spectra, values=values, axis=axis, samples=samples, unit=standard_unit(spectra.unit)
    )


def _check_axis(spectra: Spectra) -> None:
    axis = spectra.axis
    if len(axis) > 1 and axis.min() == axis.max():
        raise SigmaspecError(
            f"{spectra.source} has {axis[0]:.8g} for all {len(axis)} values of its axis, so it "
            "holds no spectrum; export it with its axis, or pass --read layout=rows if each row "
            "is a sample"
        )


def _without_unwanted(spectra: Spectra, option: Any, numbered: bool) -> Spectra:
    """Apply the option ``leave_out``, which names samples or channels.

    If ``numbered``, it may also say ``sample 3``. For a folder, that was applied to each file.
    """
    names = option if isinstance(option, list | tuple) else [option]
    if not (wanted := {sample_key(str(name)) for name in names}):
        return spectra

    def places(names: list[str], noun: str) -> list[int]:
        found = [
            k
            for k, name in enumerate(names)
            if sample_key(name) in wanted or (numbered and f"{noun}{k + 1}" in wanted)
        ]
        return found if len(found) < len(names) else []

    channels = spectra.channels or [""] * len(spectra.axis)
    rows, columns = places(spectra.samples, "sample"), places(channels, "channel")
    if not rows and not columns:
        Reader.unused("leave_out", "it has no such sample or channel")
    spectra = without_samples(spectra, rows, "as asked") if rows else spectra
    return without_channels(spectra, columns, "as asked") if columns else spectra
