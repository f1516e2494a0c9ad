"""A fresh virtual environment to install into, without the network."""

import json
import site
import subprocess
import sys
import venv
from pathlib import Path

# Imports take seconds, so a package's tests and then several commands share one process.
SCRIPT = """
import json, sys, pytest
sys.path.append(sys.argv[1])
from tests.support.cli import run
assert pytest.main([sys.argv[2], "-p", "no:cacheprovider"]) == 0
print(json.dumps([run(*line.split()).stdout for line in sys.argv[3:]]))
"""


class Environment:
    """It borrows the dependencies of the one that runs the tests, and changes nothing there."""

    def __init__(self, folder):
        venv.create(folder, symlinks=True)
        self.python = str(folder / "bin" / "python")
        self.sigmaspec = [self.python, "-m", "sigmaspec"]
        (packages,) = folder.glob("lib/python*/site-packages")
        borrowed = (f"import site; site.addsitedir({path!r})\n" for path in site.getsitepackages())
        (packages / "borrowed.pth").write_text("".join(borrowed))

    def install(self, requirement):
        offline = ["--no-deps", "--no-build-isolation", "--no-index", "--ignore-installed"]
        self.run(
            sys.executable, "-m", "pip", "--python", self.python, "install", *offline, requirement
        )

    def try_out(self, package, commands, cwd):
        """Install a package and run its tests. Then run the commands, and return their output."""
        self.install(package)
        root = Path(__file__).resolve().parents[2]
        printed = self.run(self.python, "-c", SCRIPT, root, package, *commands, cwd=cwd)
        return json.loads(printed.splitlines()[-1])

    def run(self, *command, cwd=None):
        done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout
