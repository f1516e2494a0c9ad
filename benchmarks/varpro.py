"""Variable projection: the fluorescence fit beside pyglotaran's, and the NIST problems."""

import warnings

import numpy as np

from sigmaspec_plugins import VariableProjection
from tests.varpro import nist

from ._harness import DATA, Row, best_time

NEEDS_DATA = True

RATES, CENTRE, WIDTH = [0.2, 0.06, 0.02, 0.0002], -84.0, 1.5
PEER_MODEL = """
megacomplex:
  decays: {type: decay-parallel, compartments: [s1, s2, s3, s4], rates: [k.1, k.2, k.3, k.4]}
irf:
  pulse: {type: gaussian, center: irf.centre, width: irf.width}
dataset:
  data: {megacomplex: [decays], irf: pulse}
"""


def pyglotaran(t, wavelengths, Y):
    """Return the peer's fit, and its optimisation alone, without the assembly of its results."""
    import xarray
    from glotaran.io import load_model
    from glotaran.optimization.optimizer import Optimizer
    from glotaran.parameter import Parameters
    from glotaran.project import Scheme

    model = load_model(PEER_MODEL, format_name="yml_str")
    start = Parameters.from_dict({"k": RATES, "irf": [["centre", CENTRE], ["width", WIDTH]]})
    data = xarray.DataArray(Y, coords=[("time", t), ("spectral", wavelengths)])
    scheme = Scheme(model, start, {"data": data.to_dataset(name="data")})

    def optimise():
        optimizer = Optimizer(scheme, verbose=False, raise_exception=True)
        optimizer.optimize()
        return optimizer

    return lambda: optimise().create_result(), optimise


def fluorescence():
    table = np.genfromtxt(DATA / "glotaran-fluorescence" / "spectra.csv", delimiter=",")
    t, wavelengths, Y = table[1:, 0], table[0, 1:], table[1:, 1:]
    ours = VariableProjection("parallel-decays:irf=true", [*RATES, CENTRE, WIDTH])
    theirs, optimise = pyglotaran(t, wavelengths, Y)
    reached, peer = ours.fit(t, Y).objective_, theirs().chi_square
    figure = f"{reached:,.2f}; pyglotaran {peer:,.2f}"
    yield Row("Fluorescence, residual sum of squares", figure, "no more", reached <= peer + 1e-3)
    time, whole, part = (
        best_time(lambda: ours.fit(t, Y), 30),
        best_time(theirs),
        best_time(optimise),
    )
    figure = f"{whole / time:.0f}× ({time * 1e3:.1f} ms; pyglotaran {whole * 1e3:.0f} ms)"
    yield Row("Fluorescence fit, speed", figure, "15×", whole / time >= 15)
    yield Row("The same, beside pyglotaran's optimiser alone", f"{part / time:.0f}×")


def certified():
    found = {}
    for name in nist.MODELS:
        problem = nist.read(DATA, name)
        fits = [nist.fit(name, problem, start) for start in problem.starts]
        found[name] = np.min([nist.digits(fit, problem) for fit in fits], axis=0)
    for column, (label, target) in enumerate([("parameters", 6), ("standard deviations", 4)]):
        ranked = sorted((digits[column], name) for name, digits in found.items())
        worst = ", ".join(f"{name} {digits:.1f}" for digits, name in ranked[:2])
        met = sum(digits >= target for digits, _ in ranked)
        figure = f"{met} of {len(ranked)} problems; fewest digits: {worst}"
        yield Row(f"NIST {label}, both starts", figure, f"{target} digits", met == len(ranked))


def run():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield from fluorescence()
        yield from certified()
