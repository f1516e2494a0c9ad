"""Parses the ``key=value`` settings of the command line."""

import inspect
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from .._exceptions import SigmaspecError
from .loading import registry


def parse_settings(settings: Iterable[str] | None) -> dict[str, Any]:
    """Parse each ``key=value``. A value is TOML, or else plain text.

    Parameters
    ----------
    settings : iterable of str, or None
        As the command line gives them.

    Examples
    --------
    >>> from sigmaspec import parse_settings
    >>> parse_settings(["max-iter=50", "offsets=rows"])
    {'max_iter': 50, 'offsets': 'rows'}
    """
    parsed = {}
    for setting in settings or ():
        key, equals, text = setting.partition("=")
        if not equals:
            raise SigmaspecError(f"'{setting}' is not a setting; write it as key=value")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = float(text) if re.fullmatch(r"-?(\.\d+|\d+\.)", text) else text
        parsed[key.strip().replace("-", "_")] = value
    return parsed


def make_plugin(kind: str, spec: str, settings: dict[str, Any] | None = None) -> Any:
    """Make a plugin from its name and settings, as the command line does.

    Parameters
    ----------
    kind : str
        As in ``find_plugin``.
    spec : str
        ``name``, or ``name:key=value,key=value``.
    settings : dict, optional
        Further settings, which take precedence.

    Examples
    --------
    >>> from sigmaspec import make_plugin
    >>> make_plugin("preprocessors", "savgol:window=7")
    SavitzkyGolay(window=7)
    """
    name, _, listed = spec.partition(":")
    # A comma ends a setting only outside brackets.
    pieces = re.split(r",(?=\s*[\w-]+\s*=)(?![^\[{]*[\]}])", listed) if listed else []
    settings = parse_settings(pieces) | (settings or {})
    entry = registry().find(kind, name)
    if problem := entry.wrong_base():
        raise SigmaspecError(problem)
    cls = entry.load()
    parameters = inspect.signature(cls).parameters
    if unknown := sorted(settings.keys() - parameters.keys()):
        known = ", ".join(parameters) or "none"
        raise SigmaspecError(f"'{name}' has no setting '{unknown[0]}'; its settings are: {known}")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in settings:
            form = f"--set {key}" if kind == "estimators" else f"{name}:{key}"
            raise SigmaspecError(f"'{name}' needs the setting '{key}'; write {form}=VALUE")
        if key in settings and not _suits(settings[key], parameter.default):
            raise SigmaspecError(
                f"'{name}' can't have {key}={settings[key]!r}; give a value like its default, "
                f"{parameter.default!r}"
            )
    return cls(**settings)


def _suits(value: Any, default: Any) -> bool:
    """Say whether a value is of its default's kind. For a switch, the text ``no`` would be true."""
    if isinstance(default, bool):
        return isinstance(value, bool)
    return not (isinstance(default, int | float) and isinstance(value, str) and value != "auto")
