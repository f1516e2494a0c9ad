"""Writes and reads the model file: a zip of ``manifest.json`` and numbered ``.npy`` arrays.

The manifest holds the model's parts as ``state.py`` encodes them, and refers to arrays by number.
Nothing is pickled, so opening a file runs none of its content. The model's hash is the SHA-256 of
the manifest and the arrays, in that order. ``docs/model-file.md`` describes the format.
"""

import hashlib
import io
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from .._arrays import Array
from .._exceptions import SigmaspecError
from .._interfaces.estimator import Estimator
from .._io.file_output import write_atomically
from .model import Model, wrap_estimator
from .proof import find_loss
from .state import NUMERIC_KINDS, decode, encode

# The release that last changed the format. Every earlier one can be read. Readers compare it as a
# number, so a release such as 1.10 must write something above 1.3.
FORMAT_VERSION = 1.3
# Bounds on the memory that a damaged or hostile file can claim, once it is unzipped.
MAX_BYTES = 2 * 1024**3
MAX_MANIFEST_BYTES = 64 * 1024**2


class _Manifest(BaseModel):
    format: str
    format_version: float
    arrays: int
    instrument: str
    calibration: Any
    profiles: Any
    # Files of release 1.0 lack these two. The defaults are an empty dict and list, as encoded.
    corrections: Any = {"dict": {}}
    lineage: Any = []


_PARTS = ("calibration", "profiles", "corrections", "lineage")


def save_model(model: Model | Estimator, path: str | os.PathLike[str]) -> None:
    """Write a model file, whole or not at all.

    The model is proved first: it is read back from the file's content, and must give the same
    results on a few measurements of each instrument.

    Parameters
    ----------
    model : Model or Estimator
        A fitted estimator alone makes a model that predicts, but can't be transferred.
    path : str or path
        A file that is there is replaced.

    Raises
    ------
    SigmaspecError
        If the file would lose something that the results depend on. The attribute is named.

    Examples
    --------
    >>> from sigmaspec import fit_model, save_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> model = fit_model(MLPCR(3), simulated_dataset())
    >>> save_model(model, "my.model")
    >>> len(model.hash)
    64
    """
    if not isinstance(model, Model | Estimator):
        raise SigmaspecError(f"a {type(model).__name__} can't be saved alone; use fit_model")
    model = model if isinstance(model, Model) else wrap_estimator(model)
    arrays: list[Array] = []
    parts = {name: encode(getattr(model, name), arrays) for name in _PARTS}
    manifest = _Manifest(
        format="sigmaspec-model",
        format_version=FORMAT_VERSION,
        arrays=len(arrays),
        instrument=model.instrument,
        **parts,
    )
    members = {"manifest.json": json.dumps(manifest.model_dump(), indent=1).encode()}
    for place, array in enumerate(arrays):
        np.save(stream := io.BytesIO(), array, allow_pickle=False)
        members[f"{place}.npy"] = stream.getvalue()
    _check_size(path, {name: len(content) for name, content in members.items()})
    _prove(model, list(members.values()), path)
    with write_atomically(Path(path)) as file, zipfile.ZipFile(file, "w") as archive:
        # ZipInfo's fixed date makes the same model the same file.
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    model.hash = _hash(list(members.values()))


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file of this release or an earlier one. Nothing in it is run or imported.

    Parameters
    ----------
    path : str or path
        The file.

    Examples
    --------
    >>> from sigmaspec import fit_model, load_model, save_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> save_model(fit_model(MLPCR(3), simulated_dataset(), "nir1"), "my.model")
    >>> load_model("my.model").instruments
    ['nir1']
    """
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(path, {info.filename: info.file_size for info in archive.infolist()})
            members = [archive.read("manifest.json")]
            manifest = _read_manifest(path, members[0])
            members += [archive.read(f"{place}.npy") for place in range(manifest.arrays)]
        try:
            model = _assemble(manifest, members[1:])
        except SigmaspecError as error:
            raise SigmaspecError(f"{path}: {error}") from error
        model.hash = _hash(members)
        return model
    except SigmaspecError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise SigmaspecError(f"{path}: {error.strerror}; check the model's path") from error
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise SigmaspecError(
            f"{path} is damaged or is not a sigmaspec model ({cause}); restore it from a copy, "
            "or make one with 'sigmaspec fit'"
        ) from error


def _assemble(manifest: _Manifest, contents: list[bytes]) -> Model:
    arrays = [_read_array(content) for content in contents]
    parts = {name: decode(getattr(manifest, name), arrays) for name in _PARTS}
    return Model(instrument=manifest.instrument, **parts)


def _prove(model: Model, members: list[bytes], path: object) -> None:
    """Refuse a model that wouldn't give the same results once it is loaded from ``members``."""
    try:
        copy = _assemble(_read_manifest(path, members[0]), members[1:])
    except Exception as error:
        loss: str | None = f"it fails ({type(error).__name__}: {error})"
    else:
        loss = find_loss(model, copy)
    if loss:
        raise SigmaspecError(
            f"{path} wasn't written: when the model is read back, {loss}; keep what a plugin "
            "learns as arrays in attributes that end in '_', or have its get_state and from_state "
            "save and rebuild the rest"
        )


def _read_manifest(path: object, content: bytes) -> _Manifest:
    raw = json.loads(content)
    if raw["format"] != "sigmaspec-model":
        raise ValueError("its manifest is of another format")
    if raw["format_version"] > FORMAT_VERSION:
        raise SigmaspecError(
            f"{path} has the newer format version {raw['format_version']}, and this sigmaspec "
            f"reads up to {FORMAT_VERSION}; upgrade sigmaspec"
        )
    return _Manifest.model_validate(raw)


def _read_array(content: bytes) -> Array:
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    # The header is checked before numpy allocates what it claims.
    if dtype.kind not in NUMERIC_KINDS or math.prod(shape) * dtype.itemsize > len(content):
        raise ValueError("an array is not numeric, or is shorter than its header says")
    return np.load(io.BytesIO(content), allow_pickle=False)


def _check_size(path: object, sizes: dict[str, int]) -> None:
    if sum(sizes.values()) > MAX_BYTES or sizes.get("manifest.json", 0) > MAX_MANIFEST_BYTES:
        raise SigmaspecError(
            f"{path} is too large: a model may hold {MAX_BYTES >> 30} GiB, with a manifest of "
            f"{MAX_MANIFEST_BYTES >> 20} MiB; calibrate on fewer samples or channels"
        )


def _hash(members: list[bytes]) -> str:
    digest = hashlib.sha256()
    for content in members:
        digest.update(content)
    return digest.hexdigest()
