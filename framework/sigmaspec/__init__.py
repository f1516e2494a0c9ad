"""Chemometrics that knows its measurement errors.

The public names are those listed in ``__init__.pyi``. They load on first use, so that
the command line starts without scikit-learn.
"""

from importlib.metadata import version as _version

import lazy_loader

__version__ = _version("sigmaspec")
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
