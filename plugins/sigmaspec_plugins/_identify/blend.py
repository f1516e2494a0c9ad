"""The blend of a classifier's models: what it says of spectra, and how it is saved."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self, TypeAlias

import numpy as np
from scipy.special import softmax

from sigmaspec import Array, Evaluation

from .._auto.kernels import View
from .._auto.treatments import Treatment, treat
from .limits import Limit
from .members import Discriminant, KernelRegression

Member: TypeAlias = Discriminant | KernelRegression


@dataclass(frozen=True, eq=False)
class Blend:
    """The probabilities are ``softmax(votes @ scores + bias)``, over the ``members``' scores.

    ``scales`` would turn each member's scores into log-probabilities, if it were used alone.

    d² is a squared Mahalanobis distance. A spectrum is none of the classes if its log d² from the
    likeliest class, averaged over the members with the weights ``judges``, is beyond ``limit``.

    The first two members are discriminants on untreated spectra. The first is held to the far wider
    limit ``guard``, since derivatives and the standard normal variate can't see that a spectrum is
    far too weak, too strong or offset. The second makes the ``first_guess``.
    """

    members: tuple[Member, ...]
    votes: Array
    scales: Array
    bias: Array
    judges: Array
    limit: Limit
    guard: Limit

    def evaluate(self, X: Array, excess: Array | None, trust: float) -> Evaluation:
        """Evaluate spectra whose gaps are filled, and which all have the same errors.

        ``excess`` is each channel's variance beyond the usual, and infinite at a gap. Discriminants
        allow for it. Kernel regressions can't, so their votes are multiplied by ``trust``.
        """
        treated = treat(X)
        scores = np.zeros((len(self.members), len(X), len(self.bias)))
        for k in {0, *np.flatnonzero(self.votes + self.judges)}:
            scores[k] = self.members[k].scores(treated, excess)
        votes = self.votes * [1 if isinstance(m, Discriminant) else trust for m in self.members]
        values = softmax(np.tensordot(votes, scores, 1) + self.bias, axis=1)
        chosen = values.argmax(axis=1)
        logs = -scores[:, np.arange(len(X)), chosen]
        return Evaluation(
            values,
            np.sqrt(values * (1 - values)),
            t2=self.guard.distances(logs[0], chosen),
            t2_limit=np.full(len(X), np.exp(self.guard.bound)),
            q=self.limit.distances(self.judges @ logs, chosen),
            q_limit=np.full(len(X), np.exp(self.limit.bound)),
        )

    def first_guess(self, X: Array, excess: Array) -> Array:
        """Return probabilities from the measured channels alone. The others may hold any number."""
        return softmax(self.scales[1] * self.members[1].scores(treat(X), excess), axis=1)

    def to_state(self) -> dict[str, Any]:
        def saved(member: Member) -> dict[str, Any]:
            view = _fields(member.view) | {"treatments": list(map(_fields, member.view.treatments))}
            return _fields(member) | {"view": view}

        limits = {"limit": _fields(self.limit), "guard": _fields(self.guard)}
        return _fields(self) | limits | {"members": list(map(saved, self.members))}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        def member(saved: dict[str, Any]) -> Member:
            treatments = tuple(Treatment(**each) for each in saved["view"]["treatments"])
            view = View(**saved["view"] | {"treatments": treatments})
            kind = Discriminant if "means" in saved else KernelRegression
            return replace(kind(**saved), view=view)

        members = tuple(map(member, state["members"]))
        limit, guard = Limit(**state["limit"]), Limit(**state["guard"])
        return replace(cls(**state), members=members, limit=limit, guard=guard)


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}
