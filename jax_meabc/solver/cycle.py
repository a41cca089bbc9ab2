"""The start of a run, and one cycle of it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_meabc import backend, draws
from jax_meabc.algorithms import Algorithm
from jax_meabc.colony import Colony, better
from jax_meabc.model.problem import Problem
from jax_meabc.model.task import Points, Task
from jax_meabc.phases.phase import prepare_all, run_all
from jax_meabc.pytree import PyTree, replace
from jax_meabc.solver import keys
from jax_meabc.solver.job import Job
from jax_meabc.solver.slack import initial_slack, tightened

DEFAULT_BUDGET = 200_000


def init(
    key: Any,
    problem: Problem,
    algorithm: Algorithm | None = None,
    *,
    x0: PyTree = None,
    max_evals: Any = DEFAULT_BUDGET,
) -> Colony:
    """Place the sources, at `x0` and at random, and evaluate them. Pure.

    `step` never stops at `max_evals`; it is there for phases that follow a schedule.
    """
    job = Job.of(problem, algorithm)
    return begin(keys.root(key), job.starts(x0), job.budget(max_evals), job.task, job.algorithm)


def step(state: Colony, problem: Problem, algorithm: Algorithm | None = None) -> Colony:
    """Run one cycle: for MeABC the employed, onlooker, scout and golden-section phases. Pure."""
    job = Job.of(problem, algorithm)
    check_state(state, job)
    state, task = jax.tree.map(jnp.asarray, state), job.task
    return backend.in_either_form(lambda: cycle(state, task, job.algorithm))


def begin(root: Array, starts: Array, budget: Array, task: Task, algorithm: Algorithm) -> Colony:
    """The colony after its first evaluations. What is not finite in `starts` is drawn."""
    root, zero = jnp.asarray(root), jnp.int32(0)
    drawn = task.box.sample(draws.cycle_keys(root, zero, 1)[0], algorithm.sources)
    x = task.box.confine(jnp.where(jnp.isfinite(starts), starts, drawn))
    worst = jnp.full((), jnp.inf, x.dtype)
    nothing = Points(x[0], worst, worst if task.constrained else None)
    colony = Colony(
        sources=nothing,
        trials=jnp.zeros(algorithm.sources, jnp.int32),
        best=nothing,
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
    colony, sources = colony.evaluate(task, x)
    colony = replace(colony, sources=sources)
    return prepare_all(algorithm.phases, replace(colony, slack=initial_slack(colony, task)), task)


def cycle(colony: Colony, task: Task, algorithm: Algorithm) -> Colony:
    """Apply each phase once, and keep the counters."""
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
