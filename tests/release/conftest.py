import shutil
import subprocess

import pytest

from tests.support.cli import COMMAND


@pytest.fixture(scope="session")
def demo_run(tmp_path_factory):
    """The folder that ``sigmaspec demo`` leaves, and what it printed."""
    folder = tmp_path_factory.mktemp("demo")
    done = subprocess.run([*COMMAND, "demo", "--folder", folder], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder, done.stdout


@pytest.fixture
def demo(demo_run, tmp_path):
    """A copy of that folder."""
    return shutil.copytree(demo_run[0], tmp_path / "demo")
