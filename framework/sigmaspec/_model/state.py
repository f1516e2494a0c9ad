"""Turns the parts of a model into JSON and numeric arrays, and back.

What JSON lacks is written as an object whose key names its kind: ``{"array": 3}`` is the fourth
array of the file, and ``{"tuple": [...]}`` a tuple. An instance of a class is its name and its
``"state"``. The name is only ever looked up, in one of four places, and never imported:

- ``"record"``: the framework's dataclasses, in ``_RECORDS``. The state is their public fields.
- ``"adapter"``: the framework's own wrappers, in ``_ADAPTERS``, by ``get_state``.
- ``"plugin"``: the registry of installed plugins, also by ``get_state``.
- ``"listed"``: scikit-learn's and chemotools' classes, in ``sklearn_state``, by their parameters.
"""

from dataclasses import fields
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.dataset import Dataset
from .._data.spectra import Spectra
from .._exceptions import SigmaspecError
from .._interfaces.component import Component
from .._interfaces.transfer import Profile, Standards
from .._methods.sklearn_adapters import SklearnRegressor, SklearnStep
from .._noise.covariance import Covariance
from .._registry.loading import registry
from .._subspace.imputer import Imputer
from .._subspace.q_residuals import ResidualModel
from .._subspace.subspace import Subspace
from .calibration import Calibration
from .class_transfer import ClassTransfer
from .correction import Adjustment, Correction, Shift
from .lineage import Revision
from .matrix_preprocessing import MatrixPreprocessing
from .preprocessing import Preprocessing
from .sklearn_state import describe, rebuild

# NumPy's codes for booleans, signed and unsigned integers, floats and complex numbers.
NUMERIC_KINDS = "biufc"
# The keys are part of the file format.
_RECORDS: dict[str, Any] = {
    "adjustment": Adjustment,
    "calibration": Calibration,
    "correction": Correction,
    "covariance": Covariance,
    "dataset": Dataset,
    "imputer": Imputer,
    "matrix-preprocessing": MatrixPreprocessing,
    "preprocessing": Preprocessing,
    "profile": Profile,
    "residual-model": ResidualModel,
    "revision": Revision,
    "shift": Shift,
    "spectra": Spectra,
    "standards": Standards,
    "subspace": Subspace,
}
_ADAPTERS: dict[str, Any] = {
    "class-transfer": ClassTransfer,
    "regressor": SklearnRegressor,
    "step": SklearnStep,
}
# What model format 1 called the fields that have been renamed since.
_RENAMED = {"residual-model": {"leftover": "minor_components"}}


def encode(value: Any, arrays: list[Array]) -> Any:
    """Return ``value`` as JSON. Its arrays are appended to ``arrays``, and referred to by place."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OU":
            return {"text": encode(value.tolist(), arrays)}
        if value.dtype.kind not in NUMERIC_KINDS:
            raise SigmaspecError(f"a model file can't hold {value.dtype}; give numbers or text")
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list | tuple | range):
        items = [encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, slice):
        return {"slice": encode([value.start, value.stop, value.step], arrays)}
    return _encode_object(value, arrays)


def _encode_object(value: Any, arrays: list[Array]) -> Any:
    for tag, adapter in _ADAPTERS.items():
        if isinstance(value, adapter):
            return {"adapter": tag, "state": encode(value.get_state(), arrays)}
    for tag, record in _RECORDS.items():
        if isinstance(value, record):
            saved = [f for f in fields(record) if f.metadata.get("saved", f.name[0] != "_")]
            state = {f.name: getattr(value, f.name) for f in saved}
            return {"record": tag, "state": encode(state, arrays)}
    if isinstance(value, Component):
        entry = registry().identify(type(value))
        plugin = [entry.kind, entry.package, entry.name]
        return {"plugin": plugin, "state": _encode_attributes(value, arrays)}
    if listed := describe(value):
        return {"listed": listed[0], "state": encode(listed[1], arrays)}
    raise SigmaspecError(
        f"a model file can't hold a {type(value).__name__}; use a registered plugin or a class of "
        "scikit-learn's in its place, or have get_state return arrays and JSON values"
    )


def _encode_attributes(component: Component, arrays: list[Array]) -> Any:
    """Encode a component's state, and name the attribute in any refusal."""
    state = component.get_state()
    if not (isinstance(state, dict) and all(isinstance(key, str) for key in state)):
        return encode(state, arrays)
    encoded = {}
    for key, value in state.items():
        try:
            encoded[key] = encode(value, arrays)
        except SigmaspecError as error:
            raise SigmaspecError(f"{type(component).__name__}.{key}: {error}") from error
    return {"dict": encoded}


def decode(node: Any, arrays: list[Array]) -> Any:
    """Rebuild what ``encode`` was given. Only registered and listed classes are ever made."""
    match node:
        case list():
            return [decode(item, arrays) for item in node]
        case {"float": text}:
            return float(text)
        case {"text": items}:
            return np.array(decode(items, arrays), dtype=object)
        case {"array": place}:
            return arrays[place]
        case {"tuple": items}:
            return tuple(decode(items, arrays))
        case {"dict": items}:
            return {key: decode(item, arrays) for key, item in items.items()}
        case {"slice": items}:
            return slice(*items)
        case dict():
            return _decode_object(node, arrays)
    return node


def _decode_object(node: dict[str, Any], arrays: list[Array]) -> Any:
    match node:
        case {"record": tag, "state": state}:
            renamed = _RENAMED.get(tag, {})
            return _RECORDS[tag](**{renamed.get(k, k): v for k, v in decode(state, arrays).items()})
        case {"plugin": [kind, package, name], "state": state}:
            return _component(kind, package, name).from_state(decode(state, arrays))
        case {"adapter": tag, "state": state}:
            return _ADAPTERS[tag].from_state(decode(state, arrays))
        case {"listed": [library, name], "state": state}:
            return rebuild(library, name, decode(state, arrays))
    raise ValueError(f"unknown entry {list(node)}")


def _component(kind: str, package: str, name: str) -> type[Component]:
    for entry in registry().entries(kind):
        if (entry.package, entry.name) == (package, name):
            return entry.load()
    raise SigmaspecError(
        f"it needs the plugin '{name}', which isn't installed or is disabled; install the "
        f"package '{package}', and check it with 'sigmaspec plugins'"
    )
