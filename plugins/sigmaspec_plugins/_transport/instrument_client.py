"""Offers the client, whose code is in the repository's ``client`` folder, under its name here."""

from sigmaspec_sender import InstrumentClient

__all__ = ["InstrumentClient"]
