"""Recover a reaction's rates with SciPy's `solve_ivp`, on two processes, with error bars."""

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jax_meabc as jm

jax.config.update("jax_enable_x64", True)
times = np.linspace(0, 5, 12)


def simulate(rates):
    """The amounts of A and B in the reaction A -> B -> C."""

    def change(t, y):
        return [-rates[0] * y[0], rates[0] * y[0] - rates[1] * y[1]]

    return solve_ivp(change, (0, 5), [1, 0], "LSODA", times, rtol=1e-9, atol=1e-11).y


measured = simulate([1.3, 0.4]) + np.random.default_rng(0).normal(0, 0.01, (2, len(times)))
residuals = jm.host(lambda rates: simulate(rates) - measured, workers=2, on_error="skip")
problem = jm.Problem(residuals, lower=[1e-3, 1e-3], upper=100, log=True, least_squares=True)

fit = jm.run(0, problem, max_evals=400, max_seconds=600)
errors = np.sqrt(np.diag(jm.covariance(fit, problem)))
print(f"rates {fit.x} ± {errors}")
assert (abs(fit.x - np.array([1.3, 0.4])) < 3 * errors).all()
assert (errors < 0.03).all()
