"""The contract of each plugin interface, as checks that raise ``AssertionError``.

Every built-in plugin passes them. None needs pytest, or the plugin to be installed.
"""

import copy
import json
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from sklearn.base import clone

from ._arrays import Array
from ._data.dataset import Dataset
from ._data.evaluation import Evaluation
from ._data.spectra import Spectra
from ._interfaces.component import Component
from ._interfaces.error_model import ErrorModel
from ._interfaces.estimator import Estimator
from ._interfaces.matrix_preprocessor import MatrixPreprocessor
from ._interfaces.preprocessor import Preprocessor
from ._interfaces.reader import Reader
from ._interfaces.stream import Batch, DataSource, Event, Measurement, Result, Sink, Update
from ._interfaces.transfer import Standards, Transfer
from ._model.state import decode, encode
from ._noise.precedence import as_covariance
from ._validation.fitting import fit_model

__all__ = [
    "check_error_model",
    "check_estimator",
    "check_preprocessor",
    "check_reader",
    "check_sink",
    "check_source",
    "check_transfer",
    "simulated_dataset",
]

_Part = TypeVar("_Part", bound=Component)


def simulated_dataset(seed: int = 0) -> Dataset:
    """Return 20 simulated mixtures of three bands, each measured twice, with noise of 0.002."""
    rng, axis = np.random.default_rng(seed), np.arange(1000.0, 1120, 2)
    groups = np.repeat(np.arange(20), 2)
    Y = rng.uniform(0.5, 1.5, (20, 3))[groups]
    X = Y @ np.exp(-0.5 * ((axis - np.array([[1035], [1060], [1085]])) / 12) ** 2)
    spectra = Spectra(rng.normal(X, 0.002), axis, [f"s{row}" for row in range(len(X))], "nm")
    return Dataset(spectra, Y, ["a", "b", "c"], groups=groups)


def check_estimator(estimator: Estimator, data: Dataset | None = None) -> None:
    """Check a method, on ``data`` if it doesn't take the spectra of ``simulated_dataset``."""
    data = data or simulated_dataset()
    given, parameters = copy.deepcopy(data), repr(estimator)
    fitted = clone(estimator).calibrate(given)
    _require(repr(fitted) == parameters, "fitting changed a parameter")
    _same(given.spectra.values, data.spectra.values, "fitting changed the spectra")
    if given.references is not None and data.references is not None:
        _same(given.references, data.references, "fitting changed the references")
    outputs = len(fitted.outputs(data.properties))
    _check_evaluation(
        fitted, lambda part, X, sd: part.evaluate(X, sd), data.spectra.values, outputs
    )


def check_transfer(transfer: Transfer, estimator: Estimator) -> None:
    """Check a transfer of ``estimator`` to a simulated instrument with a gain and an offset."""
    data = simulated_dataset()
    calibration = fit_model(estimator, data).calibration
    standards = data.take(np.arange(0, 24, 2))
    X = np.random.default_rng(1).normal(1.05 * standards.spectra.values + 0.05, 0.001)
    pairs = Standards(standards.spectra, replace(standards.spectra, values=X), standards.references)
    before = calibration.evaluate(data.spectra.values, None).values
    fitted = clone(transfer).fit(pairs, calibration)
    after = calibration.evaluate(data.spectra.values, None).values
    _same(after, before, "fitting the transfer changed the calibration")
    outputs = len(calibration.properties)
    _check_evaluation(fitted, lambda part, X, sd: part.evaluate(X, sd, calibration), X, outputs)


def check_error_model(error_model: ErrorModel, data: Dataset | None = None) -> None:
    """Check an error model, on ``data`` if it doesn't suit ``simulated_dataset``."""
    data = data or simulated_dataset()
    fitted = clone(error_model).calibrate(given := copy.deepcopy(data))
    _same(given.spectra.values, data.spectra.values, "fitting changed the spectra")
    X = _with_gaps(data.spectra.values[:6])

    def dense(model: ErrorModel, X: Array) -> Array:
        covariance = as_covariance(model.covariance(X), X).to_dense()
        return np.broadcast_to(covariance, (len(X), *covariance.shape[1:]))

    together = dense(fitted, X)
    _same(X, _with_gaps(data.spectra.values[:6]), "covariance changed its input")
    _require(np.isfinite(together).all(), "the covariance must be finite, at missing channels too")
    _require((np.linalg.eigvalsh(together) > 0).all(), "the covariance must be positive definite")
    _same(dense(fitted, X[1:2]), together[1:2], "a row differs alone and in a batch")
    _same(dense(_reloaded(fitted), X), together, "saving and loading changed the covariance")


def check_preprocessor(preprocessor: Preprocessor | MatrixPreprocessor) -> None:
    """Check a preprocessing step, and its Jacobian against a numerical derivative."""
    if isinstance(preprocessor, MatrixPreprocessor):
        _check_matrix_preprocessor(preprocessor)
        return
    spectra = simulated_dataset().spectra
    X = spectra.values.copy()
    fitted = clone(preprocessor).fit(X, spectra.axis)
    result, jacobian = fitted.apply(X)
    _same(X, spectra.values, "the step changed its input")
    _require(result.shape == (len(X), len(fitted.axis_)), "axis_ must be the output's axis")
    _same(fitted.apply(X[1:2])[0], result[1:2], "a row differs alone and in a batch")
    _same(_reloaded(fitted).apply(X)[0], result, "saving and loading changed the result")
    change = np.random.default_rng(0).normal(0, 1e-5, X.shape)
    numerical = (fitted.apply(X + change)[0] - fitted.apply(X - change)[0]) / 2
    expected = jacobian.forward(change[:, None])[:, 0]
    if fitted.exact_derivative and fitted._writes("apply"):
        _same(expected, numerical, "the Jacobian is wrong", 1e-5)
    else:
        miss = np.median(np.abs(expected - numerical))
        _require(miss <= np.median(np.abs(numerical)) / 2, "the Jacobian is far from the truth")
    if not fitted.mixes_channels:
        X[:, 5] = np.nan
        spoiled = np.isnan(fitted.apply(X)[0]).sum(axis=1)
        _require((spoiled <= 1).all(), "a gap spreads, so mixes_channels must be true")


def check_source(source: DataSource, directory: Path, send: Callable[[], int]) -> None:
    """Check a source. ``send`` offers it some measurements, and returns how many."""
    source.open(directory)
    try:
        _require(not source.receive(2).measurements, "receive must return nothing when idle")
        expected, deadline = send(), time.monotonic() + 30
        seen: list[Measurement] = []
        while len(seen) < expected and time.monotonic() < deadline:
            batch = source.receive(2)
            _require(isinstance(batch, Batch), "receive must return a Batch")
            _require(len(batch.measurements) <= 2, "receive must keep to its limit")
            seen += batch.measurements
            source.stored(batch)
            time.sleep(0 if batch.measurements else 0.02)
        keys = {(m.instrument, m.run, m.seq) for m in seen}
        _require(len(keys) == expected, f"{expected} were sent, and {len(keys)} distinct ones came")
        _require(all(m.values.dtype.kind == "f" for m in seen), "values must be floating point")
        _require(not source.receive(2).measurements, "what was stored must not be offered again")
    finally:
        source.close()


def check_sink(sink: Sink, directory: Path) -> None:
    """Check that a sink takes every kind of update, changes none, and can be opened again."""
    now = time.time()
    good = Result("nir1", "a", 0, "<b>'s", now, "0" * 64, "ok", None, (), 0, 1, 9, 1, 9, {})
    bad = good._replace(seq=1, sample=None, status="rejected", reason="no signal", t2=None, q=None)
    results = [good._replace(predictions={"water": (1.0, 0.1)}), bad]
    events = [Event(now, "nir1", "alarm", "silent"), Event(now, None, "start", "")]
    updates = [Update([], [], {}), Update(results, events, {"nir1": "failure"})]
    for _ in range(2):
        sink.open(directory)
        try:
            for update in updates:
                sink.publish(given := copy.deepcopy(update))
                _require(given == update, "publish changed the update, which other sinks share")
        finally:
            sink.close()


def check_reader(reader: Reader, path: Path, expected: Array) -> None:
    """Check that a reader knows a file or folder, reads ``expected``, and changes nothing."""

    def contents() -> dict[Path, bytes]:
        return {file: file.read_bytes() for file in (path, *path.rglob("*")) if file.is_file()}

    before = contents()
    _require(reader.accepts(path, before.get(path, b"")[:4096]), "the reader doesn't accept it")
    spectra = reader.read(path)
    _same(spectra.values, expected, "the values are wrong", 1e-6)
    _require(spectra.axis.shape == spectra.values.shape[-1:], "each channel needs an axis value")
    _require(len(spectra.samples) == len(spectra.values), "each sample needs a name")
    _require(contents() == before, "reading changed the file")


def _check_matrix_preprocessor(step: MatrixPreprocessor) -> None:
    rows, columns = np.arange(250.0, 450, 5), np.arange(240.0, 300, 5)
    peaks = np.exp(-0.5 * ((rows - np.array([[340], [347], [331]])) / 15) ** 2)
    X = np.random.default_rng(0).normal(peaks[:, :, None] * np.sin(columns / 20), 0.002)
    X[1, 5, 5] = np.nan
    given = X.copy()
    data = Dataset(Spectra(given, columns, list("abc"), "nm", rows), np.ones((3, 1)), ["a"])
    fitted = clone(step).fit(data)
    result = fitted.apply(given).values
    _same(given, X, "the step changed its input")
    shape = len(X), len(fitted.rows_), len(fitted.columns_)
    _require(result.shape == shape, "rows_ and columns_ must be the places that are kept")
    _same(fitted.apply(X[1:2]).values, result[1:2], "a matrix differs alone and in a batch")
    _same(_reloaded(fitted).apply(X).values, result, "saving and loading changed the result")


def _check_evaluation(
    fitted: _Part,
    evaluate: Callable[[_Part, Array, Array | None], Evaluation],
    X: Array,
    outputs: int,
) -> None:
    complete = evaluate(fitted, X[:6].copy(), None)
    _require(not complete.rejected, f"calibration samples are rejected: {complete.rejected}")
    X = _with_gaps(X[:6])
    for sd in (None, np.full(X.shape, 0.002 * np.nanmax(np.abs(X)))):
        given = X.copy(), copy.copy(sd)
        result = evaluate(fitted, *given)
        _same(given[0], X, "evaluate changed the spectra")
        _require(sd is None or np.array_equal(sd, np.asarray(given[1])), "evaluate changed sd")
        shape = (len(X), outputs)
        _require(result.values.shape == result.sd.shape == shape, f"values and sd must be {shape}")
        kept = [row for row in range(len(X)) if row not in result.rejected]
        sound = np.isfinite(result.values[kept]).all() and (result.sd[kept] >= 0).all()
        _require(sound, "a row with missing values must get finite results, or be rejected")
        for row in range(len(X)):
            alone = evaluate(fitted, X[row : row + 1], None if sd is None else sd[row : row + 1])
            _same_results(alone, result, [row], "a row differs alone and in a batch")
        again = evaluate(_reloaded(fitted), X, sd)
        _same_results(again, result, list(range(len(X))), "saving and loading changed a result")


def _with_gaps(X: Array) -> Array:
    X = X.copy()
    cells = X.reshape(len(X), -1)
    cells[1::2, cells.shape[1] // 3 :: 17] = np.nan
    return X


def _reloaded(part: _Part) -> _Part:
    arrays: list[Array] = []
    state = json.loads(json.dumps(encode(part.get_state(), arrays)))
    return type(part).from_state(decode(state, [array.copy() for array in arrays]))


def _same_results(found: Evaluation, whole: Evaluation, rows: list[int], message: str) -> None:
    for name in ("values", "sd", "t2", "q"):
        _same(getattr(found, name), getattr(whole, name)[rows], f"{message} ({name})")


def _same(found: Array, expected: Array, message: str, tolerance: float = 1e-8) -> None:
    size = np.max(np.abs(expected), initial=0, where=np.isfinite(expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * size, err_msg=message)


def _require(condition: object, message: str) -> None:
    if not condition:
        raise AssertionError(message)
