"""``sigmaspec keygen``."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def keygen(
    name: Annotated[Path, Argument(help="Writes NAME.key and NAME.key_secret.")],
) -> None:
    """Make a CURVE key pair for a monitor, an instrument or a subscriber."""
    from sigmaspec_sender.keys import write_keys

    print(write_keys(name))
