"""The report's HTML. It has no script, and loads nothing from elsewhere."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import version

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from .._arrays import root_mean_square
from .._model.fleet import candidate_table, standards_alike
from .._model.model import Model
from .assessment import Assessment, assess
from .plots import STYLE, draw

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 52rem; margin: 2rem auto;
  padding: 0 1rem; }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ccd3dc; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.4rem .2rem 0; }
th + td { overflow-wrap: anywhere; }
img { max-width: 100%; }
section { break-inside: avoid; }
</style>
"""


def render(model: Model, name: str) -> str:
    """Return the whole page."""
    assessment = assess(model)
    sections = {
        "Model": _facts(_overview(model)),
        "Figures of merit": _merit(model, assessment) + _facts(model.summary()),
    }
    if model.profiles:
        sections["Instruments"] = _fleet(model)
    for instrument, profile in model.profiles.items():
        if (lines := profile.transfer.summary()) or profile.transfer.candidates():
            tried = _candidates(model, instrument)
            sections[f"The transfer to {instrument}"] = _facts(lines) + tried
    for number, revision in enumerate(model.lineage, 1):
        table = _table(*revision.table(model.properties))
        sections[f"Update {number} of {len(model.lineage)}"] = _facts(revision.summary()) + table
    sections |= {title: _image(title, figure) for title, figure in draw(model, assessment).items()}
    title = escape(f"Calibration report: {name}")
    body = (f"<section><h2>{escape(k)}</h2>\n{v}</section>\n" for k, v in sections.items())
    return f"{_HEAD}<title>{title}</title>\n<h1>{title}</h1>\n{''.join(body)}</html>\n"


def _overview(model: Model) -> dict[str, str]:
    calibration, spectra = model.calibration, model.template()
    steps = calibration.preprocessing.steps if calibration.preprocessing else ()
    errors = "stated for each value"
    if not calibration.errors_stated:
        errors = "none stated; white noise is assumed, and its level estimated"
    elif spectra.sd is None and calibration.error_model is not None:
        errors = repr(calibration.error_model)
    source, own = spectra.source, model.corrections.get(model.instrument)
    source += f" and, for {own.refitted} of them, updates" if own and own.refitted else ""
    shape = " × ".join(map(str, spectra.values.shape[1:]))
    return {
        "SHA-256": model.hash or "not saved",
        "Method": repr(calibration.estimator),
        "Instrument": model.instrument,
        "Data": f"{len(spectra.values)} measured, each of {shape} values, from {source}",
        "Axis": f"{spectra.axis[0]:g} to {spectra.axis[-1]:g} {spectra.unit or ''}",
        "Missing values": str(np.count_nonzero(~np.isfinite(spectra.values))),
        "Errors": errors,
        "Preprocessing": ", ".join(map(repr, steps)) or "none",
        "Report made by": f"sigmaspec {version('sigmaspec')}",
    }


def _merit(model: Model, assessment: Assessment) -> str:
    if len(model.classes) > 1:
        legend = "Held-out spectra, by their label and by the class that they were taken for."
        return f"{_table(*model.calibration._confusion.table())}<p>{legend}</p>"
    if model.classes:
        return ""
    validation = assessment.validation
    if validation is None:
        return f"<p>Not cross-validated: {escape(assessment.why_not)}.</p>"
    references = validation.references
    columns = [
        np.isfinite(assessment.predictions + references).sum(axis=0).tolist(),
        np.nanmin(references, axis=0),
        np.nanmax(references, axis=0),
        validation.rmsecv[0],
        validation.bias[0],
        validation.r2[0],
    ]
    header = ["Property", "Samples", "Lowest", "Highest", "RMSECV", "Bias", "R²"]
    if model.units:
        header.insert(1, "Unit")
        columns.insert(0, [model.units.get(name, "") for name in model.properties])
    table = _table(header, zip(model.properties, *columns, strict=True))
    in_blocks = model.calibration.blocks is not None
    kept = "whole batches or stretches held out" if in_blocks else "replicates kept together"
    return f"{table}<p>By cross-validation in up to ten folds, with {kept}.</p>"


def _fleet(model: Model) -> str:
    if model.classes:
        alike = [(k, each.method, standards_alike(model, k)) for k, each in model.profiles.items()]
        return _table(["Instrument", "Transfer", "Standards"], alike)
    rows = []
    for name, profile in model.profiles.items():
        before = root_mean_square(profile.before - profile.primary)
        errors = zip(
            model.properties, before, profile.transfer_error, profile.expected_error, strict=True
        )
        rows += [(name, profile.method, len(profile.primary), *error) for error in errors]
    header = ["Instrument", "Transfer", "Standards", "Property", "Before", "After"]
    return _table([*header, "Expected error"], rows) + (
        f"<p>Before and after are RMS differences from {escape(model.instrument)} on the "
        "standards, each predicted by a transfer made without it.</p>"
    )


def _candidates(model: Model, instrument: str) -> str:
    header, rows = candidate_table(model, instrument)
    table = _table(header, rows)
    return f"<p>Held-out error of each candidate, best first:</p>{table}" if rows else ""


def _text(cell: object) -> str:
    text = f"{cell:.4g}" if isinstance(cell, float) else str(cell)
    return "n/a" if cell != cell else escape(text)


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(f"<th>{_text(cell)}" for cell in header)]
    lines += ["".join(f"<td>{_text(cell)}" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}\n" for line in lines) + "</table>\n"


def _facts(facts: dict[str, str]) -> str:
    lines = (f"<tr><th>{_text(label)}<td>{_text(text)}\n" for label, text in facts.items())
    return f"<table>{''.join(lines)}</table>\n"


def _image(title: str, figure: Figure) -> str:
    with rc_context(STYLE):
        figure.savefig(stream := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
    data = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{data}">'
