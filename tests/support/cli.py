"""Runs the command line, and writes the files that it reads."""

import contextlib
import csv
import io
import logging
import os
import subprocess
import sys
import warnings
from unittest import mock

import numpy as np

from sigmaspec._cli import main

COMMAND = [sys.executable, "-m", "sigmaspec"]


def run(*arguments, cwd=".", check=True):
    """Run ``sigmaspec`` in this process, which saves the second that its imports take."""
    argv = ["sigmaspec", *map(str, arguments)]
    out, err, code = io.StringIO(), io.StringIO(), 0
    with (
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(),
        mock.patch.object(sys, "argv", argv),
        mock.patch.object(logging.root, "handlers", []),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code or 0
            if isinstance(code, str):
                code, _ = 1, err.write(code + os.linesep)
    assert code == 0 or not check, err.getvalue()
    return subprocess.CompletedProcess(argv, code, out.getvalue(), err.getvalue())


def refusal(*arguments, cwd="."):
    """Return the one line with which a command refuses its input."""
    result = run(*arguments, cwd=cwd, check=False)
    assert result.returncode != 0
    (line,) = result.stderr.splitlines()
    assert line.startswith("error: ")
    return line


def rows(text):
    """Parse CSV output into a dictionary for each row."""
    return list(csv.DictReader(io.StringIO(text)))


def write_table(path, values, headings, samples=None):
    """Write a plain table of spectra or references, and return its path."""
    samples = samples or [f"s{row}" for row in range(len(values))]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["sample", *np.asarray(headings).tolist()])
        writer.writerows([s, *v] for s, v in zip(samples, np.asarray(values).tolist(), strict=True))
    return path
