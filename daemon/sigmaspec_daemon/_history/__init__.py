"""Reads what a monitor has stored, for ``results``, ``lab`` and ``reprocess``."""
