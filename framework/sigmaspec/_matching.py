"""Matches samples by name, and axes by value."""

from dataclasses import replace

import numpy as np

from ._arrays import Array
from ._exceptions import SigmaspecError
from ._spectra import References, Spectra


def sample_key(name: str) -> str:
    """Return the form in which names are compared: without case or spacing."""
    return "".join(name.split()).casefold()


def match_samples(
    wanted: Spectra | References, table: Spectra | References, skip_unmatched: bool = False
) -> tuple[Array, Array]:
    """Return the rows of ``wanted`` that ``table`` has, and the row of ``table`` for each."""
    places = {sample_key(name): row for row, name in enumerate(table.samples)}
    found = [row for row, name in enumerate(wanted.samples) if sample_key(name) in places]
    absent = [name for name in wanted.samples if sample_key(name) not in places]
    if absent and not (skip_unmatched and found):
        more = f" (and {len(absent) - 1} more)" if len(absent) > 1 else ""
        raise SigmaspecError(
            f"{table.source} has no row for sample '{absent[0]}'{more} of {wanted.source}; "
            "add them, or pass --skip-unmatched"
        )
    return np.array(found), np.array([places[sample_key(wanted.samples[row])] for row in found])


def align(spectra: Spectra, like: Spectra, resample: bool = False) -> Spectra:
    """Return ``spectra`` on the axis of ``like``, turning a reversed axis round."""
    if spectra.values.shape[1:] == like.values.shape[1:]:
        if np.allclose(spectra.axis, like.axis):
            return spectra
        if np.allclose(spectra.axis[::-1], like.axis):
            sd = None if spectra.sd is None else spectra.sd[..., ::-1]
            return replace(spectra, values=spectra.values[..., ::-1], axis=like.axis, sd=sd)
    raise SigmaspecError(f"{spectra.source} is not on the axis of {like.source}")
