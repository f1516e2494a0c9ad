"""Simulated spectrometers that differ by gain, wavelength, resolution and stray light."""

from dataclasses import dataclass, field

import numpy as np

from sigmaspec import Dataset, Spectra, fit_model, select_standards
from sigmaspec_plugins import MLPCR

AXIS = np.linspace(1100, 1700, 301)
SMALL = AXIS[::3]
PROPERTIES = 3


@dataclass(frozen=True)
class Instrument:
    """``shift`` and ``blur`` are in nm, and ``stray`` is a share of the incident light."""

    gain: float = 0.0
    shift: float = 0.0
    blur: float = 0.0
    stray: float = 0.0
    offset: float = 0.0
    drift: float = 0.0
    noise: float = 5e-4
    axis: np.ndarray = field(default_factory=lambda: AXIS)


DIFFERENCES = {
    "gain": {"gain": 0.1},
    "wavelength": {"shift": 3.0},
    "resolution": {"blur": 8.0},
    "stray light": {"stray": 0.02},
    "all four": {"gain": 0.05, "shift": 2.0, "blur": 5.0, "stray": 0.01, "offset": 0.02},
}


class Plant:
    """Mixtures of constituents with four bands each. The first three are the properties."""

    def __init__(self, seed=0, constituents=6):
        self.rng = np.random.default_rng(seed)
        self.centres = self.rng.uniform(1120, 1680, (constituents, 4, 1))
        self.widths = self.rng.uniform(10, 45, (constituents, 4, 1))
        self.heights = self.rng.uniform(0.3, 1.2, (constituents, 4, 1)) / constituents * 2

    def samples(self, count):
        return self.rng.normal(1, 0.2, (count, len(self.centres)))

    def measure(self, amounts, instrument=None):
        optics = instrument or Instrument()
        position = (optics.axis - 1400) / 300
        true_axis = optics.axis + optics.shift * (1 + 0.5 * position)
        widths = np.hypot(self.widths, optics.blur)
        bands = np.exp(-0.5 * ((true_axis - self.centres) / widths) ** 2)
        X = amounts @ np.sum(self.heights * self.widths / widths * bands, axis=1)
        X = -np.log10((10**-X + optics.stray) / (1 + optics.stray))
        X = X * (1 + optics.gain * np.cos(2 * position + 0.7)) + optics.offset * np.exp(position)
        X += optics.drift * self.rng.normal(size=(len(X), 3)) @ np.vander(position, 3).T
        X += optics.noise * self.rng.normal(size=X.shape)
        return Spectra(X, optics.axis, [f"s{row}" for row in range(len(X))])

    def calibrate(self, estimator=None, samples=40, instrument=None, **options):
        """Return a model. The calibration samples are kept, to serve as standards."""
        self.amounts = self.samples(samples)
        data = Dataset(
            self.measure(self.amounts, instrument), self.amounts[:, :PROPERTIES], ["a", "b", "c"]
        )
        return fit_model(estimator or MLPCR(len(self.centres)), data, "first", **options)

    def standards(self, model, instrument, count=10):
        """Return the calibration samples that Kennard-Stone picks, on both instruments."""
        rows = select_standards(model.template().values, count)
        return model.template().take(rows), self.measure(self.amounts, instrument).take(rows)


def error(values, amounts):
    """The root mean square error of predictions."""
    return float(np.sqrt(np.mean((values - amounts[:, :PROPERTIES]) ** 2)))
