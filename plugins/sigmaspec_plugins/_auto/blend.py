"""The blend of one property: what it predicts, and how it is saved."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from sigmaspec import Array

from .distance import Distance
from .kernels import Kernel, View
from .members import Member, Solution
from .novelty import Novelty
from .ridge import Groups
from .treatments import Treated, Treatment

# A member's share in a prediction is divided by its novelty to this power. Without that, the error
# on disturbed spectra is a tenth larger in benchmarks/auto_constants.py.
_SHYNESS = 3


@dataclass(frozen=True, eq=False)
class Blend:
    """A weighted mean of ``members``, the heaviest first.

    ``rmsecv`` is the blend's, and ``linear_rmsecv`` that of the linear candidates alone.

    A spectrum's leverage is a sum of three terms, weighted by ``scales``:

    1. The predictive variance that ``distance`` gives it.
    2. The variance between the members' predictions.
    3. The fourth power of how far it lies outside the calibration's spectra, or its prediction
       outside the references' ``span`` (their least, greatest and standard deviation). The blend
       extrapolates linearly, so this allows for curvature that goes on beyond the calibration.
    """

    members: tuple[Member, ...]
    distance: Distance
    scales: Array
    span: Array
    rmsecv: float
    linear_rmsecv: float

    @property
    def shares(self) -> Array:
        return np.array([member.share for member in self.members])

    def predict(self, treated: Treated) -> Array:
        each = np.array([member.predict(treated) for member in self.members])
        return np.sum(self._shares_for(treated) * each, axis=0)

    def predict_with_leverage(self, treated: Treated) -> tuple[Array, Array]:
        each = np.array([member.predict(treated) for member in self.members])
        variance, beyond = self.distance.measure(treated)
        shares, (low, high, spread) = self._shares_for(treated), self.span
        values = np.sum(shares * each, axis=0)
        beyond = np.maximum(beyond, ((values - values.clip(low, high)) / (spread or 1.0)) ** 2)
        return values, self.scales @ [variance, disagreement(each, shares), beyond**2]

    def _shares_for(self, treated: Treated) -> Array:
        """Return (members, rows or 1) shares, which favour the members that extrapolate least."""
        novelty = [
            member.novelty.measure(member.view.features(treated))
            for member in self.members
            if member.novelty and len(self.members) > 1
        ]
        if not novelty:
            return self.shares[:, None]
        weights = self.shares[:, None] * (np.min(novelty, axis=0) / novelty) ** _SHYNESS
        return weights / weights.sum(axis=0)

    def gradient(self, X: Array) -> Array:
        return np.sum([member.share * member.gradient(X) for member in self.members], axis=0)

    def refitted(self, X: Array, y: Array) -> Self:
        """Solve the same members for other samples. Only ``predict`` holds for the result."""
        alone = Groups.of(np.arange(len(X)))
        members = [
            Solution.fit(old.view, old.kernel, X, y, alone)[0].member(old.ridge, old.share)
            for old in self.members
        ]
        return replace(self, members=tuple(members))


def disagreement(values: Array, shares: Array) -> Array:
    """Return the weighted variance of (members, rows). ``shares`` is (members, rows or 1)."""
    return np.sum(shares * (values - np.sum(shares * values, axis=0)) ** 2, axis=0)


def blends_to_state(blends: list[Blend]) -> dict[str, Any]:
    """Return blends as a model file holds them. Treatments are shared, so they are listed once."""
    places: dict[Treatment, int] = {}

    def viewed(part: Member | Distance) -> dict[str, Any]:
        used = [places.setdefault(each, len(places)) for each in part.view.treatments]
        return _fields(part) | {"view": _fields(part.view) | {"treatments": used}}

    saved = [
        _fields(blend)
        | {"members": list(map(viewed, blend.members)), "distance": viewed(blend.distance)}
        for blend in blends
    ]
    return {"blends": saved, "treatments": list(map(_fields, places))}


def blends_from_state(state: dict[str, Any]) -> list[Blend]:
    treatments = [Treatment(**each) for each in state["treatments"]]

    def viewed(kind: Callable[..., Any], part: dict[str, Any]) -> Any:
        used = tuple(treatments[place] for place in part["view"]["treatments"])
        tuples: dict[str, Any] = {"kernel": Kernel, "novelty": Novelty}
        named = {key: make(*part[key]) for key, make in tuples.items() if part.get(key)}
        return kind(**part | named | {"view": View(**part["view"] | {"treatments": used})})

    def blend(saved: dict[str, Any]) -> Blend:
        members = tuple(viewed(Member, each) for each in saved["members"])
        distance = viewed(Distance, saved["distance"])
        return replace(Blend(**saved), members=members, distance=distance)

    return list(map(blend, state["blends"]))


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}
