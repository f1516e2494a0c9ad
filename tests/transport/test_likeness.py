"""An edit is told from a new scan by its noise, however few digits the instrument writes."""

import numpy as np
import pytest

from sigmaspec_daemon._monitor.likeness import is_rescaled, keeps_most, partial_checksums

SIGNAL = 0.3 + np.exp(-(np.linspace(-3, 3, 200) ** 2))
PADDED = np.r_[SIGNAL[60:100], np.zeros(160), np.nan]


def is_edit(new, old):
    shared = {*partial_checksums(new)} & {*partial_checksums(old)}
    return bool(shared) or keeps_most(new, old) or is_rescaled(new, old)


@pytest.mark.parametrize("signal", [SIGNAL, PADDED], ids=["whole", "padded"])
@pytest.mark.parametrize("noise", [0.3, 0.5, 1, 100])
def test_scans_of_a_steady_process_are_no_edits_if_noise_is_a_third_of_a_digit(rng, signal, noise):
    scans = np.round(signal + (signal > 0) * rng.normal(0, noise * 1e-4, (100, len(signal))), 4)
    assert not any(map(is_edit, scans[1:], scans))


@pytest.mark.parametrize(
    "edit",
    [
        lambda x: np.where(np.arange(200) % 9, x, x + 0.01),
        lambda x: np.where(np.arange(200) < 80, np.nan, x),
        lambda x: np.where(np.arange(200) < 80, 0, x),
        lambda x: np.round(x, 3),
        lambda x: np.round(0.97 * x + 0.1, 6),
        lambda x: np.round(100 * x, 1),
        lambda x: np.array([float(f"{each:.4g}") for each in x]),
        lambda x: (1.1 * x).astype("f4").astype(float),
        lambda x: x - 0.01,
    ],
)
def test_edits_are_recognised(rng, edit):
    scans = np.round(rng.normal(SIGNAL, 1e-3, (20, 200)), 6)
    assert all(is_edit(edit(scan), scan) for scan in scans)
