"""Tables, read in two steps.

First every line is given a role (``lines``), and its cells are converted (``grid``). Then every
column gets one (``rows``, ``columns`` or ``long``), and spectra are built if the roles agree.
"""
