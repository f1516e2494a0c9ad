"""Parses the ``key=value`` settings of the command line."""

import inspect
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from .._exceptions import SigmaspecError
from .loading import find_plugin


def parse_settings(settings: Iterable[str] | None) -> dict[str, Any]:
    """Parse each ``key=value``. A value is TOML, or else plain text."""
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
    """Make a plugin from ``name`` or ``name:key=value,key=value``, and further settings."""
    name, _, listed = spec.partition(":")
    # A comma ends a setting only outside brackets.
    pieces = re.split(r",(?=\s*[\w-]+\s*=)(?![^\[{]*[\]}])", listed) if listed else []
    settings = parse_settings(pieces) | (settings or {})
    cls = find_plugin(kind, name)
    parameters = inspect.signature(cls).parameters
    for key in settings.keys() - parameters.keys():
        known = ", ".join(parameters) or "none"
        raise SigmaspecError(f"'{name}' has no setting '{key}'; its settings are: {known}")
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
    """Catch text given for a number or a switch, where the word ``no`` would count as true."""
    if isinstance(default, bool):
        return isinstance(value, bool)
    return not (isinstance(default, int | float) and isinstance(value, str) and value != "auto")
