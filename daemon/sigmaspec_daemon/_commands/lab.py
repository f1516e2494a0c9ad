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
        str, Option(metavar="HEADING", help="The column of sampling times, or two: DATE+TIME.")
    ] = "time",
    time_format: Annotated[
        str | None,
        Option(metavar="FORMAT", help="How they are written, if not as ISO: '%d/%m/%Y %H:%M'."),
    ] = None,
    time_zone: Annotated[
        str | None,
        Option(metavar="ZONE", help="Of the times that state none, if not this computer's."),
    ] = None,
    batch_column: Annotated[
        str | None,
        Option(
            metavar="HEADING", help="Match by batch: with a --window, only that last span of it."
        ),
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
    from .._history.laboratory_import import ByBatch, import_values, names_batches
    from .._history.matching import Matcher
    from .._history.sampling_times import Timing, parse_zone
    from .._history.selection import Selection, layouts, parse_window
    from .._history.tables import print_table
    from .._schema import opened

    selection = Selection.parse(instruments, since, until, statuses, products)
    lag, width = parse_window(delay, window)
    timed = lag is not None or time_format or time_zone or time_column != "time"
    if values and width is None and timed:
        raise SigmaspecError("matching by time needs a window; pass one, such as --window 10m")
    if batch_column and (not values or lag is not None):
        raise SigmaspecError("--batch-column is for importing a file of values, with no --delay")
    with opened(path, "rw" if values else "ro") as db:
        selection.check([db])
        if values:
            settings = parse_settings(read)
            how: Timing | ByBatch | None = None
            if batch_column:
                how, settings = ByBatch(width), settings | {"sample_column": batch_column}
            elif width is not None:
                # Whichever column comes first then keeps its heading.
                settings = {"sample_column": False} | settings
                how = Timing(time_column, lag or 0, width, time_format, parse_zone(time_zone))
            try:
                table = read_references(values, **settings)
            except SigmaspecError:
                # Text among the numbers, such as <0.1, matters only in a monitored property.
                wanted = [name for each in layouts(db).values() for name in each["properties"]]
                settings = {"properties": list(dict.fromkeys(wanted))} | settings
                table = read_references(values, **settings)
            if how is None and names_batches(values, table, settings):
                how = ByBatch()
            import_values(db, table, selection, how)
            lag = width = None
        matcher = Matcher()
        matches = matcher.matches(db, selection, lag, width)
        print_table(agreement(db, matches, matcher.ambiguous), output == "json")
