"""Reads steps such as ``A + 2 B -> C`` into a network of reactions."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sigmaspec import Array, SigmaspecError

_TERM = re.compile(r"(?:(\d+(?:\.\d+)?)\s+)?(\S.*)")
_WORD = r"(?:\d[\d,]*-)?(?:[^\W\d]|[(\[])[\w'.()\[\]/\u2032\u00b7\u2022\u207a\u207b-]*\**"
# A number, a word such as S1* or 2-butene, or a phrase such as "excited state"; but not "A B".
_NAME = re.compile(rf"\d+|{_WORD}|(?=\S*[a-z]{{2}}){_WORD}(?: (?:\d+|{_WORD}))+")
# A digit joined to a word: a count in 2NO2, but the spin multiplicity of a triplet in 3MLCT.
_JOINED = re.compile(rf"([1-9])({_WORD})")
_FORM = "write each step like 'A -> B', '2 A + B -> C' or 'A ->'"


class Step(NamedTuple):
    """How many of each species a step takes, and how many it gives."""

    reactants: Mapping[str, float]
    products: Mapping[str, float]

    @property
    def rate_name(self) -> str:
        """Such as ``rate_A_B``, or ``rate_2A+B_C``."""
        sides = ("+".join(f"{n:g}" * (n != 1) + name for name, n in side.items()) for side in self)
        return "_".join(filter(None, ["rate", *sides]))


@dataclass(frozen=True, eq=False)
class Network:
    """``dc/dt = (rates * prod(c**orders)) @ changes``; both are (steps, species)."""

    species: list[str]
    orders: Array
    changes: Array
    initial: Array

    @classmethod
    def of(cls, steps: Sequence[Step], initial: Mapping[str, float] | None) -> "Network":
        """Build a network. Without ``initial`` there is one unit of the first species."""
        species = list(dict.fromkeys(name for step in steps for side in step for name in side))
        table = [[[side.get(name, 0) for name in species] for side in step] for step in steps]
        taken, given = np.array(table, dtype=float).swapaxes(0, 1)
        amounts = np.zeros(len(species))
        initial = initial or {species[0]: 1.0}
        amounts[positions(list(initial), species)] = list(initial.values())
        return cls(species, taken.astype(int), given - taken, amounts)

    @property
    def first_order(self) -> bool:
        """Whether every step has one reactant molecule, so that the equations are linear."""
        return bool(np.all(self.orders.sum(axis=1) == 1))

    def idle(self) -> dict[int, list[str]]:
        """Map each step that can never run to its reactants that start at zero and never form."""
        present, needs = self.initial > 0, self.orders > 0
        for _ in self.species:
            running = ~(needs & ~present).any(axis=1)
            present = present | (self.changes[running] > 0).any(axis=0)
        lacking = enumerate(needs & ~present)
        return {k: np.array(self.species)[row].tolist() for k, row in lacking if row.any()}


def positions(names: Sequence[str], species: list[str]) -> list[int]:
    """Return the place of each of ``names`` among the ``species``."""
    if unknown := [name for name in names if name not in species]:
        raise SigmaspecError(
            f"the scheme has no species '{unknown[0]}'; choose from: {', '.join(species)}"
        )
    return [species.index(name) for name in names]


def check_amounts(initial: Any) -> None:
    """Refuse what isn't a mapping of species to amounts from which something could react."""
    if not isinstance(initial, Mapping):
        raise SigmaspecError(f"initial is {initial!r}; map species to their amounts")
    for name, amount in initial.items():
        if not (isinstance(amount, Real) and 0 <= float(amount) < np.inf):
            raise SigmaspecError(
                f"the initial amount of {name} is {amount!r}; give a number that isn't negative"
            )
    if initial and not any(initial.values()):
        raise SigmaspecError("every initial amount is zero; give at least one that is positive")


def parse_steps(steps: Any, declared: Collection[str]) -> tuple[list[Step], list[str]]:
    """Read each step, or refuse it. Return them, and the names that were taken for spin labels.

    A ``declared`` name is taken as it is, however odd.
    """
    if not isinstance(steps, list | tuple) or not steps:
        raise SigmaspecError(f'steps is {steps!r}; give a list like ["A -> B", "B ->"]')
    split = [_split(step) for step in steps]
    known = {*declared, *(name for sides in split for side in sides for _, name in side)}
    labels = _spin_labels(split, declared, known)
    parsed = []
    for text, sides in zip(steps, split, strict=True):
        step = Step(*(_counts(text, side, {*declared, *labels}, known) for side in sides))
        if step.reactants == step.products:
            raise SigmaspecError(f"the step '{text}' changes nothing; correct it, or leave it out")
        if any(count % 1 for count in step.reactants.values()):
            raise SigmaspecError(
                f"the step '{text}' has a fractional order; give each reactant a whole number"
            )
        if step in parsed:
            raise SigmaspecError(f"the step '{text}' is given twice; leave one out")
        parsed.append(step)
    return parsed, labels


def _spin_labels(
    split: list[list[list[tuple[str, str]]]], declared: Collection[str], known: Collection[str]
) -> list[str]:
    """Return the names, such as 1CT and 3CT, whose first digit marks a singlet or a triplet.

    A leading 3 may be a count instead, as in ``3A -> B``. It is read so only if every such name in
    the scheme could be a count. Even then it is a label in an intermediate that one step makes and
    another uses, as in ``S -> 3T`` and ``3T -> G``.
    """
    taken, made = ([name for sides in split for _, name in sides[side]] for side in (0, 1))
    names = [
        name
        for name in dict.fromkeys(taken + made)
        if name[0] in "13" and _JOINED.fullmatch(name) and name not in declared
    ]
    if not all(_reads_as_count(name, known) for name in names):
        return names
    return [
        n for n in names if n in made and n in taken and n != taken[0] and n[1:] not in declared
    ]


def _reads_as_count(text: str, known: Collection[str]) -> bool:
    """Say whether a digit is joined to one letter, or to a species that is named elsewhere."""
    joined = _JOINED.fullmatch(text)
    return bool(joined and joined[1] != "1" and (len(joined[2]) == 1 or joined[2] in known))


def _split(step: Any) -> list[list[tuple[str, str]]]:
    """Return each side's terms, as the text of a count and that of a name."""
    sides = [side.strip() for side in str(step).split("->")]
    if len(sides) != 2 or re.search("<|-->|[^-]>", str(step)):
        raise SigmaspecError(
            f"'{step}' is not one step with one arrow; {_FORM}, and a reverse step separately"
        )
    terms = [
        [_TERM.fullmatch(term.strip()) for term in side.split("+")] if side else []
        for side in sides
    ]
    if not terms[0] or not all(terms[0] + terms[1]):
        raise SigmaspecError(f"the step '{step}' lacks a species; {_FORM}, with no + in a name")
    return [[(term[1] or "1", term[2]) for term in side if term] for side in terms]


def _counts(
    step: str, side: list[tuple[str, str]], declared: Collection[str], known: Collection[str]
) -> dict[str, float]:
    counts: dict[str, float] = {}
    for count, name in side:
        if not (name in declared or _NAME.fullmatch(name)):
            if not (count == "1" and _reads_as_count(name, known)):
                raise SigmaspecError(
                    f"'{name}' in the step '{step}' isn't understood; {_FORM}, with a space after "
                    f"a count; if '{name}' is the name of one species, list it in initial"
                )
            count, name = name[0], name[1:]
        if not float(count):
            raise SigmaspecError(f"the step '{step}' has none of {name}; leave that out")
        counts[name] = counts.get(name, 0) + float(count)
    return counts
