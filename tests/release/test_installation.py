"""What a user, and a plugin's author, get from pip."""

import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from sigmaspec import read_spectra
from tests.support.cli import refusal, rows, run, write_table
from tests.support.environment import Environment
from tests.support.mixtures import bands
from tests.support.monitor import Monitor

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = [
    "framework/sigmaspec",
    "plugins/sigmaspec_plugins",
    "daemon/sigmaspec_daemon",
    "client/sigmaspec_sender",
]


@pytest.fixture
def environment(tmp_path):
    return Environment(tmp_path / "venv")


@pytest.mark.study
def test_the_wheel_is_whole_and_runs_the_demo_outside_the_checkout(environment, tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    shipped = set(zipfile.ZipFile(wheel).namelist())
    for package in map(ROOT.joinpath, PACKAGES):
        files = [p for p in package.rglob("*") if p.is_file() and p.suffix != ".pyc"]
        assert {p.relative_to(package.parent).as_posix() for p in files} <= shipped
        assert f"{package.name}/py.typed" in shipped

    environment.install(wheel)
    where = "import sigmaspec_daemon; print(sigmaspec_daemon.__file__)"
    assert environment.run(environment.python, "-c", where, cwd=tmp_path).startswith(str(tmp_path))
    script = Path(environment.python).with_name("sigmaspec")
    assert "outlier" in environment.run(script, "demo", "--folder", "demo", cwd=tmp_path)


@pytest.mark.study
def test_a_new_plugin_goes_from_its_template_to_a_stored_result(environment, demo):
    run("new-plugin", "my-ridge", cwd=demo)
    commands = [
        "plugins",
        "fit my-ridge nir1.csv --reference lab.csv --instrument nir1 -o my.model",
        "validate my-ridge nir1.csv --reference lab.csv --components 3",
        "report my.model",
        "predict my.model new_nir1.csv",
    ]
    listed, _, validated, _, table = environment.try_out(demo / "my-ridge", commands, demo)
    assert "my-ridge" in listed
    assert min(float(row["r2"]) for row in rows(validated)) > 0.99
    assert "MyRidgeMethod" in (demo / "my.html").read_text("utf-8")
    predicted = [float(row["fat"]) for row in rows(table)]

    (demo / "results.db").unlink()
    with Monitor(demo, {"nir1": {"model": "my.model"}}, command=environment.sigmaspec) as monitor:
        monitor.deliver("nir1", read_spectra(demo / "new_nir1.csv").values)
        stored = monitor.column("SELECT value FROM predictions WHERE property = 'fat' ORDER BY seq")
    np.testing.assert_allclose(stored, predicted, rtol=1e-9)
    assert "'sigmaspec-my-ridge'" in refusal("predict", "my.model", "new_nir1.csv", cwd=demo)


@pytest.mark.study
def test_the_example_package_streams_through_its_own_source(environment, tmp_path, rng):
    package = shutil.copytree(ROOT / "examples" / "sigmaspec-beer", tmp_path / "beer")
    Y = rng.uniform(0.2, 0.8, (25, 2))
    X = rng.normal(Y @ bands(40, 2), 0.001)
    write_table(tmp_path / "spectra.csv", X[:20], np.arange(40) + 300)
    write_table(tmp_path / "lab.csv", Y[:20], ["a", "b"])
    fit = "fit cls spectra.csv --reference lab.csv --error-model shot-noise:sd=0.001 -o cls.model"
    built_in = "fit sigmaspec/cls spectra.csv --reference lab.csv -o built-in.model"
    environment.try_out(package, [fit, built_in], tmp_path)
    # The example had the name first, and keeps it.
    assert b'"sigmaspec-beer"' in (tmp_path / "cls.model").read_bytes()
    assert b'"sigmaspec-beer"' not in (tmp_path / "built-in.model").read_bytes()

    lines = [{"sample": f"n{k}", "time": k, "values": x} for k, x in enumerate(X[20:].tolist())]
    (tmp_path / "uv1.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    source = {"kind": "json-lines", "path": "uv1.jsonl", "instrument": "primary"}
    instruments = {"primary": {"model": "cls.model"}}
    with Monitor(tmp_path, instruments, [source], command=environment.sigmaspec) as monitor:
        query = "SELECT value FROM predictions ORDER BY seq, property"
        monitor.wait_for(lambda: len(monitor.column(query)) == 10)
        np.testing.assert_allclose(monitor.column(query), Y[20:].ravel(), atol=0.003)
