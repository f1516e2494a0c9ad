"""``monitor --check``: all that can be found out with no socket open."""

import sys
from pathlib import Path

from .._config import make_endpoints, read_config
from .._history.tables import print_table
from .._plant import PlantLoader
from .._schema import check_database
from .alarms import setups
from .endpoints import named_errors


def check_plant(path: Path) -> None:
    """Refuse what the monitor would refuse. Otherwise print what would serve, and where."""
    read_config(path, check_files=True)
    plant = PlantLoader(path).load()
    check_database(plant.database)
    instruments, tables = setups(plant), []
    for key in ("sources", "sinks"):
        for place, endpoint in enumerate(make_endpoints(plant.config, key, path)):
            with named_errors(plant, key, place):
                endpoint.set_instruments(instruments, plant.folder)
                if key == "sinks" and (table := endpoint.address_table()):
                    tables.append(table)
    for each in plant.every_station:
        name = each.name if each.product is None else f"{each.name}, product '{each.product}'"
        line = f"{name}: {each.path}, profile '{each.profile}', {each.model.hash}"
        line += f"; checked by {each.identity.path}" if each.identity else ""
        # Beside a table, standard output is left to that, so that it can be saved as it is.
        print(line, file=sys.stderr if tables else sys.stdout)
    for header, *rows in tables:
        print_table((header, rows), as_json=False)
