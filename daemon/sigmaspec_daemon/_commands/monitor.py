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
    from .._monitor.signals import Signals

    # Before the slow imports, so that a signal during them is heard and isn't fatal.
    signals = None if check else Signals()

    from .._config import read_config
    from .._monitor.loop import run
    from .._plant import PlantLoader
    from .._schema import check_database

    if signals:
        run(config, signals)
        return
    read_config(config, check_files=True)
    plant = PlantLoader(config).load()
    check_database(plant.database)
    for name, station in plant.stations.items():
        print(f"{name}: {station.config.model}, profile '{station.profile}', {station.model.hash}")
