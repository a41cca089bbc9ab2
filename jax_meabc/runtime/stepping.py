"""Drive a run yourself: by cycles with `step`, or by rounds with `ask` and `tell`. All are pure."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jax_meabc import backend
from jax_meabc.algorithms import Algorithm
from jax_meabc.colony import Colony
from jax_meabc.model.arrays import warn_of_lossy_values
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import PyTree, is_traced, plain_types, replace
from jax_meabc.runtime.program import stored_jit
from jax_meabc.searches.blocks import block_size_for, round_width, round_width_for
from jax_meabc.searches.roles import uses_autodiff
from jax_meabc.solver import keys, rounds
from jax_meabc.solver.initialization import init_colony
from jax_meabc.solver.job import DEFAULT_BUDGET, Job
from jax_meabc.solver.loop import cycle
from jax_meabc.solver.result import Result
from jax_meabc.solver.summary import summarise
from jax_meabc.solver.told_values import as_rows
from jax_meabc.solver.traced_job import trace_job
from jax_meabc.tracing.overflow import warn_of_overflow
from jax_meabc.tracing.traced_problem import trace_problem


def init(
    key: ArrayLike,
    problem: Problem,
    algorithm: Algorithm | None = None,
    *,
    x0: PyTree = None,
    max_evals: ArrayLike = DEFAULT_BUDGET,
) -> Colony:
    """Place the sources, at `x0` and at random, and evaluate them if there is an objective.

    The arguments are those of `run`. `step` and `tell` never stop at `max_evals`; it is there for
    phases that follow a schedule, and for the status that `result_of` gives.
    """
    job = Job.of(problem, algorithm)
    if problem.objective is None:
        _check_has_rounds(job)
    if problem._kinds.has_discrete:  # only then is a further trace worth its time
        warn_of_overflow(trace_problem(problem))
    return _init(job, keys.root(key), job.starts(x0), job.budget(max_evals))


def step(state: Colony, problem: Problem, algorithm: Algorithm | None = None) -> Colony:
    """Run one cycle: for MeABC the employed, onlooker, scout and golden-section phases."""
    job = Job.continuing(state, problem, algorithm)
    return _step(job, jax.tree.map(jnp.asarray, state))


def ask(state: Colony, problem: Problem, algorithm: Algorithm | None = None) -> PyTree:
    """Return the points of the next round, on a leading axis, in the structure of the bounds.

    They are in the box and on the grid, and they stay the same until `tell`.

    >>> from jax_meabc import meabc_plus
    >>> problem, algorithm = Problem(None, [-5, -5], [5, 5]), meabc_plus(width=16)
    >>> state = init(0, problem, algorithm)
    >>> for _ in range(20):
    ...     x = ask(state, problem, algorithm)
    ...     state = tell(state, ((x - 1) ** 2).sum(axis=1), problem, algorithm)
    >>> print(np.round(result_of(state, problem, algorithm).x, 3))
    [1. 1.]
    """
    job = _job_in_rounds(state, problem, algorithm)
    return _ask(_without_functions(job), rounds.pending_block(state))


def tell(
    state: Colony, values: PyTree, problem: Problem, algorithm: Algorithm | None = None
) -> Colony:
    """Return the state once the points from `ask` have given `values`. NaN is a failed evaluation.

    `values` holds what the objective would return, with a leading axis. The problem's own
    constraint functions are evaluated here.
    """
    job = _job_in_rounds(state, problem, algorithm)
    given = as_rows(values, problem, round_width_for(job.algorithm.width, problem))
    output, aux = given if problem.has_aux else (given, None)
    # The first points are spread over the box. Later ones may rightly give nearly equal values.
    if not is_traced(state) and not problem.least_squares and np.asarray(state.nfev) == 0:
        for leaf in jax.tree.leaves(output):
            columns = [leaf] if leaf.size == len(leaf) else leaf.reshape(len(leaf), -1).T
            for values in columns:  # of each objective
                warn_of_lossy_values("the values given to tell", values, problem.dtype)
    one_aux = jax.tree.map(lambda rows: rows.update(shape=rows.shape[1:]), plain_types(aux))
    return _tell(
        replace(job, problem=trace_problem(problem, uses_autodiff(job.algorithm.phases), one_aux)),
        state,
        given,
    )


def result_of(state: Colony, problem: Problem, algorithm: Algorithm | None = None) -> Result:
    """Return the result of a state as it stands. The status is `RUNNING` until a run would end."""
    job = Job.continuing(state, problem, algorithm)
    if problem.has_aux:  # the objective is called once more, at the best point
        job = replace(job, problem=trace_problem(problem))
    else:
        job = _without_functions(job)
    summarise_batch: Callable[[Job, Colony], Result] = _summarise
    for _ in np.shape(state.nfev):
        summarise_batch = jax.vmap(summarise_batch, (None, 0))
    return summarise_batch(job, state)


def _jit_if_in_rounds(fn: Callable[..., Colony]) -> Callable[..., Colony]:
    """Cache `fn(job, *inputs)` where it has a loop of rounds, which would compile at every call."""
    compiled = stored_jit(fn)

    def call(job: Job, *inputs: PyTree) -> Colony:
        if job.algorithm.search is None or is_traced(inputs, job) or backend.is_staging():
            return fn(job, *inputs)
        return compiled(trace_job(job), *inputs)

    return call


@_jit_if_in_rounds
def _init(job: Job, root: Array, starts: Array, budget: Array) -> Colony:
    colony = init_colony(job, root, starts, budget)
    search = job.algorithm.search
    if search is None or job.problem.objective is None:
        return colony
    task = job.task

    def evaluate_sources(_: Array, colony: Colony) -> Colony:
        return rounds.run_round(colony, search, task, colony.size - colony.nfev)

    return lax.fori_loop(0, math.ceil(colony.size / round_width(task)), evaluate_sources, colony)


@_jit_if_in_rounds
def _step(job: Job, state: Colony) -> Colony:
    task = job.task_with_derivatives()
    return backend.on_either_platform(lambda: cycle(state, task, job.algorithm))


@stored_jit
def _ask(job: Job, pending: rounds.PendingBlock) -> PyTree:
    task = job.task
    return task.box.unflatten(rounds.round_points(pending, task))


@stored_jit
def _tell(job: Job, state: Colony, given: PyTree) -> Colony:
    task = job.task_with_derivatives(is_told=True)
    search = job.algorithm.search
    assert search is not None

    def absorb() -> Colony:
        x = rounds.round_points(rounds.pending_block(state), task)
        outputs = task.measure(x, None, given=given)
        return rounds.absorb_round(state, outputs, jnp.ones(len(x), bool), search, task)

    return backend.on_either_platform(absorb)


_summarise = stored_jit(summarise)


def _check_has_rounds(job: Job) -> None:
    if job.algorithm.search is None:
        raise TypeError(
            f"{job.algorithm.name} has a phase that calls the objective itself, so it has no "
            "rounds to ask and tell; use meabc_plus(), without an optimizer"
        )


def _job_in_rounds(state: Colony, problem: Problem, algorithm: Algorithm | None) -> Job:
    """Return the job that continues the state of one run in rounds, or refuse any other."""
    job = Job.continuing(state, problem, algorithm)
    _check_has_rounds(job)
    if np.ndim(state.nfev):
        raise ValueError("ask and tell take the state of one run; map them with jax.vmap")
    width = round_width_for(job.algorithm.width, job.problem)
    if len(rounds.pending_block(state).x) != block_size_for(width):
        raise ValueError(
            "the state was made with another width; pass the same algorithm to every call"
        )
    return job


def _without_functions(job: Job) -> Job:
    """Drop the functions for a program that calls none, so that a new one compiles nothing."""
    bare = replace(job.problem, objective=None, inequalities=None, equalities=None, args=None)
    return replace(job, problem=bare)
