"""``sigmaspec lab``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options


def lab(
    path: options.DatabasePath,
    values: Annotated[
        Path | None, Argument(help="Laboratory values to import first, matched by sample name.")
    ] = None,
    instruments: options.Instruments = None,
    since: options.Since = None,
    until: options.Until = None,
    statuses: options.Statuses = None,
    read: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="How to read an ambiguous file. Repeatable."),
    ] = None,
    output: options.Output = options.Format.csv,
) -> None:
    """Import laboratory values, and print each instrument's bias and error against them."""
    from sigmaspec import parse_settings, read_references

    from .._history.laboratory import agreement, import_values
    from .._history.selection import Selection
    from .._history.tables import print_table
    from .._schema import opened

    selection = Selection.parse(instruments, since, until, statuses)
    with opened(path, "rw" if values else "ro") as db:
        selection.check([db])
        if values:
            import_values(db, read_references(values, **parse_settings(read)))
        print_table(agreement(db, selection), output == "json")
