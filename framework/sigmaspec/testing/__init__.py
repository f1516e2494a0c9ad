"""The contract of each plugin interface, as checks that raise ``AssertionError``.

Every built-in plugin passes them. None needs pytest, or the plugin to be installed.
"""

from ._endpoints import check_reader, check_sink, check_source
from ._methods import check_estimator, check_transfer, check_verdicts
from ._simulation import simulated_dataset
from ._steps import check_error_model, check_preprocessor

__all__ = [
    "check_error_model",
    "check_estimator",
    "check_preprocessor",
    "check_reader",
    "check_sink",
    "check_source",
    "check_transfer",
    "check_verdicts",
    "simulated_dataset",
]
