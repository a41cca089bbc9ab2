"""Add a phase of your own to MeABC, and drive the cycles yourself."""

import jax
import jax.numpy as jnp

import jax_meabc as jm


def try_centroid(colony, key, task):
    """Let the mean of the sources challenge a random one."""
    colony, centroid = colony.evaluate_one(task, colony.sources.x.mean(axis=0))
    return colony.offer(jax.random.randint(key, (), 0, colony.size), centroid)


phases = (*jm.meabc().phases, jm.phases.Custom(try_centroid, evals=1))
algorithm = jm.Algorithm("meabc_with_centroid", phases)
problem = jm.Problem(lambda x: jnp.sum((x - 1) ** 2), -5 * jnp.ones(10), 5 * jnp.ones(10))

step = jax.jit(jm.step)
state = jm.init(jax.random.key(0), problem, algorithm)
for cycle in range(1, 101):
    state = step(state, problem, algorithm)
    if cycle % 20 == 0:
        print(f"cycle {cycle:3}: best {state.best.value:.2e} after {state.nfev} evaluations")

assert state.nfev == 25 + 100 * 75
assert state.best.value < 1e-4
