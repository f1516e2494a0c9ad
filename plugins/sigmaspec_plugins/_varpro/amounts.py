"""Remarks on a scheme's initial amounts: one that is assumed, and any that stop a step."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from sigmaspec import SigmaspecError

from .design import JointDesign
from .diagnosis import listed
from .least_squares import Fit
from .model import SeparableModel
from .scheme import RateScheme


def with_remarks_on_amounts(
    solve: Callable[[], Fit], model: SeparableModel, experiments: Sequence[str] | None
) -> Fit:
    """Add the remarks to what ``solve`` finds, or to its failure, which they may explain."""
    remarks = _remarks(model, experiments)
    try:
        found = solve()
    except SigmaspecError as error:
        if not remarks:
            raise
        raise SigmaspecError("; ".join([*remarks.values(), str(error)])) from None
    remarks |= found.estimates.remarks
    return replace(found, estimates=replace(found.estimates, remarks=remarks))


def _remarks(model: SeparableModel, experiments: Sequence[str] | None) -> dict[str, str]:
    """Return the remarks by flag. In a joint fit, ``experiments`` has each point's name."""
    bases = {"": model.basis}
    if isinstance(model.design, JointDesign) and experiments:
        bases = {f" in {experiments[rows[0]]}": part.basis for part, rows, _ in model.design.parts}
    assumed, idle = [], []
    for where, scheme in bases.items():
        if not isinstance(scheme, RateScheme):
            continue
        network = scheme._network(0)
        if not (scheme.initial or network.first_order):
            assumed.append(f"{network.species[0]}{where}")
        idle += [
            f"'{scheme.steps[step]}' never runs{where}, as there is no {listed(lacking)}"
            for step, lacking in network.idle().items()
        ]
    remarks = {}
    if assumed:
        remarks["assumed-amount"] = (
            f"the initial amount of {listed(assumed)} is assumed to be 1, so the rate constants "
            "of higher orders are in units of that amount; give it in initial"
        )
    if idle:
        remarks["idle-step"] = "; ".join(
            [*idle, "a species starts at zero unless initial gives its amount"]
        )
    return remarks
