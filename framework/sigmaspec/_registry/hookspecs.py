# mypy: disable-error-code="empty-body"
"""The hooks that a plugin may implement.

A plugin is a module named in the entry-point group ``sigmaspec``. Each ``register_*`` hook is
called once, when its kind is first needed, and returns a mapping from names to classes. In place
of a class, ``"module:Class"`` puts off the import until that name is used.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import pluggy

API_VERSION = 1
"""A plugin states the version that it was written for as ``SIGMASPEC_API``."""

hookspec = pluggy.HookspecMarker("sigmaspec")
hookimpl = pluggy.HookimplMarker("sigmaspec")

Registered: TypeAlias = Mapping[str, Any]


@hookspec
def register_estimators() -> Registered:
    """Return ``Estimator`` classes: the methods of ``sigmaspec fit``."""


@hookspec
def register_error_models() -> Registered:
    """Return ``ErrorModel`` classes, for ``--error-model``."""


@hookspec
def register_preprocessors() -> Registered:
    """Return ``Preprocessor`` classes, for ``--preprocess``."""


@hookspec
def register_transfers() -> Registered:
    """Return ``Transfer`` classes, for ``sigmaspec transfer --method``."""


@hookspec
def register_bases() -> Registered:
    """Return the bases of separable nonlinear models."""


@hookspec
def register_readers() -> Registered:
    """Return ``Reader`` classes. Each is asked whether it knows a file."""


@hookspec
def register_sources() -> Registered:
    """Return ``DataSource`` classes: the kinds of ``[[sources]]``."""


@hookspec
def register_sinks() -> Registered:
    """Return ``Sink`` classes: the kinds of ``[[sinks]]``."""


@hookspec
def register_commands() -> Registered:
    """Return functions that typer turns into commands. This is called at every start."""
