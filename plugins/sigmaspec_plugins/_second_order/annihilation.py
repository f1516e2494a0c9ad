"""One analyte's concentration, and its errors (Faber, Lorber and Kowalski 1997).

The eigenvectors ``xi`` and ``eta`` remove every other constituent, so ``xi @ Z @ eta`` is the
analyte's net signal in a matrix ``Z``. The concentration is the specimen's net signal over the
slope of the standards' signals against their concentrations.
"""

from dataclasses import dataclass

import numpy as np

from sigmaspec import Array, lack_of_fit

from .misfit import MISMATCH, hidden_variance
from .pencil import Components
from .spaces import Spaces

# A profile's mismatch is measured against the analyte's signal, or against this share of the top
# standard's if that is more; otherwise every blank would be mismatched. In
# ``benchmarks.constants``, half of this flags more good results, and twice it passes a wrong one.
_FAINT = 0.25


@dataclass(frozen=True, eq=False)
class Analyte:
    """One analyte's concentration in a specimen.

    A change ``dZ`` in raw matrix k, where the specimen is the first, moves the concentration by
    ``shares[k] * xi @ dZ @ eta`` (eq. 24). ``variance`` is the part of its variance that doesn't
    come from the cells' noise. ``mismatched`` says that its profiles differ grossly between the
    specimen and the standards.
    """

    found: Components
    component: int
    concentration: float
    xi: Array
    eta: Array
    shares: Array
    variance: float
    mismatched: bool

    def cosines(self, found: Components) -> Array:
        """Return its likeness, from 0 to 1, to each component of a pencil in the same spaces."""
        (xi, eta), (rows, columns) = self.found.duals, found.duals
        return np.abs(xi[:, self.component] @ rows * (eta[:, self.component] @ columns))


def annihilate(
    spaces: Spaces,
    found: Components,
    component: int,
    concentrations: Array,
    modulation_sd: float,
    modulation: str,
) -> Analyte:
    """Find the multiple of the standards that removes a component from the specimen.

    With one standard that is the eigenvalue. Several are weighted by least squares.
    """
    stack, amounts = spaces.stack, found.amounts[:, component]
    weights = concentrations / (concentrations @ concentrations)
    slope = weights @ amounts[1:]
    concentration = amounts[0] / slope
    shares = np.concatenate([[1], -concentration * weights])
    duals = [dual[:, component] for dual in found.duals]
    xi, eta = spaces.bases[0] @ duals[0], spaces.bases[1] @ duals[1]
    profile = spaces.bases[0] @ found.profiles[0][:, component]

    # Eq. 43. The additive error is that of the specimen's profile, for a spectrum of unit length.
    modulated = (modulation_sd * amounts[0] * profile) ** 2
    if modulation == "additive":
        spectrum = np.nan_to_num(spaces.profile(found, component, 1)) * stack.scales[1]
        modulated = (modulation_sd * stack.scales[0] * (spectrum @ eta)) ** 2
    modulated *= 1 + weights**2 @ concentrations**2

    down, across = stack.errors_along(0, eta), stack.errors_along(1, xi)
    expected = shares**2 @ down + modulated, shares**2 @ across
    hidden = 0.0
    for axis, gain in enumerate((xi, eta)):
        left = shares @ (spaces.images[axis] @ duals[1 - axis])
        hidden = max(hidden, hidden_variance(left, expected[axis], gain, spaces.bases[axis]))

    variance = xi**2 @ modulated + hidden
    if spare := len(concentrations) - 1:
        relative = amounts[1:] ** 2 / max(amounts[0] ** 2, 1e-100 * (amounts @ amounts))
        noise = down[1:] @ xi**2 + relative * (xi**2 @ modulated)
        scatter = lack_of_fit(amounts[1:] - slope * concentrations, noise, spare)
        variance += scatter * (shares @ shares)
    strongest = max(abs(amounts[0]), _FAINT * np.abs(amounts[1:]).max())
    mismatched = bool(hidden > (MISMATCH * strongest) ** 2 * (profile @ profile))
    xi, eta = xi * stack.scales[0], eta * stack.scales[1]
    return Analyte(
        found, component, concentration, xi, eta, shares / slope, variance / slope**2, mismatched
    )
