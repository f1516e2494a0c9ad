"""The corpus protocol: eight real data sets, each with its own split. Test samples only score."""

import csv
from dataclasses import dataclass

import numpy as np

from sigmaspec import Dataset, Spectra
from sigmaspec_plugins import ReplicateError

# For each set: the Savitzky-Golay window of tuned PLS, and its RMSEP for each property.
TUNED_PLS = {
    "tecator": (11, {"fat": 1.003, "moisture": 0.923, "protein": 0.518}),
    "wheat-kernels": (11, {"protein": 0.395}),
    "nirsoil": (11, {"Nt": 0.732, "Ciso": 0.656, "CEC": 3.825}),
    "wulfert": (11, {"ethanol": 0.01385, "water": 0.00636, "isopropanol": 0.01425}),
    "mayonnaise": (11, {"design1": 0.1515}),
    "cassava": (15, {"tbc": 1.646}),
    "diesel": (11, {"CN": 2.246, "D4052": 0.001074, "FLASH": 7.196}),
    "sugarcane": (7, {"TS": 5.525, "CP": 0.863, "ADF": 3.514, "IVOMD": 7.049}),
}
NAMES = list(TUNED_PLS)
# The other two were tested on a new season, and after months of storage.
STEADY = [name for name in NAMES if name not in ("cassava", "wheat-kernels")]


@dataclass(frozen=True)
class Split:
    """One data set. Absent references are NaN, and ``groups`` is None without replicates."""

    name: str
    calibration: Dataset
    test: Dataset
    window: int
    pls_rmsep: np.ndarray

    @property
    def steady(self):
        return self.name in STEADY

    @property
    def error_model(self):
        """As on the command line, where --replicates also gives the error model."""
        return None if self.calibration.groups is None else ReplicateError()

    def rmsep(self, predictions):
        """Each property's root mean square error, over the test samples that have a value."""
        return np.sqrt(np.nanmean((predictions - self.test.references) ** 2, axis=0))

    def ratio(self, predictions):
        """The geometric mean, over the properties, of the RMSEP over tuned PLS's."""
        return geometric_mean(self.rmsep(predictions) / self.pls_rmsep)

    def coverage(self, predictions, sd):
        """The share of the test references within 1.96 sd of their predictions."""
        known = np.isfinite(self.test.references)
        return float(np.mean((np.abs(predictions - self.test.references) <= 1.96 * sd)[known]))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def load(data, name, instrument=None):
    """Return one set's split. Only sugarcane has a choice of ``instrument``."""
    window, rmsep = TUNED_PLS[name]
    folder = data / "nir-corpus" / name
    stem = instrument or ("micronir1700" if name == "sugarcane" else "spectra")
    with (folder / f"{stem}.csv").open(newline="") as file:
        (_, *axis), *rows = csv.reader(file)
    with (folder / "references.csv").open(newline="") as file:
        table = list(csv.DictReader(file))
    samples = [row[0] for row in rows]
    assert samples == [row["sample"] for row in table]

    values = np.array([row[1:] for row in rows], dtype=float)
    spectra = Spectra(values, np.array(axis, dtype=float), samples, "nm", source=name)
    references = np.array([[float(row[key] or "nan") for key in rmsep] for row in table])
    groups = None
    if "group" in table[0]:
        groups = np.unique([row["group"] for row in table], return_inverse=True)[1]
    whole = Dataset(spectra, references, list(rmsep), groups=groups)
    calibrates = np.array([row["set"] == "cal" for row in table])
    calibration, test = (whole.take(np.flatnonzero(rows)) for rows in (calibrates, ~calibrates))
    return Split(name, calibration, test, window, np.array(list(rmsep.values())))
