"""Runs ``sigmaspec`` in a process of its own, without the two seconds that its imports take."""

import multiprocessing
import os
import signal
import sys

from sigmaspec._cli import main

# Forked from a server that has only imported these, since the tests' own process has threads.
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(
    [
        "pytest",
        "sigmaspec._cli",
        "sigmaspec_daemon._commands",
        "sigmaspec_daemon._monitor.loop",
        "sigmaspec_plugins._regression.latent",
        "sigmaspec_plugins._transport.folder.source",
        "sigmaspec_plugins._transport.zeromq.sources",
    ]
)


def _run(arguments, log, cwd, path):
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), 2)
    os.chdir(cwd)
    sys.path += path
    sys.argv = ["sigmaspec", *arguments]
    main()


class Forked:
    """The part of ``Popen`` that the tests use. ``path`` lists further folders of packages."""

    def __init__(self, arguments, log, cwd=".", path=()):
        arguments = arguments, log, cwd, list(map(str, path))
        self._process = _context.Process(target=_run, args=arguments, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        assert self.poll() is not None, "the process didn't end"
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
