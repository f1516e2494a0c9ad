"""``sigmaspec demo``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from sigmaspec import hookimpl


def demo(
    folder: Annotated[
        Path | None, Option(help="A new or empty folder for its files; a temporary one if unset.")
    ] = None,
    live: Annotated[
        bool, Option("--live", help="Keep streaming, with the status page, until Ctrl-C.")
    ] = False,
) -> None:
    """Calibrate, transfer and monitor a simulated fleet of three instruments."""
    from .tour import run

    run(folder, live)


@hookimpl
def register_commands() -> dict[str, Any]:
    return {"demo": demo}
