"""Train a model through a global solve: learn the landscape whose minimisers match the data."""

import jax
import jax.numpy as jnp
import optax

import jax_meabc as jm

inputs = jnp.linspace(-1, 1, 8)
observed = 1.5 * inputs - 0.5


def decide(params, feature):
    """The lowest point of a rugged landscape that the model positions."""
    centre = params["weight"] * feature + params["bias"]
    problem = jm.Problem(lambda x: (x - centre) ** 2 - jnp.cos(8 * (x - centre)), -5.0, 5.0)
    return jm.run(0, problem, max_evals=1000).x


def loss(params):
    return jnp.mean((jax.vmap(decide, (None, 0))(params, inputs) - observed) ** 2)


optimizer = optax.sgd(0.4)


@jax.jit
def train(params, state):
    updates, state = optimizer.update(jax.grad(loss)(params), state)
    return optax.apply_updates(params, updates), state


params = {"weight": jnp.zeros(()), "bias": jnp.zeros(())}
state = optimizer.init(params)
for _ in range(30):
    params, state = train(params, state)

print(f"weight {params['weight']:.3f}, bias {params['bias']:.3f}")
assert abs(params["weight"] - 1.5) < 0.01
assert abs(params["bias"] + 0.5) < 0.01
