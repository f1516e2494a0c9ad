"""Third parties' packages, laid out as pip would install them."""

import sys

import pytest

from sigmaspec import SigmaspecError, find_plugin, fit_model, load_model, save_model
from sigmaspec._registry import registry
from sigmaspec_plugins import MLPCR
from tests.support.cli import refusal, run
from tests.support.mixtures import bands, dataset, mixtures

REGISTER = """
from sigmaspec import hookimpl
@hookimpl
def register_estimators():
    return {}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(code):
        (tmp_path / "acme.py").write_text(code)
        (info := tmp_path / "acme-1.dist-info").mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1\n")
        (info / "entry_points.txt").write_text("[sigmaspec]\nmethods = acme\n")
        monkeypatch.syspath_prepend(tmp_path)
        registry.cache_clear()

    yield install
    sys.modules.pop("acme", None)
    registry.cache_clear()


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("import absent_library", "No module named 'absent_library'"),
        ("raise SystemExit('no licence')", "no licence"),
        ("SIGMASPEC_API = 2", "written for plugin API 2"),
        (REGISTER.format("1 / 0"), "ZeroDivisionError"),
        (REGISTER.replace("estimators", "estimator").format({}), "register_estimator"),
    ],
)
def test_a_broken_plugin_is_named_and_disables_only_itself(install, code, cause):
    install(code)
    listing = run("plugins").stdout
    (line,) = [line for line in listing.splitlines() if "acme" in line]
    assert all(part in line for part in ("'acme/methods' is disabled", cause, "uninstall"))
    assert find_plugin("estimators", "mlpcr") is MLPCR


def test_a_method_that_cannot_be_imported_is_listed_as_unavailable(install):
    install(REGISTER.format({"fancy": "absent_library:Fancy"}))
    assert "UNAVAILABLE" in next(x for x in run("plugins").stdout.splitlines() if "fancy" in x)
    with pytest.raises(SigmaspecError, match="'fancy' of package 'acme' failed to import"):
        find_plugin("estimators", "fancy")


def test_a_clash_says_how_to_choose_and_leaves_saved_models_alone(install, tmp_path, rng):
    save_model(fit_model(MLPCR(), dataset(*mixtures(rng, 12, bands(20)))), tmp_path / "a.model")
    install(REGISTER.format("{'mlpcr': dict}"))
    with pytest.raises(SigmaspecError, match="write 'acme/mlpcr' or 'sigmaspec/mlpcr'"):
        find_plugin("estimators", "mlpcr")
    assert find_plugin("estimators", "acme/mlpcr") is dict
    assert type(load_model(tmp_path / "a.model").calibration.estimator) is MLPCR
    assert "CLASH" in run("plugins").stdout


def test_a_plugin_keeps_a_command_whose_name_a_built_in_took_later(install):
    install(REGISTER.replace("estimators", "commands").format("{'state': lambda: print('ours')}"))
    assert run("state").stdout == "ours\n"
    assert "--batch" in run("sigmaspec/state", "--help").stdout


@pytest.mark.parametrize("name", ["client", "sender"])
def test_a_new_plugin_cannot_take_the_name_of_one_of_our_own_packages(name, tmp_path):
    assert "is taken" in refusal("new-plugin", name, cwd=tmp_path)
