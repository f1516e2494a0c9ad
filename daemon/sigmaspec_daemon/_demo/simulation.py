"""A simulated fleet of near-infrared instruments, and the meal that they measure."""

from dataclasses import dataclass

import numpy as np

from sigmaspec import Array

AXIS = np.arange(1100.0, 2500, 2)
PROPERTIES = ["water", "protein", "fat"]
DEAD_DETECTOR, CONTAMINANT = "a dead stretch of the detector", "a contaminant"
_MEAN, _SPREAD = np.array([11.0, 8.8, 3.6]), np.array([1.0, 0.8, 0.5])
# Each band is (centre in nm, width in nm, absorbance for one percent).
_BANDS = [
    [(1450, 45, 0.010), (1935, 40, 0.018), (1190, 35, 0.002)],
    [(1510, 30, 0.005), (1700, 25, 0.003), (2055, 28, 0.009), (2180, 30, 0.010)],
    [(1210, 22, 0.005), (1725, 16, 0.010), (1762, 14, 0.007), (2310, 16, 0.016), (2348, 14, 0.011)],
]
_STARCH = [(1200, 40, 0.05), (1540, 90, 0.16), (1780, 50, 0.06), (2100, 70, 0.22), (2480, 150, 0.4)]
_FOREIGN = [(1680, 18, 0.015), (2250, 25, 0.025)]
_DETECTOR = (AXIS >= 2000) & (AXIS < 2080)
_NOISE = 1.5e-3


@dataclass(frozen=True)
class Instrument:
    """How an instrument departs from the ideal. ``shift`` and ``blur`` are in nm."""

    gain: float = 1.0
    baseline: float = 0.0
    shift: float = 0.0
    blur: float = 0.0

    def measure(
        self, rng: np.random.Generator, contents: Array, trouble: str | None = None
    ) -> Array:
        """Return the spectra of ``contents``, (samples, properties), in percent."""
        pure = np.array([self._spectrum(bands) for bands in _BANDS])
        signal = contents @ pure + self._spectrum(_STARCH) + 0.15
        if trouble == CONTAMINANT:
            signal += self._spectrum(_FOREIGN)
        X = rng.normal(self.gain * signal + self.baseline * AXIS / AXIS[-1], _NOISE)
        if trouble == DEAD_DETECTOR:
            X[:, _DETECTOR] = 0
        return X.round(6)

    def _spectrum(self, bands: list[tuple[int, int, float]]) -> Array:
        centre, width, height = np.array(bands).T[:, :, None]
        seen = np.hypot(width, self.blur)
        shapes = np.exp(-0.5 * ((AXIS - centre - self.shift) / seen) ** 2)
        return np.sum(height * width / seen * shapes, axis=0)


FLEET = {
    "nir1": Instrument(),
    "nir2": Instrument(gain=1.03, baseline=0.02, shift=0.8),
    "nir3": Instrument(gain=0.98, baseline=-0.03, blur=5),
}


def draw_contents(rng: np.random.Generator, samples: int, reach: float) -> Array:
    """Return compositions within ``reach`` spreads of the usual one."""
    return _MEAN + _SPREAD * rng.uniform(-reach, reach, (samples, len(PROPERTIES)))


def process_contents(step: int, line: int) -> Array:
    """Return what flows past one instrument at one moment: a slow wander about the usual."""
    phase = step / np.array([37.0, 59.0, 23.0]) + 2.0 * line
    return (_MEAN + _SPREAD * (0.7 * np.sin(phase) + 0.2 * np.sin(3.1 * phase)))[None]
