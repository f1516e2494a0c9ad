"""A method with its error model and its steps, any of whose parameters can be set by name."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sklearn.base import clone

from .._data.dataset import Dataset
from .._exceptions import SigmaspecError
from .._interfaces.error_model import ErrorModel
from .._model.calibration import Calibration
from .._registry.loading import registry


@dataclass(frozen=True)
class Recipe:
    """What ``fit_model`` is given, but for the data."""

    estimator: Any
    error_model: ErrorModel | None = None
    steps: Sequence[Any] = ()

    @property
    def rank(self) -> Any:
        return getattr(self.estimator, "n_components", None)

    def has(self, name: str) -> bool:
        return name in self._parameters()

    def prepared(self, data: Dataset) -> Calibration:
        return Calibration._prepare(self.estimator, data, self.error_model, self.steps)

    def with_settings(self, settings: Mapping[str, Any]) -> "Recipe":
        """Return a copy with other values of some parameters."""
        error_model = self.error_model and clone(self.error_model)
        copy = Recipe(clone(self.estimator), error_model, [clone(step) for step in self.steps])
        known = copy._parameters()
        for name, value in settings.items():
            if (key := name.replace("__", ".").replace("-", "_")) not in known:
                raise SigmaspecError(
                    f"there is no parameter '{name}' to vary; choose from: {', '.join(known)}"
                )
            part, parameter = known[key]
            part.set_params(**{parameter: value})
        return copy

    def _parameters(self) -> dict[str, tuple[Any, str]]:
        """Map each name to its part, and to what that calls it."""
        own = self.estimator.get_params()
        found = {key.replace("__", "."): (self.estimator, key) for key in own}
        # The parameter of a pipeline's last step, or of a wrapped regressor, goes by its own name.
        for key in reversed(own):
            found.setdefault(key.rpartition("__")[2], (self.estimator, key))
        parts = [("error_model", self.error_model)] if self.error_model else []
        for name, part in [*parts, *((_name(step), step) for step in self.steps)]:
            found |= {f"{name}.{key}": (part, key) for key in part.get_params(deep=False)}
        return found


def _name(step: Any) -> str:
    with suppress(SigmaspecError):
        return registry().identify(type(step)).name.replace("-", "_")
    return type(step).__name__.lower()
