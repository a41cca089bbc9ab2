"""Tune a controller for 64 plants at once, with the evaluations inside our own `lax.scan`."""

import jax
import jax.numpy as jnp

import jax_meabc as jm

problem, algorithm = jm.Problem(None, lower=0.0, upper=2.0), jm.meabc_plus(width=16)


def cost(gain, drift):
    """Of steering x -> drift · x + u from 1 towards 0, by u = −gain · x."""
    x = (drift - gain) ** jnp.arange(40)
    return jnp.sum(x**2 + (gain * x) ** 2)


def tune(key, drift):
    def one_round(state, _):
        gains = jm.ask(state, problem, algorithm)
        return jm.tell(state, jax.vmap(cost, (0, None))(gains, drift), problem, algorithm), None

    state, _ = jax.lax.scan(one_round, jm.init(key, problem, algorithm), length=15)
    return jm.result_of(state, problem, algorithm).x


drifts = jnp.linspace(0.5, 1.5, 64)
gains = jax.jit(jax.vmap(tune))(jax.random.split(jax.random.key(0), 64), drifts)

riccati = (drifts**2 + jnp.sqrt(drifts**4 + 4)) / 2
error = jnp.abs(gains - drifts * riccati / (1 + riccati)).max()
print(f"the gains are within {error:.0e} of the optimal regulator's")
assert error < 2e-3
