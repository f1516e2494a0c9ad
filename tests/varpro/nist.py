"""The NIST nonlinear regression problems, each written as a separable model."""

import re
from typing import NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin

from sigmaspec_plugins import VariableProjection


def rational(degree):
    def basis(x, b):
        powers = x[:, None] ** np.arange(degree + 1)
        return powers / (1 + powers[:, 1:] @ b)[:, None]

    return basis, range(degree + 2, 2 * degree + 2)


def gauss(x, b):
    return np.c_[exp(-b[0] * x), exp(-(((x - b[1]) / b[2]) ** 2)), exp(-(((x - b[3]) / b[4]) ** 2))]


def chwirut(x, b):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def enso(x, b):
    return np.c_[x**0, *(f(2 * pi * x / period) for period in (12, *b) for f in (cos, sin))]


# The basis, and which of b1, b2, ... are its nonlinear parameters. The others are its coefficients.
MODELS = {
    "Bennett5": (lambda x, b: (b[0] + x) ** (-1 / b[1]), [2, 3]),
    "DanWood": (lambda x, b: x ** b[0], [2]),
    "ENSO": (enso, [4, 7]),
    "Eckerle4": (lambda x, b: exp(-0.5 * ((x - b[1]) / b[0]) ** 2) / b[0], [2, 3]),
    "Hahn1": rational(3),
    "Kirby2": rational(2),
    "MGH09": (lambda x, b: (x**2 + x * b[0]) / (x**2 + x * b[1] + b[2]), [2, 3, 4]),
    "MGH10": (lambda x, b: exp(b[0] / (x + b[1])), [2, 3]),
    "MGH17": (lambda x, b: np.c_[x**0, exp(-x[:, None] * b)], [4, 5]),
    "Misra1b": (lambda x, b: 1 - (1 + b[0] * x / 2) ** -2, [2]),
    "Misra1c": (lambda x, b: 1 - (1 + 2 * b[0] * x) ** -0.5, [2]),
    "Misra1d": (lambda x, b: b[0] * x / (1 + b[0] * x), [2]),
    "Nelson": (lambda x, b: np.c_[np.ones(len(x)), -x[:, 0] * exp(-b[0] * x[:, 1])], [3]),
    "Rat42": (lambda x, b: 1 / (1 + exp(b[0] - b[1] * x)), [2, 3]),
    "Rat43": (lambda x, b: (1 + exp(b[0] - b[1] * x)) ** (-1 / b[2]), [2, 3, 4]),
    "Roszman1": (lambda x, b: np.c_[x**0, -x, -arctan(b[0] / (x - b[1])) / pi], [3, 4]),
    "Thurber": rational(3),
    **dict.fromkeys(["BoxBOD", "Misra1a"], (lambda x, b: 1 - exp(-b[0] * x), [2])),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], (gauss, [2, 4, 5, 7, 8])),
    **{f"Lanczos{k}": (lambda x, b: exp(-x[:, None] * b), [2, 4, 6]) for k in (1, 2, 3)},
    # These two have no linear parameter.
    **dict.fromkeys(["Chwirut1", "Chwirut2"], (chwirut, [1, 2, 3])),
}
FIXED_COEFFICIENTS = {"Roszman1": {2: 1.0}, "Chwirut1": {0: 1.0}, "Chwirut2": {0: 1.0}}


class Certified(NamedTuple):
    """The nonlinear parameters come first in ``values`` and ``errors``."""

    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    squares: float


def read(folder, name):
    text = (folder / "nist-strd-nonlinear" / f"{name}.dat").read_text()
    table = np.loadtxt(re.findall(r"^ +b\d =(.*)", text, re.MULTILINE))
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    nonlinear = [b - 1 for b in MODELS[name][1]]
    order = nonlinear + [b for b in range(len(table)) if b not in nonlinear]
    squares = float(re.search(r"Residual Sum of Squares: *(\S+)", text)[1])
    y = np.log(y) if name == "Nelson" else y
    return Certified(np.squeeze(x).T, y, table[nonlinear, :2].T, *table[order, 2:].T, squares)


def fit(name, problem, start, **options):
    known = FIXED_COEFFICIENTS.get(name)
    estimator = VariableProjection(MODELS[name][0], start, fixed_coefficients=known, **options)
    return estimator.fit(problem.x, problem.y)


def digits(fit, certified):
    """Return the digits to which the worst estimate, and the worst standard deviation, agree."""
    count = len(certified.values)
    values = np.r_[fit.parameters_, fit.coefficients_][:count] / certified.values
    errors = np.r_[fit.standard_errors_, fit.coefficient_errors_][:count] / certified.errors
    return tuple(-np.log10(np.abs(ratios - 1).max()) for ratios in (values, errors))
