"""What held-out spectra say of a limit that assumed normal errors."""

from .._arrays import Array


def tail_factor(ratios: Array, risk: float) -> float:
    return 1.0
