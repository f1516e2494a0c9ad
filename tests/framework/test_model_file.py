import io
import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigmaspec import SigmaspecError, fit_model, load_model, save_model
from sigmaspec._model import model_file as _model_file
from sigmaspec_plugins import MLPCR, SNV, ProportionalError, SavitzkyGolay
from tests.support.mixtures import bands, dataset, mixtures

X, Y = mixtures(np.random.default_rng(0), 20, bands(30))


@pytest.fixture(scope="module")
def model():
    steps = [SavitzkyGolay(5), SNV()]
    return fit_model(MLPCR(3), dataset(X, Y), "nir1", ProportionalError(0.002, 0.001), steps)


@pytest.fixture
def path(model, tmp_path):
    save_model(model, tmp_path / "a.model")
    return tmp_path / "a.model"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members.items():
            archive.writestr(member, content)


def test_a_loaded_model_gives_the_same_results_and_saves_to_the_same_bytes(model, path):
    loaded, gapped = load_model(path), np.where(np.eye(20, 30), np.nan, X)
    for name in ("values", "sd", "q", "q_limit", "t2", "imputed"):
        found, expected = (getattr(m.evaluate(gapped), name) for m in (loaded, model))
        np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert loaded.hash == model.hash
    save_model(loaded, path.with_name("b.model"))
    assert path.with_name("b.model").read_bytes() == path.read_bytes()


def test_a_bare_estimator_can_be_saved(tmp_path):
    estimator = MLPCR(3).fit(X, Y, sd=0.002)
    save_model(estimator, tmp_path / "a.model")
    np.testing.assert_allclose(load_model(tmp_path / "a.model").predict(X), estimator.predict(X))


def test_a_failed_write_leaves_the_old_file_and_no_other(model, path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(SigmaspecError, match="No space left"):
        save_model(model, path)
    assert [(file, file.read_bytes()) for file in path.parent.iterdir()] == [(path, before)]


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255), st.booleans())
def test_damage_is_refused_or_harmless(model, tmp_path, place, flip, truncate):
    save_model(model, path := tmp_path / "a.model")
    content = bytearray(path.read_bytes())
    content[int(place * len(content))] ^= flip
    path.write_bytes(content[: int(place * len(content))] if truncate else content)
    try:
        assert load_model(path).hash == model.hash
    except SigmaspecError as error:
        assert str(path) in str(error)


def test_a_newer_format_says_to_upgrade(path):
    rewrite(
        path, "manifest.json", lambda text: json.dumps(json.loads(text) | {"format_version": 2})
    )
    with pytest.raises(SigmaspecError, match=r"newer format version 2.*upgrade"):
        load_model(path)


def test_an_absent_plugin_is_named_with_its_package(path):
    rewrite(path, "manifest.json", lambda text: text.replace(b'"sigmaspec",', b'"acme",'))
    with pytest.raises(SigmaspecError, match=r"plugin 'mlpcr'.*install the package 'acme'"):
        load_model(path)


def test_an_oversized_file_is_refused_before_it_is_unpacked(path, monkeypatch):
    rewrite(path, "0.npy", lambda _: bytes(2**21))
    monkeypatch.setattr(_model_file, "MAX_BYTES", 2**20)
    with pytest.raises(SigmaspecError, match="too large"):
        load_model(path)


def test_a_pickle_in_the_file_is_never_run(path):
    marker = path.with_name("ran")

    class Payload:
        def __reduce__(self):
            return marker.touch, ()

    np.save(stream := io.BytesIO(), np.array([Payload()]), allow_pickle=True)
    rewrite(path, "0.npy", lambda _: stream.getvalue())
    with pytest.raises(SigmaspecError, match="not numeric"):
        load_model(path)
    assert not marker.exists()


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    data = replace(dataset(X, Y), groups=np.arange(20).astype("datetime64[D]"))
    with pytest.raises(SigmaspecError, match="can't hold datetime64"):
        save_model(fit_model(MLPCR(3), data), tmp_path / "a.model")
