"""The command line. Each command imports what it needs when it runs, so that help is quick."""

import io
import logging
import os
import sys
import warnings
from collections import Counter
from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from .._exceptions import SigmaspecError
from .._registry.loading import log, registry
from .convert import convert
from .fit import fit
from .new_plugin import new_plugin
from .plugins import plugins
from .predict import predict
from .report import report
from .transfer import fleet, standards, transfer
from .update import update
from .validate import validate


class _PlainSwitches:
    """Keeps ``<bool>`` out of the help, where it reads as if a switch took a value."""

    def format_help(self: Any, ctx: Any, formatter: Any) -> None:
        for parameter in self.get_params(ctx):
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        super().format_help(ctx, formatter)  # type: ignore[misc]


class _Command(_PlainSwitches, TyperCommand):
    pass


class _Group(_PlainSwitches, TyperGroup):
    pass


def _print_version(wanted: bool) -> None:
    if wanted:
        print(version("sigmaspec"))
        raise typer.Exit


def _options(
    _: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Chemometrics that knows its measurement errors."""


def _application(asked: str = "") -> typer.Typer:
    """Return the application. To start quickly, it has only the ``asked`` command, if known."""
    app = typer.Typer(cls=_Group, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    own = fit, validate, predict, standards, transfer, update, fleet, convert, report, plugins
    commands: dict[str, Any] = {each.__name__: each for each in own} | {"new-plugin": new_plugin}
    entries = registry().entries("commands")
    uses = Counter([*commands, *(entry.name for entry in entries if not entry.gives_way)])
    for entry in entries:
        if entry.gives_way:
            bare = not uses[entry.name]
        else:
            bare = entry.package == "sigmaspec" or uses[entry.name] == 1
        name = entry.name if bare else f"{entry.package}/{entry.name}"
        try:
            commands[name] = entry.load()
        except SigmaspecError as error:
            log.warning(error)
    for name, command in commands.items():
        if name == asked or asked not in commands:
            app.command(name, cls=_Command)(command)
    return app


def main() -> None:
    """Run a command. Bad input ends in one line on standard error, and exit status 1."""
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    log.setLevel(logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A Windows console's code page may lack a character of a sample's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: log.warning("warning: %s", message)
    try:
        arguments = sys.argv[1:] or ["--help"]
        sys.exit(_application(arguments[0])(arguments, "sigmaspec", standalone_mode=False))
    except typer.TyperException as error:
        message = getattr(error, "format_message", error.__str__)()
        print(f"error: {message.rstrip('.')}; see --help", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        sys.exit(f"error: {error.filename or 'the system said'}: {error.strerror or error}")
    except ValueError as error:
        # Libraries refuse bad settings with a plain ValueError.
        if os.environ.get("SIGMASPEC_TRACEBACK"):
            raise
        sys.exit("error: " + " ".join(str(error).splitlines()))
