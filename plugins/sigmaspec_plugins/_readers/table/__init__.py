"""Tables, read in two steps.

First every line is given a role (``lines``), and its cells are converted (``grid``). Then every
column gets one (``rows``, ``columns``, ``long`` or ``analyses``), and spectra or reference values
are built if the roles agree. ``layout`` decides which way the samples run; ``headings``, ``series``
and ``signals`` know what headings mean; ``dialects`` rewrites the exports that aren't plain tables.

The *corner* is the header's first cell. A *signal* is a column of measured values, such as a dark,
a reference or an absorbance spectrum. The thresholds here are round numbers, with no source but the
layouts in ``tests/readers``, which they must tell apart.

What is built then passes the framework's check, like any reader's result. So a rule belongs here
only if it finds the right reading, and not if it merely guards against a wrong one.
"""
