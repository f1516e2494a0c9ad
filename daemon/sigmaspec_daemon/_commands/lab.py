"""``sigmaspec lab``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options


def lab(
    path: options.DatabasePath,
    values: Annotated[Path | None, Argument(help="Laboratory values to import first.")] = None,
    instruments: options.Instruments = None,
    products: options.Products = None,
    since: options.Since = None,
    until: options.Until = None,
    statuses: options.Statuses = None,
    window: Annotated[
        str | None,
        Option(metavar="SPAN", help="Match by time, not by name: average this long, such as 10m."),
    ] = None,
    delay: Annotated[
        str | None,
        Option(metavar="SPAN", help="From the sampling time to the window's middle; 0 if unset."),
    ] = None,
    time_column: Annotated[
        str, Option(metavar="HEADING", help="The column of sampling times.")
    ] = "time",
    time_format: Annotated[
        str | None,
        Option(metavar="FORMAT", help="How they are written, if not as ISO: '%d/%m/%Y %H:%M'."),
    ] = None,
    read: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="How to read an ambiguous file. Repeatable."),
    ] = None,
    output: options.Output = options.Format.csv,
) -> None:
    """Import laboratory values, and print each instrument's bias and error against them."""
    from sigmaspec import SigmaspecError, parse_settings, read_references

    from .._history.laboratory import agreement
    from .._history.laboratory_import import Timing, import_values
    from .._history.matching import Matcher
    from .._history.selection import Selection, parse_window
    from .._history.tables import print_table
    from .._schema import opened

    selection = Selection.parse(instruments, since, until, statuses, products)
    lag, width = parse_window(delay, window)
    if values and width is None and (lag is not None or time_format or time_column != "time"):
        raise SigmaspecError("matching by time needs a window; pass one, such as --window 10m")
    with opened(path, "rw" if values else "ro") as db:
        selection.check([db])
        if values:
            timing = None if width is None else Timing(time_column, lag or 0, width, time_format)
            # Whichever column comes first then keeps its heading.
            settings = ({"sample_column": False} if timing else {}) | parse_settings(read)
            import_values(db, read_references(values, **settings), selection, timing)
            lag = width = None
        matcher = Matcher()
        matches = matcher.matches(db, selection, lag, width)
        print_table(agreement(db, matches, matcher.ambiguous), output == "json")
