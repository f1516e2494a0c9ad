"""Lists what is promised to programs. Run as a module, it adds what is new to ``surface.txt``."""

import inspect
from pathlib import Path

import typer
from pydantic import BaseModel

import sigmaspec
import sigmaspec_plugins
from sigmaspec import testing
from sigmaspec._cli import _application
from sigmaspec._registry import KINDS, registry
from sigmaspec_daemon._config import Config, InstrumentConfig, Specification
from sigmaspec_daemon._status import StatusConfig

PUBLIC = {*sigmaspec.__all__, *sigmaspec_plugins.__all__}
RECORD = Path(__file__).with_name("surface.txt")


def arguments(name, function):
    """Yield a line for each argument, with its place if callers may rely on that."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name[0] != "_" and parameter.name not in ("self", "cls"):
            ordered = parameter.kind == parameter.POSITIONAL_OR_KEYWORD
            yield f"{name}({parameter.name}{f' at {place}' * ordered})"


def python_names():
    for module in (sigmaspec, sigmaspec_plugins, testing):
        for short in module.__all__:
            name, thing = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            if inspect.isfunction(thing):
                yield from arguments(name, thing)
            elif inspect.isclass(thing) and not issubclass(thing, Exception):
                yield from class_members(name, thing)


def class_members(name, cls):
    """Yield what a class has beyond its public bases, under which the rest is listed."""
    yield from arguments(name, cls)
    bases = [base for base in cls.__mro__[1:] if base.__name__ in PUBLIC]
    yield from (f"{name} is a {base.__name__}" for base in bases)
    yield from members(name, cls).difference(*(members(name, base) for base in bases))


def members(name, cls):
    found = set()
    for base in cls.__mro__:
        for member in vars(base) if base.__module__.startswith("sigmaspec") else ():
            if member[0] != "_" and member != "model_config" and "_request" not in member:
                found.add(f"{name}.{member}")
                if inspect.isfunction(value := getattr(cls, member, None)):
                    found.update(arguments(f"{name}.{member}", value))
    return found


def flags():
    for name, command in typer.main.get_command(_application()).commands.items():
        yield f"sigmaspec {name}"
        for parameter in command.params:
            yield from (f"sigmaspec {name} {flag}" for flag in parameter.opts if flag[0] == "-")


def plugins_and_keys():
    tables = {"": Config, "instruments": InstrumentConfig, "specifications": Specification}
    for table, cls in (tables | {"status": StatusConfig}).items():
        yield from (f"[{table}] {key}" for key in cls.model_fields)
    for kind in KINDS.keys() - {"commands"}:
        for entry in registry().entries(kind):
            if entry.package == "sigmaspec":
                yield f"{kind} {entry.name}"
                if issubclass(cls := entry.load(), BaseModel):
                    yield from (f"{kind} {entry.name} {key}" for key in cls.model_fields)


def current():
    return {*python_names(), *flags(), *plugins_and_keys()}


def recorded():
    return set(RECORD.read_text().splitlines())


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | current())))
