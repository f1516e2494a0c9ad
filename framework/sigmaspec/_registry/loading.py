"""Finds the installed plugins, and what each has registered."""

import logging
import pkgutil
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from typing import Any

import pluggy

from .._exceptions import SigmaspecError, describe
from . import hookspecs

KINDS = {
    "estimators": "method",
    "error_models": "error model",
    "preprocessors": "preprocessing step",
    "transfers": "transfer",
    "bases": "basis",
    "readers": "reader",
    "sources": "source",
    "sinks": "sink",
    "commands": "command",
}

# The public names of what each kind must be a subclass of.
_BASES = {
    "estimators": ("Estimator",),
    "error_models": ("ErrorModel",),
    "preprocessors": ("Preprocessor", "MatrixPreprocessor"),
    "transfers": ("Transfer",),
    "readers": ("Reader",),
    "sources": ("DataSource",),
    "sinks": ("Sink",),
}

# Built-in names that were free in an earlier release, so that a plugin may have taken them first.
_LATER_NAMES = {"cls", "curves", "identify", "mcr", "state"}

log = logging.getLogger("sigmaspec")


@dataclass(frozen=True)
class Entry:
    """One registered name, and the package that it came in."""

    kind: str
    name: str
    package: str
    target: Any

    @property
    def gives_way(self) -> bool:
        """Whether this is a built-in that leaves its bare name to a plugin that has it too."""
        return self.package == "sigmaspec" and self.name in _LATER_NAMES

    def load(self) -> Any:
        if not isinstance(self.target, str):
            return self.target
        try:
            return pkgutil.resolve_name(self.target)
        except Exception as error:
            raise SigmaspecError(
                f"the {KINDS[self.kind]} '{self.name}' of package '{self.package}' failed to "
                f"import ({type(error).__name__}: {error}); install what it needs"
            ) from error

    def wrong_base(self) -> str | None:
        """Say what is wrong, if this isn't of the class that its hook asks for."""
        names, target = _BASES.get(self.kind, ()), self.load()
        bases = tuple(pkgutil.resolve_name(f"sigmaspec:{name}") for name in names)
        if not bases or (isinstance(target, type) and issubclass(target, bases)):
            return None
        return (
            f"the {KINDS[self.kind]} '{self.name}' of package '{self.package}' is "
            f"{getattr(target, '__name__', type(target).__name__)}, which is not a subclass of "
            f"sigmaspec.{names[0]}; derive it from that, or register it with another hook"
        )


class Registry:
    """The installed plugins. One that is broken is noted in ``problems`` and left out."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        self._manager = pluggy.PluginManager("sigmaspec")
        self._manager.add_hookspecs(hookspecs)
        self._entries: dict[str, list[Entry]] = {}
        for point in entry_points(group="sigmaspec"):
            name = f"{point.dist.name if point.dist else point.module}/{point.name}"
            try:
                self._register(point.load(), name)
            except (Exception, SystemExit) as error:
                self._manager.unregister(name=name)
                self._disable(name, error)

    def _register(self, plugin: Any, name: str) -> None:
        version = getattr(plugin, "SIGMASPEC_API", 1)
        if version != hookspecs.API_VERSION:
            raise SigmaspecError(
                f"it is written for plugin API {version}, and this sigmaspec has API "
                f"{hookspecs.API_VERSION}"
            )
        self._manager.register(plugin, name)
        self._manager.check_pending()

    def _disable(self, name: str, error: BaseException) -> None:
        package = name.partition("/")[0]
        self.problems.append(
            f"plugin '{name}' is disabled ({describe(error)}); install a release of '{package}' "
            "that suits this sigmaspec, or uninstall it"
        )
        log.warning(self.problems[-1])

    def entries(self, kind: str) -> list[Entry]:
        """Return everything registered of one kind."""
        if kind not in self._entries:
            found = []
            # Each plugin is called on its own, so that one that raises costs no other.
            for hook in getattr(self._manager.hook, f"register_{kind}").get_hookimpls():
                package = hook.plugin_name.partition("/")[0]
                try:
                    names: Any = hook.function()
                    found += [Entry(kind, name, package, names[name]) for name in names]
                except Exception as error:
                    self._disable(hook.plugin_name, error)
            self._entries[kind] = sorted(found, key=lambda entry: (entry.name, entry.package))
            # One that is named by text is checked when it is first used.
            for entry in found:
                if not isinstance(entry.target, str) and (problem := entry.wrong_base()):
                    log.warning("warning: %s", problem)
        return self._entries[kind]

    def find(self, kind: str, name: str) -> Entry:
        """Return the entry called ``name`` or ``package/name``."""
        entries = self.entries(kind)
        matches = [e for e in entries if name in (e.name, f"{e.package}/{e.name}")]
        matches = [entry for entry in matches if not entry.gives_way] or matches
        if len(matches) == 1:
            return matches[0]
        if matches:
            choices = " or ".join(f"'{entry.package}/{entry.name}'" for entry in matches)
            raise SigmaspecError(
                f"several packages have a {KINDS[kind]} called '{name}'; write {choices}, "
                "or uninstall one of them"
            )
        known = ", ".join(sorted({entry.name for entry in entries})) or "none"
        raise SigmaspecError(
            f"there is no {KINDS[kind]} '{name}'; install its plugin, or choose from: {known}"
        )

    def identify(self, cls: type) -> Entry:
        """Return the entry under which a class is registered."""
        package = cls.__module__.partition(".")[0]
        for kind in ("estimators", "error_models", "preprocessors", "transfers", "bases"):
            for entry in self.entries(kind):
                target = entry.target
                if isinstance(target, str) and target.endswith(f":{cls.__name__}"):
                    target = entry.load() if target.startswith(package) else None
                if target is cls:
                    return entry
        raise SigmaspecError(
            f"{cls.__name__} is not registered by any plugin, so a model can't name it; "
            "register it (see 'sigmaspec new-plugin')"
        )


@cache
def registry() -> Registry:
    """Return this process's registry."""
    return Registry()


def find_plugin(kind: str, name: str) -> Any:
    """Return the class that ``register_<kind>`` gave for ``name``.

    Parameters
    ----------
    kind : str
        ``estimators``, ``error_models``, ``preprocessors``, ``transfers``, ``bases``,
        ``readers``, ``sources``, ``sinks`` or ``commands``.
    name : str
        The registered name, or ``package/name`` where two packages use it.

    Examples
    --------
    >>> from sigmaspec import find_plugin
    >>> find_plugin("estimators", "mlpcr").__name__
    'MLPCR'
    """
    return registry().find(kind, name).load()
