"""The start of a run, and one cycle of it."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jax_meabc import backend, draws
from jax_meabc.algorithms import Algorithm
from jax_meabc.colony import Colony, better
from jax_meabc.model.checks import MAX_EVALS
from jax_meabc.model.task import Points, Task
from jax_meabc.phases.phase import prepare_all, run_all
from jax_meabc.phases.rounds import round_width
from jax_meabc.pytree import replace
from jax_meabc.solver import rounds
from jax_meabc.solver.job import Job
from jax_meabc.solver.slack import initial_slack, tightened

DEFAULT_BUDGET = 200_000


def begin(root: Array, starts: Array, budget: Array, job: Job) -> Colony:
    """The colony with its sources placed. What is not finite in `starts` is drawn.

    An algorithm with rounds evaluates them in its first rounds, and any other does so here.
    """
    task, algorithm, root, zero = job.task, job.algorithm, jnp.asarray(root), jnp.int32(0)
    drawn = task.box.sample(draws.cycle_keys(root, zero, 1)[0], algorithm.sources)
    stated = jnp.isfinite(starts)
    x = task.box.confine(jnp.where(stated, task.box.encode(jnp.where(stated, starts, 1)), drawn))
    worst = jnp.full(len(x), jnp.inf, x.dtype)
    unknown = Points(x, worst, worst if task.constrained else None)
    colony = Colony(
        sources=unknown if task.penalty is None else replace(unknown, violation=None),
        trials=jnp.zeros(algorithm.sources, jnp.int32),
        best=unknown[0],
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
        colony = rounds.opened(colony, task, job.agreement)
    return prepare_all(algorithm.phases, replace(colony, slack=initial_slack(colony, task)), task)


def with_sources(root: Array, starts: Array, budget: Array, job: Job) -> Colony:
    """`begin`, and the sources evaluated if the problem has an objective."""
    colony, task, search = begin(root, starts, budget, job), job.task, job.algorithm.search
    if search is None or job.problem.objective is None:
        return colony

    def one_round(_: Array, colony: Colony) -> Colony:
        return rounds.one_round(colony, search, task, colony.size - colony.nfev)

    return lax.fori_loop(0, -(-colony.size // round_width(task)), one_round, colony)


def cycle(colony: Colony, task: Task, algorithm: Algorithm) -> Colony:
    """Apply each phase once, or play a cycle's rounds, and keep the counters."""
    if (search := algorithm.search) is not None:

        def one_round(_: Array, colony: Colony) -> Colony:
            return rounds.one_round(colony, search, task, jnp.int32(MAX_EVALS))

        colony = backend.writable(colony, colony.nit >= 0)
        return lax.fori_loop(0, rounds.rounds_in_cycle(task), one_round, colony)
    phase_keys = draws.cycle_keys(colony.key, colony.nit + 1, len(algorithm.phases))
    after = run_all(algorithm.phases, colony, phase_keys, task)
    progress = better(after.best, colony.best)
    if colony.slack is not None:  # the search is not yet aiming at the true feasible set
        progress |= colony.slack > 0
    stalled = jnp.where(progress, 0, colony.stalled + 1)
    return replace(after, nit=colony.nit + 1, stalled=stalled, slack=tightened(after, task))


def check_state(state: Any, job: Job) -> None:
    """Refuse a state that another problem or algorithm made."""
    if not isinstance(state, Colony):
        raise TypeError(
            f"expected a state from init, load or result.state, not {type(state).__name__}; "
            "a large batch keeps its states only with keep_state=True"
        )
    x, problem, algorithm = state.sources.x, job.problem, job.algorithm
    if state.algorithm != algorithm.name:
        raise ValueError(
            f"the state was made by {state.algorithm}, not {algorithm.name}; pass that algorithm"
        )
    if (x.shape[-2:], x.dtype) != ((algorithm.sources, problem.dim), problem.dtype):
        raise ValueError(
            f"the state has {x.shape[-2]} sources of {x.shape[-1]} {x.dtype} variables, not "
            f"{algorithm.sources} of {problem.dim} {problem.dtype}; pass the problem and "
            "algorithm that made it"
        )
