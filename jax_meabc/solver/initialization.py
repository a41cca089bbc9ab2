"""The first state of a run.

`init_colony` makes it. To spare a program of its own, `run` begins with an `empty_state`, which
only carries the arguments of `init_colony`, and the loop calls `init_if_empty` on that.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jax_meabc import draws
from jax_meabc.colony import Colony, feasible_value
from jax_meabc.evaluation.points import Points
from jax_meabc.evaluation.slack import initial_slack
from jax_meabc.phases.phase import prepare_all
from jax_meabc.pytree import AnyArray, PyTree, array_module, plain_types, replace
from jax_meabc.searches.maes.noise import draw_in
from jax_meabc.searches.traits import traits_of
from jax_meabc.solver import rounds
from jax_meabc.solver.job import Job


def init_colony(
    job: Job, root: ArrayLike, starts: ArrayLike, budget: ArrayLike, history_size: int = 0
) -> Colony:
    """Return the colony with its sources placed, and each phase's state set up.

    An algorithm with rounds evaluates the sources in its first rounds. Any other does so here.

    Args:
        root: The two words of the run's key.
        starts: A row for each source, in the user's units. Whatever is not finite is drawn.
    """
    task = job.task
    algorithm = job.algorithm
    root = jnp.asarray(root)
    zero = jnp.int32(0)

    drawn = task.box.sample(draws.cycle_keys(root, zero, 1)[0], algorithm.sources)
    if task.problem.noisy and traits_of(algorithm.search)._allows_guided_sample:
        drawn = drawn.at[0].set(draw_in(drawn[0], task.box))
    is_given = jnp.isfinite(starts)
    given = task.box.encode(jnp.where(is_given, starts, 1))
    x = task.box.project(jnp.where(is_given, given, drawn))

    infinity = jnp.full(len(x), jnp.inf, x.dtype)
    unevaluated = Points(x, infinity, infinity if task.constrained else None)
    colony = Colony(
        sources=unevaluated if task.penalty is None else replace(unevaluated, violation=None),
        trials=jnp.zeros(algorithm.sources, jnp.int32),
        best=unevaluated[0],
        slack=None,
        memory={},
        key=root,
        nfev=zero,
        nit=zero,
        stalled=zero,
        budget=jnp.asarray(budget),
        history=None,
        algorithm=algorithm.name,
    )
    if algorithm.search is None:
        colony, sources = colony.evaluate(task, x)
        colony = replace(colony, sources=sources)
    else:
        tolerances = None if job.agreement is None else jnp.asarray(job.agreement)
        colony = rounds.init_pending(colony, task, is_given.any(axis=1), tolerances)
    colony = replace(colony, slack=initial_slack(colony.sources.violation, task))
    colony = prepare_all(algorithm.phases, colony, task)
    history = jnp.full(history_size, feasible_value(colony)) if history_size else None
    return replace(colony, history=history)


# Under `jit`, `state_shapes` and the loop share one trace of it.
init_colony_jit = jax.jit(init_colony, static_argnames="history_size")


def empty_state(shapes: Colony, roots: AnyArray, starts: AnyArray, budget: AnyArray) -> Colony:
    """Return a state for each of `roots`, of zeros but for the arguments of `init_colony`.

    `starts` and `budget` are shared, or have the batch's axes in front.
    """
    xp = array_module(roots, starts, budget)
    batch = roots.shape[:-1]

    def zeros(like: jax.ShapeDtypeStruct) -> Array:
        return xp.broadcast_to(xp.zeros((), like.dtype), batch + like.shape)

    colony = jax.tree.map(zeros, shapes)
    sources = replace(colony.sources, x=xp.broadcast_to(starts, batch + starts.shape[-2:]))
    return replace(colony, key=roots, sources=sources, budget=xp.broadcast_to(budget, batch))


def init_if_empty(job: Job, colony: Colony) -> Colony:
    """Initialise a state with no evaluations. If the job is invalid, its budget becomes 0."""
    history_size = 0 if colony.history is None else len(colony.history)
    is_empty = colony.nfev == 0

    def initialise(empty: Colony) -> Colony:
        fresh = init_colony_jit(job, empty.key, _starts(job, empty), empty.budget, history_size)
        if job.algorithm.search is None:
            return fresh
        # A state from `init` holds drawn sources too, which must not now count as given.
        known = rounds.pending_block(empty).num_given
        pending = rounds.pending_block(fresh)
        num_given = jnp.where(known > 0, known, pending.num_given)
        return fresh.remember(pending=pending._replace(num_given=num_given))

    def keep(colony: Colony) -> Colony:
        return replace(colony, budget=jnp.where(is_empty, 0, colony.budget))

    return lax.cond(is_empty & job.is_valid(colony.budget), initialise, keep, colony)


def state_shapes(job: Job, history_size: int) -> Colony:
    """Return the shapes and dtypes of one run's state."""
    anonymous = job.anonymous
    shapes = init_colony_jit.eval_shape(anonymous, *_argument_shapes(job), history_size)
    return plain_types(shapes)


def trace_init(job: Job) -> tuple[PyTree, Colony]:
    """Return the jaxpr of `init_colony`, traced past any cache, and the shapes of its state."""
    uncached = functools.partial(init_colony)  # JAX caches traces by the function's identity
    inputs = plain_types((job, *_argument_shapes(job)))
    return jax.make_jaxpr(uncached, return_shape=True)(*inputs)


def _argument_shapes(job: Job) -> tuple[jax.ShapeDtypeStruct, ...]:
    """Return the types of `root`, `starts` and `budget`."""
    return (
        jax.ShapeDtypeStruct((2,), np.uint32),
        jax.ShapeDtypeStruct((job.algorithm.sources, job.problem.dim), job.problem.dtype),
        jax.ShapeDtypeStruct((), np.int32),
    )


def _starts(job: Job, empty: Colony) -> Array:
    """Return the starting points that a state with no evaluations holds, in the user's units.

    Those of `empty_state` are in them already. A state that `jax_meabc.init` has made for a
    problem with no objective holds sources in the box's coordinates, with infinite values.
    """
    x = empty.sources.x
    if job.problem.log is None:  # the two kinds of coordinates are the same
        return x
    is_encoded = empty.sources.value[0] == jnp.inf
    return jnp.where(is_encoded, job.task.box.decode(jnp.where(is_encoded, x, 0)), x)
