"""Rotated problems on which solvers are compared by their rounds, where a round has many points.

They are written for NumPy and JAX alike. Of each kind, smooth, kinked and multimodal, the second
family is held out. The formulas are those of Hansen, Finck, Ros and Auger's BBOB functions and of
Ackley, without BBOB's distortions.
"""

import functools
import math

import common  # noqa: F401  (64-bit mode)
import jax.numpy as jnp
import numpy as np
from scipy.stats import ortho_group

import jax_meabc as jm

TARGET = 1e-4  # every minimum is 0
REACH = 5.0  # of the box, about the origin
SIGMA = 2.0  # pycma's first step size, a fifth of the box as Hansen advises


def ellipsoid(xp, z):
    return xp.sum(np.geomspace(1, 1e6, z.shape[-1]) * z**2, axis=-1)


def powers(xp, z):
    return xp.sqrt(xp.sum(abs(z) ** np.linspace(2, 6, z.shape[-1]), axis=-1))


def ridge(xp, z):
    return z[..., 0] ** 2 + 100 * xp.sqrt(xp.sum(z[..., 1:] ** 2, axis=-1))


def manhattan(xp, z):
    return xp.sum(np.geomspace(1, 10, z.shape[-1]) * abs(z), axis=-1)


def rastrigin(xp, z):
    return xp.sum(z**2 + 10 * (1 - xp.cos(2 * np.pi * z)), axis=-1)


def funnel(xp, z):
    """Ackley's function, on its usual box of ±32."""
    z = 6.4 * z
    cone = xp.exp(-0.2 * xp.sqrt(xp.mean(z**2, axis=-1)))
    return 20 * (1 - cone) + np.e - xp.exp(xp.mean(xp.cos(2 * np.pi * z), axis=-1))


def instance(function, dim, rng):
    """The function, the place of its minimum, and its rotation."""
    return function, rng.uniform(-4, 4, dim), ortho_group.rvs(dim, random_state=rng)


@functools.cache
def _in_jax(function):
    return lambda x, args: function(jnp, (x - args[0]) @ args[1])


def ours(case, width, rounds, rng, autodiff=None):
    """The rounds to the target, or infinity. A cycle of such a width is one round."""
    function, *args = case
    bound = np.full(len(args[0]), REACH)
    problem = jm.Problem(_in_jax(function), -bound, bound, args=tuple(args), target=TARGET)
    algorithm = jm.meabc_plus(width=width, autodiff=autodiff)
    result = jm.run(int(rng.integers(2**31)), problem, algorithm, max_evals=rounds * width)
    return int(result.nit) if result.success and result.nit <= rounds else math.inf


def pycma(case, width, rounds, rng):
    """CMA-ES with a population of one round, restarted when it stops. It may leave the box."""
    import cma

    function, centre, rotation = case
    solver = None
    for count in range(1, rounds + 1):
        if solver is None or solver.stop():
            options = {"popsize": width, "seed": int(rng.integers(1, 2**31)), "verbose": -9}
            solver = cma.CMAEvolutionStrategy(rng.uniform(-4, 4, len(centre)), SIGMA, options)
        points = solver.ask()
        values = function(np, (np.array(points) - centre) @ rotation)
        if values.min() <= TARGET:
            return count
        solver.tell(points, values.tolist())
    return math.inf


WIDE_SOLVERS = {
    "meabc_plus": ours,
    "meabc_plus, black box": functools.partial(ours, autodiff=False),
    "CMA-ES": pycma,
}
