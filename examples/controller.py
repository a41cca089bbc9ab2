"""Tune a PID controller through a `lax.scan` simulation of a pendulum with a limited motor."""

import jax
import jax.numpy as jnp

import jax_meabc as jm

DT, GOAL = 0.02, 1.0


def simulate(gains):
    def tick(state, _):
        angle, speed, integral = state
        error = GOAL - angle
        torque = jnp.clip(gains["p"] * error + gains["i"] * integral - gains["d"] * speed, -12, 12)
        speed += DT * (torque - 9.81 * jnp.sin(angle) - 0.2 * speed)
        return (angle + DT * speed, speed, integral + DT * error), error

    return jax.lax.scan(tick, (0.0, 0.0, 0.0), length=200)[1]


def late_error(gains):
    errors = simulate(gains)
    return DT**2 * jnp.sum(jnp.arange(len(errors)) * jnp.abs(errors))


problem = jm.Problem(late_error, lower=0, upper={"p": 60, "i": 60, "d": 20})
result = jm.run(jax.random.key(0), problem, max_evals=10_000)
print(result)
assert jnp.abs(simulate(result.x)[75:]).max() < 0.02  # settled within 1.5 s
