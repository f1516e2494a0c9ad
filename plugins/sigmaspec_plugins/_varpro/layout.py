"""Where the times and the responses stand in what a file holds."""

import json
import re
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from sigmaspec import Array, Covariance, SigmaspecError, Spectra, sample_key

from .weights import Errors

_EXPERIMENTS = "experiments and times"
_TIME = re.compile(r"(time|freq|frequency)(?![a-z])")
# T is a temperature or a transmittance unless its unit says otherwise; T1 and t-BuOH are species.
_SYMBOL = re.compile(r"t(?!\s*[A-Za-z\d-])|T[\W_]+([fpnuµμm]?s|sec|min|h)\b")


def arrange(
    spectra: Spectra,
    traces: str,
    time: str | None,
    responses: Any,
    expected: list[str] | None,
    experiment: str | None,
) -> Spectra:
    """Return what a file holds as traces or matrices, or as one matrix if it has experiments.

    Several experiments are put end to end, and ``experiments`` says which one each row is from.
    """
    if experiment is None or _EXPERIMENTS in spectra.labels:
        return _arrange_table(spectra, traces, time, responses, expected)
    labels, spectra = _take_labels(spectra, experiment)
    table = _arrange_table(spectra, traces, time, responses, expected)
    if table is spectra:
        labels, table = np.repeat(labels, len(times(spectra))).tolist(), _end_to_end(spectra)
    return replace(table, labels={_EXPERIMENTS: [json.dumps([labels, times(table).tolist()])]})


def experiments(spectra: Spectra) -> list[str] | None:
    """Name each row's experiment, in what ``arrange`` made, even if times were cropped since."""
    if _EXPERIMENTS not in spectra.labels:
        return None
    labels, t = json.loads(spectra.labels[_EXPERIMENTS][0])
    return np.array(labels)[np.isin(t, times(spectra))].tolist()


def check_experiments(spectra: Spectra, known: list[str], t: Array) -> None:
    """Refuse experiments other than the model's, as they would get the wrong initial amounts."""
    found = np.array(experiments(spectra))
    if len(found) != len(known):
        found = found[np.isin(times(spectra), t)]
    if found.tolist() != known:
        raise SigmaspecError(
            f"{spectra.source} doesn't have the model's experiments, "
            f"{', '.join(dict.fromkeys(known))}, row for row; fit other experiments with 'fit'"
        )


def _take_labels(spectra: Spectra, column: str) -> tuple[list[str], Spectra]:
    """Return the entries of a column, and the spectra without it."""
    names = [*spectra.labels, *(spectra.channels or []), "sample"]
    name = names[_column(spectra, names, column, "experiment")]
    labels = spectra.labels.get(name, spectra.samples)
    if spectra.channels and name in spectra.channels and spectra.values.ndim == 2:
        place = spectra.channels.index(name)
        labels = [f"{value:.15g}" for value in spectra.values[:, place]]
        spectra = replace(
            spectra,
            values=np.delete(spectra.values, place, axis=1),
            axis=spectra.axis[:-1],
            sd=None if spectra.sd is None else np.delete(spectra.sd, place, axis=1),
            channels=[other for other in spectra.channels if other != name],
        )
    if any(label.strip() in ("", "nan") or label.startswith("(unnamed") for label in labels):
        raise SigmaspecError(
            f"{spectra.source} needs the experiment's name in every row of its column '{name}'; "
            "fill it in, or name another column with the setting experiment"
        )
    return labels, spectra


def _end_to_end(spectra: Spectra) -> Spectra:
    """Return traces or matrices as one matrix."""
    t, traces = np.tile(times(spectra), len(spectra.samples)), spectra.values.ndim == 2
    return Spectra(
        spectra.values.reshape(1, len(t), -1),
        np.zeros(1) if traces else spectra.axis,
        [PurePath(spectra.source).stem],
        "channel" if traces else spectra.unit,
        t,
        None if spectra.sd is None else spectra.sd.reshape(1, len(t), -1),
        source=spectra.source,
        channels=None if traces else spectra.channels,
    )


def _arrange_table(
    spectra: Spectra, traces: str, time: str | None, responses: Any, expected: list[str] | None
) -> Spectra:
    """Return a table whose columns are traces as one matrix, and anything else as it is.

    Unless ``responses`` chooses the columns, they are those ``expected`` by the basis, where the
    table heads them with names.
    """
    if traces not in ("auto", "rows", "columns"):
        raise SigmaspecError(f"traces is '{traces}'; choose rows, columns or auto")
    if spectra.values.ndim == 3 or traces == "rows":
        return spectra
    headings = spectra.channels or [f"{value:.15g}" for value in spectra.axis]
    # Beside columns that are headed by numbers, one headed by a word is read as labels.
    columns = dict(zip(spectra.channels or [], spectra.values.T, strict=False))
    columns |= {k: t for k, texts in spectra.labels.items() if (t := _numbers(texts)) is not None}
    if time is None:
        time = _headed_as_times(spectra, list(columns))
        if time is None and traces == "auto" and not _samples_are_times(spectra):
            return spectra
    t, chosen = _numbers(spectra.samples), list(range(len(headings)))
    if time not in (None, "sample"):
        names = [*columns, "sample"]
        time = names[_column(spectra, names, time, "time")]
        t, chosen = columns.get(time, t), [k for k in chosen if headings[k] != time]
    if t is None or not np.isfinite(t).all():
        raise SigmaspecError(
            f"{spectra.source} needs a number in every row of its column '{time or 'sample'}'; "
            "correct it, or name the column of times with the setting time"
        )
    if responses is None and spectra.channels:
        responses = expected
    if responses is not None:
        chosen = [
            _column(spectra, headings, name, "responses") for name in np.atleast_1d(responses)
        ]
    if not chosen:
        raise SigmaspecError(f"{spectra.source} has no response beside its times; add a column")
    return Spectra(
        spectra.values[:, chosen][None],
        np.arange(len(chosen), dtype=float) if spectra.channels else spectra.axis[chosen],
        [PurePath(spectra.source).stem],
        spectra.unit,
        t,
        None if spectra.sd is None else spectra.sd[:, chosen][None],
        source=spectra.source,
        channels=spectra.channels and [headings[k] for k in chosen],
    )


def _column(spectra: Spectra, headings: list[str], name: Any, setting: str) -> int:
    keys, name = [sample_key(heading) for heading in headings], str(name)
    if name in headings:
        return headings.index(name)
    if (key := sample_key(name).removesuffix(".0")) not in keys:
        shown = ", ".join(headings[:12]) + ", ..." * (len(headings) > 12)
        raise SigmaspecError(
            f"{spectra.source} has no column '{name}'; set {setting} from: {shown}"
        )
    return keys.index(key)


def _numbers(texts: list[str]) -> Array | None:
    try:
        return np.array([float(text) for text in texts])
    except ValueError:
        return None


def _headed_as_times(spectra: Spectra, headings: list[str]) -> str | None:
    """Return the first heading that names a time, or None.

    The table is refused as ambiguous if its samples' names look like times too.
    """
    time = next((h for h in headings if _TIME.match(sample_key(h)) or _SYMBOL.match(h)), None)
    t = _numbers(spectra.samples)
    if time and t is not None and np.any(t != np.floor(t)) and len(np.unique(t)) == len(t):
        raise SigmaspecError(
            f"the times of {spectra.source} may be its samples or its column '{time}'; set "
            f"time=sample or time={time}, and responses to leave out the other"
        )
    return time


def _samples_are_times(spectra: Spectra) -> bool:
    """Say whether the first column holds times, or refuse it if it might only number the rows."""
    t, (rows, columns) = _numbers(spectra.samples), spectra.values.shape
    if t is None or rows < 3:
        return bool(spectra.channels)
    counted = np.array_equal(t, np.floor(t[0]) + np.arange(rows))
    other_columns = spectra.channels or spectra.labels
    if counted and (other_columns or (t[0] > 0 and rows <= columns)):
        other = "time=COLUMN" if other_columns else "traces=rows if the headings are"
        raise SigmaspecError(
            f"the samples of {spectra.source} count up from {t[0]:g}, and may be times or names; "
            f"set time=sample if they are the times, or {other}"
        )
    return True


def times(spectra: Spectra) -> Array:
    """Return the times of traces or of matrices."""
    t = spectra.axis if spectra.values.ndim == 2 else spectra.row_axis
    if t is None:
        raise SigmaspecError(f"the matrices of {spectra.source} have no times; give a row axis")
    return t


def errors_of(noise: Covariance | None, X: Array) -> Errors | None:
    """Return the errors of a batch of traces, or of one matrix, as those of a table."""
    return None if noise is None else Errors(noise, "columns" if X.ndim == 2 else "whole")


def join(
    spectra: Spectra, noise: Covariance | None, shared: bool
) -> tuple[Array, Array, Errors | None]:
    """Return all measurements as one table: side by side, or end to end if ``shared``."""
    X, t = spectra.values, times(spectra)
    if X.ndim == 2 or len(X) == 1:
        return t, X.T if X.ndim == 2 else X[0], errors_of(noise, X)
    axis = 0 if shared else 1
    if noise is not None:
        if noise.factors is not None or noise.dense is not None:
            raise SigmaspecError("with correlated errors, calibrate on one matrix at a time")
        variance = np.broadcast_to(noise.variance.reshape(-1, *X.shape[1:]), X.shape)
        noise = replace(noise, variance=np.concatenate(variance, axis).reshape(1, -1))
    return np.tile(t, len(X)) if shared else t, np.concatenate(X, axis), errors_of(noise, X)


def response_names(spectra: Spectra, shared: bool) -> list[str]:
    """Name the columns of the table that ``join`` makes."""
    if spectra.values.ndim == 2:
        return spectra.samples
    names = spectra.channels or [f"{value:g}" for value in spectra.axis]
    if shared or len(spectra.samples) == 1:
        return names
    return [f"{sample} {name}" for sample in spectra.samples for name in names]
