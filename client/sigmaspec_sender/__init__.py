"""The instrument's side of a sigmaspec monitor. It needs only Python 3.9 and pyzmq.

Installed by itself, this package is ``sigmaspec_client``. Under the name ``sigmaspec_sender`` it
is a private part of sigmaspec, which offers it as ``sigmaspec_plugins.InstrumentClient``.
"""

from .errors import SigmaspecError
from .instrument_client import InstrumentClient

__all__ = ["InstrumentClient", "SigmaspecError"]
