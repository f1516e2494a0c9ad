"""The monitor's rate on a model such as plants run, against that on the bare model. Linux only.

Both are MLPCR of corn on m5. The plant's comes after SNV and a derivative, is transferred to mp5
by ``auto``, and gets spectra with 30 dead channels.
"""

import numpy as np

from sigmaspec import add_instrument, fit_model, save_model, select_standards
from sigmaspec_plugins import MLPCR, SNV, SavitzkyGolay
from tests.support import corn

from ._harness import DATA, Row
from .stream import NAMES, receiver

NEEDS_DATA = True
DEAD = slice(400, 430)
CASES = {"marked": np.nan, "zeroed": 0}


def payloads(spectra, dead=None):
    """Return the frames of 2000 measurements: the test samples, with a little simulated noise."""
    X = np.random.default_rng(0).normal(np.tile(spectra.values[corn.TEST], (100, 1)), 1e-5)
    if dead is not None:
        X[:, DEAD] = dead
    return [(x.tobytes(),) for x in X]


def configure(folder, address, settings):
    m5, mp5 = (corn.load(DATA, name).take(corn.TRAIN) for name in ("m5", "mp5"))
    save_model(fit_model(MLPCR(corn.RANK), m5, NAMES[0]), folder / "bare.model")
    steps, rows = [SNV(), SavitzkyGolay(15, 2, 1)], select_standards(m5.spectra.values)
    model = fit_model(MLPCR(corn.RANK), m5, "m5", preprocessing=steps)
    model = add_instrument(model, "mp5", m5.spectra.take(rows), mp5.spectra.take(rows), "auto")
    save_model(model, folder / "plant.model")
    tables = [
        f'[[sources]]\nkind = "zeromq-acked"\nbind = ["{address}"]\n',
        f'[instruments.{NAMES[0]}]\nmodel = "bare.model"\n',
        *(f'[instruments.{name}]\nmodel = "plant.model"\nprofile = "mp5"\n' for name in CASES),
    ]
    (folder / "plant.toml").write_text("\n".join(['database = "results.db"', settings, *tables]))
    return folder / "plant.toml"


def run():
    bare, mp5 = payloads(corn.load(DATA, "m5").spectra), corn.load(DATA, "mp5").spectra
    floods = [(bare, NAMES[:1]), *((payloads(mp5, dead), [name]) for name, dead in CASES.items())]
    with receiver("monitor", write=configure, frames=bare) as sender:
        rounds = [[sender.flood(6000, *flood)[1] for flood in floods] for _ in range(3)]
    base, *rates = np.median(rounds, axis=0)
    for name, rate in zip(CASES, rates, strict=True):
        title = f"monitor on corn with SNV, a derivative, a transfer and 30 {name} dead channels"
        figure = f"{rate / base:.2f} ({1e6 / rate:.0f} µs of CPU each, against {1e6 / base:.0f})"
        yield Row(f"{title}, over the bare model", figure, "at least 0.5", rate / base >= 0.5)
