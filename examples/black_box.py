"""Recover a reaction's rates with a SciPy simulator that JAX cannot trace."""

import numpy as np
from scipy.integrate import odeint

import jax_meabc as jm

times = np.linspace(0, 5, 12)
calls = 0


def simulate(rates):
    """The amounts of A and B in the reaction A -> B -> C."""
    return odeint(lambda y, _: [-rates[0] * y[0], rates[0] * y[0] - rates[1] * y[1]], [1, 0], times)


measured = simulate([1.3, 0.4])


def misfit(rates):
    global calls
    calls += 1
    return np.sum((simulate(rates) - measured) ** 2)


result = jm.run(0, jm.Problem(jm.host(misfit), lower=[0, 0], upper=[5, 5], target=1e-7))
print(result)
assert np.allclose(result.x, [1.3, 0.4], atol=0.01)
assert calls == result.nfev
