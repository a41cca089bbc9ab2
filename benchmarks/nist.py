"""NIST's Statistical Reference Datasets for nonlinear regression, read from a folder of its files.

They are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

import functools
import re
import sys
import types
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax.numpy as jnp
import numpy as np

import jax_meabc as jm

CALLS_FOR_EACH_FIT = 10  # one for `fun`, one at the fit, and eight to check for a minimum


def _rational(above):
    return lambda xp, b, x: (
        xp.polyval(b[:above][::-1], x) / (1 + x * xp.polyval(b[above:][::-1], x))
    )


def _seasons(xp, b, x):
    waves = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(
        c * xp.cos(2 * np.pi * x / t) + s * xp.sin(2 * np.pi * x / t) for t, c, s in waves
    )


def _peaks(xp, b, x):
    peaks = (height * xp.exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:8]))
    return b[0] * xp.exp(-b[1] * x) + sum(peaks)


MODELS = {
    "Bennett5": lambda xp, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda xp, b, x: b[0] * (1 - xp.exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda xp, b, x: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda xp, b, x: b[0] * x ** b[1],
    "ENSO": _seasons,
    "Eckerle4": lambda xp, b, x: b[0] / b[1] * xp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Thurber": _rational(4),
    "Kirby2": _rational(3),
    "Lanczos1 Lanczos2 Lanczos3": lambda xp, b, x: sum(
        b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4)
    ),
    "MGH09": lambda xp, b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda xp, b, x: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda xp, b, x: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1b": lambda xp, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda xp, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda xp, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda xp, b, x: b[0] - b[1] * x[0] * xp.exp(-b[2] * x[1]),
    "Rat42": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda xp, b, x: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
}
MODELS = {name: model for names, model in MODELS.items() for name in names.split()}


class Dataset(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray  # NIST gives two
    parameters: np.ndarray  # these three are certified
    deviations: np.ndarray
    squares: float

    @classmethod
    def read(cls, folder, name):
        text = (Path(folder) / f"{name}.dat").read_text()
        table = np.array([row.split() for row in re.findall(r"^ +b\d+ *=(.*)", text, re.M)], float)
        y, *x = np.loadtxt(text.splitlines()[60:]).T
        squares = float(re.search(r"Residual Sum of Squares:(.*)", text)[1])
        y = np.log(y) if name == "Nelson" else y
        return cls(name, np.squeeze(x), y, table.T[:2], *table.T[2:], squares)

    @property
    def reach(self):
        """Ten times the larger starting value."""
        return 10 * abs(self.starts).max(axis=0)

    @property
    def goal(self):
        """Lanczos1's certified sum is itself rounding error."""
        return 1e-20 if self.name == "Lanczos1" else self.squares * (1 + 1e-6)

    def residuals(self, b, xp=np):
        return MODELS[self.name](xp, b, self.x) - self.y

    def rounded_residuals(self, b):
        """Return the residuals of a model that prints six digits."""
        return np.array([float(f"{y:.5e}") for y in MODELS[self.name](np, b, self.x)]) - self.y


def deviation_error(data, objective):
    """Return the largest relative error of `covariance`'s standard deviations."""
    fit = types.SimpleNamespace(x=data.parameters, fun=np.sum(objective(data.parameters) ** 2))
    problem = jm.Problem(objective, -data.reach, data.reach, least_squares=True)
    # Lanczos1's residuals are rounding error, so the certified variance is put in.
    variance = data.squares / (len(data.y) - len(data.reach))
    found = np.sqrt(variance * np.diag(jm.covariance(fit, problem, absolute_sigma=True)))
    return float(np.max(abs(found / data.deviations - 1)))


def main():
    """Check `covariance` against the certified standard deviations, and try the paper's method."""
    from common import table

    def row(name):
        data = Dataset.read(sys.argv[1], name)
        in_jax = functools.partial(data.residuals, xp=jnp)
        on_host = mock.Mock(wraps=data.residuals)  # which counts its calls
        objectives = (in_jax, jm.host(on_host), jm.host(data.rounded_residuals))
        errors = [deviation_error(data, objective) for objective in objectives]
        calls = (on_host.call_count - CALLS_FOR_EACH_FIT) / len(data.reach)
        problem = jm.Problem(in_jax, -data.reach, data.reach, least_squares=True, target=data.goal)
        runs = jm.run_batch(range(10), problem, jm.meabc(), max_evals=100_000)
        return name, *errors, calls, int(runs.success.sum())

    header = ["problem", "error of the deviations, JAX", "host", "host, 6 digits"]
    header += ["host calls for each variable", "of 10 runs, `meabc` solves"]
    _, *errors, calls, solved = zip(*table("NIST", header, map(row, sorted(MODELS))), strict=True)
    errors = np.ma.masked_invalid(errors)
    print("problems with finite deviations:", *errors.count(axis=1))
    print("their largest relative errors:", *errors.max(axis=1))
    print("median and greatest calls for each variable:", np.median(calls), max(calls))
    print("problems that meabc solves in 9 runs or more:", np.sum(np.array(solved) >= 9))


if __name__ == "__main__":
    main()
