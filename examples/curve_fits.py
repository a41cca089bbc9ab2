"""Fit 1,000 noisy damped oscillations in one call. Each has many false minima in frequency."""

import jax
import jax.numpy as jnp

import jax_meabc as jm

FITS = 1000
times = jnp.linspace(0, 4, 48)


def model(p):
    return p["height"] * jnp.exp(-p["decay"] * times) * jnp.sin(p["frequency"] * times)


def misfit(p, data):
    return jnp.mean((model(p) - data) ** 2)


truth_key, noise_key, search_key = jax.random.split(jax.random.key(0), 3)
u = jax.random.uniform(truth_key, (3, FITS))
truth = {"height": 1 + u[0], "decay": 0.1 + 0.4 * u[1], "frequency": 2 + 16 * u[2]}
data = jax.vmap(model)(truth) + 0.05 * jax.random.normal(noise_key, (FITS, len(times)))

problem = jm.Problem(misfit, lower=0, upper={"height": 3, "decay": 1, "frequency": 20})
fits = jm.run_batch(jax.random.split(search_key, FITS), problem, args=data, max_evals=4000)

right = jnp.abs(fits.x["frequency"] - truth["frequency"]) < 0.1
print(f"{right.sum()} of {FITS} fits found the true frequency")
assert right.mean() >= 0.99
