"""The hooks, the loading of plugins, their settings, and the template of a new one."""

from .loading import KINDS, log, registry

__all__ = ["KINDS", "log", "registry"]
