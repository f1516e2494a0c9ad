"""``python -m sigmaspec``."""

from ._cli import main

main()
