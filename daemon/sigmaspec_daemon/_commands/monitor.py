"""``sigmaspec monitor``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def monitor(
    config: Annotated[Path, Argument(help="The configuration, in TOML.")],
    check: Annotated[
        bool, Option("--check", help="Check the configuration and its files, and start nothing.")
    ] = False,
) -> None:
    """Evaluate measurements as they arrive, and store the results."""
    if check:
        from .._monitor.dry_run import check_plant

        check_plant(config)
    else:
        from .._monitor.signals import Signals

        # Before the slow imports, so that a signal during them is heard and isn't fatal.
        signals = Signals()
        from .._monitor.loop import run

        run(config, signals)
