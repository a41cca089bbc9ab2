"""The objectives, in the form that suits each library best."""

import dataclasses
import functools
from collections.abc import Callable

import common  # noqa: F401  (64-bit mode)
import jax.numpy as jnp
import numpy as np

import jax_meabc as jm


@dataclasses.dataclass(frozen=True, eq=False)
class Workload:
    """`formula(xp, x)` is the objective for rows of points; `pygmo` names a C++ twin."""

    problem: jm.Problem
    formula: Callable
    pygmo: str | None = None
    error: float = 0.0

    def rows(self, x):
        return self.formula(np, x)

    @property
    def bounds(self):
        return np.asarray(self.problem.lower), np.asarray(self.problem.upper)

    @property
    def target(self):
        return -np.inf if self.problem.target is None else float(self.problem.target)


def rosenbrock(xp, x):
    return xp.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2, axis=-1)


def rastrigin(xp, x):
    return xp.sum(x**2 - 10 * xp.cos(2 * np.pi * x) + 10, axis=-1)


def ackley(xp, x):
    waves = xp.exp(xp.mean(xp.cos(2 * np.pi * x), axis=-1))
    return 20 + np.e - 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(x**2, axis=-1))) - waves


def griewank(xp, x):
    waves = xp.prod(xp.cos(x / np.sqrt(np.arange(1, x.shape[-1] + 1))), axis=-1)
    return 1 + xp.sum(x**2, axis=-1) / 4000 - waves


def fit(xp, x):
    """Least squares on 512 observations."""
    matrix, observed = _observations(x.shape[-1])
    return xp.mean((x @ matrix - observed) ** 2, axis=-1)


@functools.cache
def _observations(dim):
    rng = np.random.default_rng(0)
    return rng.normal(size=(dim, 512)), rng.normal(size=512)


# The boxes are those of pygmo's C++ problems.
FORMULAS = {
    "rosenbrock": (rosenbrock, -5, 10, "rosenbrock"),
    "rastrigin": (rastrigin, -5.12, 5.12, "rastrigin"),
    "ackley": (ackley, -15, 30, "ackley"),
    "griewank": (griewank, -600, 600, "griewank"),
    "fit": (fit, -1, 1, None),
}


@functools.cache
def workload(name, dim=None):
    """A formula in `dim` dimensions. Without `dim`, in 10 and with a target."""
    formula, low, high, twin = FORMULAS[name]
    lower, target = np.full(dim or 10, float(low)), None if dim else 1e-5
    problem = jm.Problem(functools.partial(formula, jnp), lower, high, target=target)
    return Workload(problem, formula, twin, target or 0.0)
