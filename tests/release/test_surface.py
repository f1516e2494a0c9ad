import ast
from pathlib import Path

import sigmaspec
from tests.release import surface

ROOT = Path(__file__).resolve().parents[2]


def test_nothing_that_was_promised_has_gone():
    assert sorted(surface.recorded() - surface.current()) == []


def test_nothing_is_promised_by_accident():
    assert sorted(surface.current() - surface.recorded()) == []


def test_built_ins_and_the_daemon_use_only_the_frameworks_public_names():
    used = set()
    for path in [*ROOT.glob("plugins/**/*.py"), *ROOT.glob("daemon/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and not node.level:
                used |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                used |= {alias.name for alias in node.names}
    ours = {name.removeprefix("sigmaspec.") for name in used if name.startswith("sigmaspec.")}
    assert "Estimator" in ours
    assert ours - set(sigmaspec.__all__) == set()
