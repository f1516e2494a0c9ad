"""Names scikit-learn's objects in a model file, and finds them again in a fixed list.

Nothing that a file names is imported. The list is of the estimators, kernels, splitters and
scoring functions that scikit-learn and chemotools publish, and of numpy's elementwise functions.
"""

import inspect
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from .._exceptions import SigmaspecError

_LIBRARIES = ("sklearn", "chemotools", "numpy")
# scikit-learn gives these defaults to a parameter that is about to change. They aren't saved, since
# a later version would refuse them.
_PLACEHOLDERS = ("deprecated", "warn")


def describe(value: Any) -> tuple[list[str], dict[str, Any] | None] | None:
    """Return the library and name of a class or function, and an instance's arguments too.

    Return None for anything that isn't in the list.
    """
    named = inspect.isclass(value) or inspect.isfunction(value) or isinstance(value, np.ufunc)
    thing = value if named else type(value)
    library = "numpy" if isinstance(thing, np.ufunc) else thing.__module__.partition(".")[0]
    if library not in _LIBRARIES:
        return None
    name = next((key for key, listed in _listed(library).items() if listed is thing), None)
    if name is None or named:
        return None if name is None else ([library, name], None)
    arguments = {key: getattr(value, key) for key in _parameters(thing) if hasattr(value, key)}
    if hasattr(value, "get_params"):
        arguments = value.get_params(deep=False)
    settled = {
        k: v for k, v in arguments.items() if not (isinstance(v, str) and v in _PLACEHOLDERS)
    }
    return [library, name], settled


def rebuild(library: str, name: str, arguments: dict[str, Any] | None) -> Any:
    """Return what ``describe`` was given. Arguments that this version has dropped are left out."""
    if library not in _LIBRARIES or name not in _listed(library):
        raise SigmaspecError(
            f"it needs {name} of {library}, which isn't installed or isn't one that a model may "
            "hold; install the version that it was made with"
        )
    thing = _listed(library)[name]
    if arguments is None:
        return thing
    if not inspect.isclass(thing) or library == "numpy":
        raise ValueError(f"{name} takes no arguments here")
    known = _parameters(thing)
    # A pipeline's ``memory`` names a folder of pickles, which a file must not make us load.
    return thing(**{k: v for k, v in arguments.items() if k in known and k != "memory"})


def _parameters(cls: type) -> list[str]:
    return list(inspect.signature(cls).parameters)


@cache
def _listed(library: str) -> dict[str, Any]:
    if library == "numpy":
        functions = {name: f for name, f in vars(np).items() if isinstance(f, np.ufunc)}
        return functions | {"float64": np.float64, "float32": np.float32}
    with warnings.catch_warnings(action="ignore"):
        if library == "chemotools":
            with suppress(ImportError):
                from chemotools.utils.discovery import all_estimators as all_chemotools

                return dict(all_chemotools())
            return {}
        from sklearn import feature_selection, model_selection
        from sklearn.gaussian_process import kernels
        from sklearn.utils import all_estimators

        found = dict(all_estimators())
    bases = kernels.Kernel, model_selection.BaseCrossValidator, model_selection.BaseShuffleSplit
    for name, thing in (vars(kernels) | vars(model_selection)).items():
        if inspect.isclass(thing) and issubclass(thing, bases):
            found[name] = thing
    scores = ("f_regression", "r_regression", "mutual_info_regression", "f_classif")
    return found | {name: getattr(feature_selection, name) for name in scores}
