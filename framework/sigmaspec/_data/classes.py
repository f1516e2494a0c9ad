"""Classes of material: their labels, what is said of a spectrum, and how they get confused."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._arrays import Array
from .._exceptions import SigmaspecError
from .matching import sample_key

# A class is in doubt unless its odds are nine to one. The same odds against a label make it
# suspect, and two classes are hard to tell apart if one is taken for the other a tenth of the time.
# This figure and the next are conventions.
SURE = 0.9
# The lower probability that makes a label suspect, where its rival class overlaps no other.
_CLEAR = 0.75
NOT_AMOUNTS = (
    "the references are text, and a regression needs numbers; to tell classes apart, use "
    "'sigmaspec fit identify' or AutoClassifier"
)
# A wider table doesn't fit a terminal.
_MOST_COLUMNS = 10


class Identity(NamedTuple):
    """What a classifier says of one measurement.

    Attributes
    ----------
    name : str
        The likeliest class. Where the verdict is ``none of these``, it is only the nearest.
    probability : float
        Its probability, given that the measurement is of one of the classes.
    runner_up : str or None
        The next likeliest class, if there is more than one.
    verdict : {"identified", "doubt", "none of these"}
        A doubt is between known classes: ``probability`` is below 0.9. An outlier is like none.

    Examples
    --------
    >>> from sigmaspec import Identity
    >>> str(Identity("lactose", 0.62, "sucrose", "doubt"))
    'lactose or sucrose'
    """

    name: str
    probability: float
    runner_up: str | None
    verdict: str

    def __str__(self) -> str:
        words = {"identified": self.name, "doubt": f"{self.name} or {self.runner_up}"}
        return words.get(self.verdict, self.verdict)


def identities(probabilities: Array, status: list[str], names: list[str]) -> list[Identity | None]:
    """Return what (measurements, classes) probabilities say; None where a row is rejected."""
    order = np.argsort(-probabilities, axis=1, kind="stable")[:, :2].tolist()
    found: list[Identity | None] = []
    highest = probabilities.max(axis=1).tolist()
    for (first, *rest), best, state in zip(order, highest, status, strict=True):
        verdict = "none of these" if state != "ok" else "identified" if best >= SURE else "doubt"
        second = names[rest[0]] if rest else None
        found.append(None if state == "rejected" else Identity(names[first], best, second, verdict))
    return found


def holds_text(y: Any) -> bool:
    """Say whether ``y`` has text in it that can't be read as a number."""
    if (given := np.asarray(y)).dtype.kind not in "OUS" or y is None:
        return False
    try:
        given.astype(float)
    except ValueError:
        return True
    return False


def label_text(label: Any) -> str:
    """Return a label as text, with single spaces. A blank one is empty, and 3.0 is "3"."""
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or (isinstance(label, float) and not np.isfinite(label)):
        return ""
    whole = isinstance(label, float) and label.is_integer()
    return " ".join(str(int(label) if whole else label).split())


def label_array(labels: Any) -> Array:
    """Return one label for each sample, as typed, and refuse any that is blank."""
    given = np.asarray(labels, dtype=object)
    if given.ndim != 1 and given.shape[1:] != (1,):
        raise SigmaspecError(f"the labels have shape {given.shape}; give one for each sample")
    text = [each if isinstance(each, str) else label_text(each) for each in given.ravel()]
    if blank := [row for row, each in enumerate(text) if not each.strip()]:
        raise SigmaspecError(
            f"row {blank[0] + 1} has no class label ({len(blank)} in all); give it one, or leave "
            "it out"
        )
    return np.array(text, dtype=object)


def spellings(labels: Array) -> dict[str, list[str]]:
    """Group labels that differ only in case or spacing, under the commonest spelling, sorted."""
    alike: dict[str, list[str]] = {}
    for label, _ in Counter(labels.tolist()).most_common():
        alike.setdefault(sample_key(label), []).append(label)
    return dict(sorted((label_text(each[0]), each) for each in alike.values()))


def class_codes(labels: Array, names: list[str]) -> Array:
    """Return the place of each label among ``names``, in any case or spacing; -1 if it has none."""
    places = {sample_key(name): place for place, name in enumerate(names)}
    return np.array([places.get(sample_key(label), -1) for label in labels], dtype=int)


@dataclass(frozen=True, eq=False)
class Confusion:
    """Held-out ``probabilities`` of rows labelled ``names[codes]``; NaN if not validated."""

    names: list[str]
    codes: Array
    probabilities: Array

    @classmethod
    def of(cls, labels: Array, names: list[str], probabilities: Array) -> Self:
        return cls(names, class_codes(labels, names), probabilities)

    @property
    def validated(self) -> Array:
        return np.isfinite(self.probabilities.sum(axis=1))

    @property
    def own(self) -> Array:
        """The probability of each row's label."""
        return self.probabilities[np.arange(len(self.codes)), self.codes]

    @property
    def counts(self) -> Array:
        """The rows of each label, (labelled, identified), by their likeliest class."""
        counts, rows = np.zeros((len(self.names),) * 2, dtype=int), self.validated
        np.add.at(counts, (self.codes[rows], self.probabilities[rows].argmax(axis=1)), 1)
        return counts

    def figures(self, rows: Array | bool = True) -> tuple[int, float, float]:
        """Return how many of the marked rows were validated, their accuracy and their log loss."""
        if not (rows := self.validated & rows).any():
            return 0, np.nan, np.nan
        right = self.probabilities[rows].argmax(axis=1) == self.codes[rows]
        loss = np.mean(np.log(1 / self.own[rows].clip(1e-15)))
        return int(rows.sum()), float(right.mean()), float(loss)

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Return headings and rows. With many classes, the confused ones list their mistakes."""
        rows = zip(self.names, self.counts.tolist(), strict=True)
        if len(self.names) <= _MOST_COLUMNS:
            return ["labelled", *self.names], [[name, *map(str, row)] for name, row in rows]
        lines, faultless = [], []
        for own, (name, row) in enumerate(rows):
            wrong = [f"{n} {self.names[k]}" for k, n in enumerate(row) if n and k != own]
            lines += [[name, str(row[own]), ", ".join(wrong)]] * bool(wrong)
            faultless += [row[own]] * bool(row[own] and not wrong)
        rest = [f"({len(faultless)} {'other ' * bool(lines)}classes)", str(sum(faultless)), "none"]
        return ["labelled", "right", "taken for"], lines + [rest] * bool(faultless)

    def confused_pairs(self) -> list[str]:
        """Describe the pairs of classes that are hard to tell apart, the worst first."""
        counts = self.counts
        shares, totals = counts / counts.sum(axis=1, keepdims=True).clip(1), counts.sum(axis=1)
        worse, mixed = np.triu(np.maximum(shares, shares.T), 1), counts + counts.T
        # A single mistake is more likely a wrong label.
        pairs = sorted(np.argwhere((worse >= 1 - SURE) & (mixed > 1)), key=lambda p: -worse[*p])
        return [
            f"{self.names[a]} and {self.names[b]} ({mixed[a, b]} of {totals[[a, b]].sum()} wrong)"
            for a, b in pairs
        ]

    def suspect_labels(self) -> dict[int, str]:
        """Map each row whose label seems wrong to a sentence that names its likeliest class.

        That class needs the probability SURE. But wrong labels lower every probability, so _CLEAR
        is enough if three quarters of that class's own rows reach it, which rules out an overlap.
        """
        best, rows, own = np.nan_to_num(self.probabilities).argmax(axis=1), self.validated, self.own
        chance, needed = self.probabilities.max(axis=1), np.full(len(self.names), SURE)
        for code in np.unique(self.codes[rows]):
            if np.quantile(own[rows & (self.codes == code)], 0.25) >= _CLEAR:
                needed[code] = _CLEAR
        suspect = rows & (best != self.codes) & (chance >= needed[best])
        return {
            row: f"labelled {self.names[self.codes[row]]}, but {self.names[best[row]]} with "
            f"probability {chance[row]:.2f}"
            for row in np.flatnonzero(suspect).tolist()
        }
