"""``sigmaspec keygen``."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def keygen(
    name: Annotated[Path, Argument(help="Writes NAME.key and NAME.key_secret.")],
) -> None:
    """Make a CURVE key pair for a monitor, an instrument or a subscriber."""
    from .curve import write_keys

    public, secret = write_keys(name)
    print(f"{public}: the public key, for the other side")
    print(f"{secret}: the secret key, which stays on this machine")
