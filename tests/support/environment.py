"""A fresh virtual environment to install into, without the network."""

import site
import subprocess
import sys
import venv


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

    def run(self, *command, cwd=None):
        done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout
