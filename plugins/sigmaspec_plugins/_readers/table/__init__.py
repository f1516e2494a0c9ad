"""Tables, read in two steps.

First every line (``lines``) and column (``layout``, ``roles``) is given a role. Then spectra are
built (``reader``, ``columns``), but only if those roles are consistent.
"""
