"""Evolve a policy that swings a pendulum up from a random start, for 16 seeds under `vmap`."""

import jax
import jax.numpy as jnp

import jax_meabc as jm

STEPS = 100
DT = 0.05
MAX_TORQUE = 5.0  # against a gravity of 10, so the pendulum must be swung


def episode(policy, key):
    """Return the mean height of the tip over one episode, from 0 at the bottom to 1 at the top."""

    def step(state, _):
        angle, spin = state
        observation = jnp.stack([jnp.cos(angle), jnp.sin(angle), spin / 4])
        hidden = jnp.tanh(observation @ policy["w1"] + policy["b1"])
        torque = MAX_TORQUE * jnp.tanh(hidden @ policy["w2"])
        spin += DT * (10 * jnp.sin(angle) + torque)
        return (angle + DT * spin, spin), (1 + jnp.cos(angle)) / 2

    angle, spin = jax.random.uniform(key, (2,), minval=-jnp.pi, maxval=jnp.pi)
    return jax.lax.scan(step, (angle, spin), length=STEPS)[1].mean()


shapes = {"w1": (3, 20), "b1": 20, "w2": 20}
weights = {name: jm.Real(-3, 3, shape=shape) for name, shape in shapes.items()}
problem = jm.Problem(episode, weights, noisy=True, maximize=True)


@jax.jit
@jax.vmap
def train_and_test(key):
    train_key, test_key = jax.random.split(key)
    result = jm.run(train_key, problem, max_evals=10_000)
    scores = jax.vmap(episode, (None, 0))(result.x, jax.random.split(test_key, 1000))
    return result.fun, result.stderr, scores.mean()


fun, stderr, score = train_and_test(jax.random.split(jax.random.key(0), 16))
for row in zip(fun, stderr, score, strict=True):
    print("reported {:.2f} ± {:.2f}, and {:.2f} on 1,000 fresh episodes".format(*row))
assert jnp.median(score) > 0.8
assert jnp.mean(abs(fun - score) < 3 * stderr) > 0.75
