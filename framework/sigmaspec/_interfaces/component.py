"""What every part of a saved model has in common."""

from typing import Any, Self

from sklearn.base import BaseEstimator


class Component(BaseEstimator):
    """A part of a model: ``__init__`` only stores parameters, and learned state ends in ``_``.

    Both are saved. They may hold JSON values, tuples, numeric arrays, a ``Subspace``, and other
    registered components. Override the two methods below to save anything else.

    Examples
    --------
    >>> from sigmaspec import Component
    >>> from sigmaspec_plugins import UniformError
    >>> isinstance(UniformError(0.1), Component), UniformError(0.1).get_state()
    (True, {'sd': 0.1})
    """

    def get_state(self) -> dict[str, Any]:
        """Return the parameters and the learned state."""
        learned = {k: v for k, v in vars(self).items() if k.endswith("_") and k[0] != "_"}
        return self.get_params(deep=False) | learned

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Rebuild the component from what ``get_state`` returned."""
        learned = {k: v for k, v in state.items() if k.endswith("_") and k[0] != "_"}
        component = cls(**{k: v for k, v in state.items() if k not in learned})
        for name, value in learned.items():
            setattr(component, name, value)
        return component
