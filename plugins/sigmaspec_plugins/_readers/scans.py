"""Puts together the spectra of a file that gives each its own axis."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sigmaspec import Array, SigmaspecError, Spectra, align, sample_key

from .files import MAX_VALUES, check_size, listed, stem

log = logging.getLogger("sigmaspec")


@dataclass(frozen=True)
class Scan:
    """One spectrum. ``unit`` is that of ``x``, and ``quantity`` is what ``y`` measures."""

    name: str
    x: Array
    y: Array
    unit: str | None
    quantity: str


def combine(
    path: Path, scans: list[Scan], options: Mapping[str, Any], merge: bool = False
) -> Spectra:
    """Return the scans, or the one that the option ``scan`` chooses.

    With ``merge``, scans on different axes are spread over all their axis values.
    """
    alone = len(scans) == 1
    if not alone and "scan" in options:
        scans = [_chosen(path, scans, str(options["scan"]))]
    names = [stem(path)] if alone else [scan.name for scan in scans]
    labels = {"quantity": [scan.quantity for scan in scans]}
    if alone and scans[0].name:
        labels["title"] = [scans[0].name]
    cure = f"choose one with --read scan=NAME or a number from 1 to {len(scans)}"

    first, *_ = each = [Spectra(scan.y[None], scan.x, [""], scan.unit) for scan in scans]
    try:
        axis, values = first.axis, np.vstack([align(one, first).values for one in each])
    except SigmaspecError:
        if not merge or len({scan.unit for scan in scans}) > 1:
            raise SigmaspecError(
                f"{path} has {len(scans)} spectra, each on its own axis, which make no one table; "
                + cure
            ) from None
        axis, values = _merged(path, scans)
        log.warning(
            "warning: the spectra of %s are on different axes, so each has empty cells where "
            "only others were measured; %s", path, cure,
        )  # fmt: skip
    if len(quantities := dict.fromkeys(map(sample_key, labels["quantity"]))) > 1:
        log.warning(
            "warning: %s mixes %d units (%s), and none is converted; %s",
            path, len(quantities), listed(dict.fromkeys(labels["quantity"])), cure,
        )  # fmt: skip
    return Spectra(values, axis, names, first.unit, labels=labels)


def _chosen(path: Path, scans: list[Scan], wanted: str) -> Scan:
    named = [scan for scan in scans if sample_key(scan.name) == sample_key(wanted)]
    if len(named) == 1:
        return named[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(scans):
        return scans[int(wanted) - 1]
    raise SigmaspecError(
        f"{path} has no one scan {wanted!r}; give a number from 1 to {len(scans)}, or one of "
        + listed(scan.name for scan in scans)
    )


def _merged(path: Path, scans: list[Scan]) -> tuple[Array, Array]:
    axis = np.unique(np.concatenate([scan.x for scan in scans]))
    check_size(path, len(axis) * len(scans), MAX_VALUES, "values")
    values = np.full((len(scans), len(axis)), np.nan)
    for row, scan in zip(values, scans, strict=True):
        if len(np.unique(scan.x)) < len(scan.x):
            raise SigmaspecError(f"{path}: {scan.name!r} repeats an axis value; export it anew")
        row[np.searchsorted(axis, scan.x)] = scan.y
    order = slice(None, None, -1 if scans[0].x[0] > scans[0].x[-1] else 1)
    return axis[order], values[:, order]
