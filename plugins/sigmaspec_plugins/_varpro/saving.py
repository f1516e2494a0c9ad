"""Turns the attributes of a ``VariableProjection`` into what a model file holds, and back."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from sigmaspec import SigmaspecError

from .basis import Basis, resolve
from .estimates import Estimates

# What a model file of release 1.0 lacks.
_ADDED = {"axis_": None, "experiments_": None, "correlated_noise_": None, "whole_matrices_": False}


def to_saved(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes with text for every key, and the estimates as a dictionary."""
    check_basis(state["basis"])
    saved = dict(state)
    for name in ("bounds", "fixed_coefficients", "initial"):
        if isinstance(state[name], Mapping):
            saved[name] = {str(key): value for key, value in state[name].items()}
    if "estimates_" in state:
        _check_positions(state["fixed_coefficients"], state["estimates_"])
        saved["estimates_"] = asdict(state["estimates_"])
    return saved


def from_saved(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes, or refuse a fit whose basis isn't installed."""
    if "estimates_" not in saved:
        return saved
    resolve(saved["basis"])
    return _ADDED | saved | {"estimates_": Estimates(**saved["estimates_"])}


def check_basis(basis: Any) -> None:
    """Refuse a basis that is a plain function."""
    if not isinstance(basis, str | Basis):
        raise SigmaspecError(
            "a model file holds no code, so it can't hold a function as its basis; use a "
            "built-in basis, or make yours a Basis and register it with register_bases"
        )


def _check_positions(fixed_coefficients: Any, estimates: Estimates) -> None:
    """Refuse a position that is also a species' name, since keys are saved as text."""
    terms = {term.partition("@")[0] for term in estimates.terms}
    for key in fixed_coefficients or ():
        if not isinstance(key, str) and str(key) in terms:
            raise SigmaspecError(
                f"in a model file, position {key} of fixed_coefficients would mean the term "
                f"'{key}'; give the term by its name"
            )
