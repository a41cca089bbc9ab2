"""The `Result` of a run as it stands."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jax_meabc.colony import Colony, feasible_value
from jax_meabc.evaluation.points import Points, in_order, ranks, take
from jax_meabc.evaluation.task import Task
from jax_meabc.model.box import flatten
from jax_meabc.pytree import PyTree, select
from jax_meabc.searches.racing import reported_stderr
from jax_meabc.searches.roles import FoundFront, FrontSearch, reported
from jax_meabc.solver import history
from jax_meabc.solver.job import Job
from jax_meabc.solver.noisy_constraints import judge_on_average
from jax_meabc.solver.result import Front, Result, Status, missing_value
from jax_meabc.solver.rounds import pending_block
from jax_meabc.solver.stopping import (
    has_reached_target,
    is_exact,
    is_out_of_patience,
    is_reported,
    is_running,
    restarts_agree,
)

# Chosen. An end of a front that lies on a bound may give way to a point just inside it.
FRONT_MARGIN = 1e-3


def summarise(job: Job, colony: Colony) -> Result:
    """Return the result of a run, in the user's units and structure."""
    task = job.task
    if job.problem.objectives == 1:
        front = None
        best = colony.answer
        fun = task.sign * best.value
        is_unbounded = (best.value == -jnp.inf) | _is_at_infinity(task, best.x)
    else:
        found = find_front(job, colony)
        front = report_front(task, found, has_started=colony.nfev > 0)
        best = as_points(found)[found.balanced]
        fun = task._signs * found.objectives[found.balanced]
        is_distant = jax.vmap(functools.partial(_is_at_infinity, task, margin=FRONT_MARGIN))(
            found.x
        )
        is_unbounded = jnp.any(is_distant & found.is_nondominated)
        # A point with an infinitely good objective ends the run, though no front can hold it.
        is_infinite = feasible_value(colony) == -jnp.inf
        is_unbounded |= is_infinite
        best = select(
            is_infinite, Points(colony.best.x, colony.best.value, jnp.zeros_like(best.value)), best
        )
        fun = jnp.where(is_infinite, jnp.nan, fun)
    violation = jnp.zeros_like(best.value) if best.violation is None else best.violation
    at_target = has_reached_target(job, colony)
    x = task.box.unflatten(best.x)
    if task._has_noisy_constraints:
        violation, is_infeasible, is_uncertain, aux = judge_on_average(colony, task, x, violation)
    else:
        is_infeasible = violation > 0
        is_uncertain = jnp.bool_(False)
        aux = aux_at(task, x)

    conditions = {  # the first that holds gives the status
        Status.INVALID: (colony.nfev == 0) & (colony.budget == 0),
        Status.RUNNING: is_running(job, colony),
        Status.NOT_FINITE: best.value == jnp.inf,
        Status.INFEASIBLE: is_infeasible,
        Status.UNCERTAIN: is_uncertain,
        Status.UNBOUNDED: is_unbounded,
        Status.TARGET: at_target,
        Status.EXACT: is_exact(colony),
        Status.FLAT: is_reported(colony, "is_flat"),
        Status.AGREED: restarts_agree(job, colony),
        Status.PATIENCE: is_out_of_patience(job, colony),
        Status.UNFINISHED: is_reported(colony, "is_unfinished"),
    }
    status = jnp.int32(Status.BUDGET)
    for code, holds in reversed(conditions.items()):
        status = jnp.where(holds, jnp.int32(code), status)

    is_usable = (best.value < jnp.inf) & ~is_unbounded & (violation == 0) & (colony.nfev > 0)
    is_usable &= ~is_uncertain & (status != Status.FLAT) & (status != Status.UNFINISHED)
    return Result(
        x=x,
        fun=fun,
        nfev=colony.nfev,
        nit=colony.nit,
        success=is_usable if job.problem.target is None else is_usable & at_target,
        status=status,
        violation=violation,
        history=task.sign * history.curve(colony),
        state=colony,
        maximize=job.problem.maximize,
        aux=aux,
        njev=sum(reported(colony, "njev"), jnp.int32(0)),
        front=front,
        stderr=reported_stderr(colony, task),
        algorithm=colony.algorithm,
    )


def find_front(job: Job, colony: Colony) -> FoundFront:
    """Return the search's front, with the points of a block that it has not yet been told."""
    pending = pending_block(colony)
    is_done = jnp.arange(len(pending.x), dtype=jnp.int32) < pending.num_done
    search = job.algorithm.search
    assert isinstance(search, FrontSearch)
    return search._find_front(colony, pending.x, pending.outputs, is_done)


def as_points(found: FoundFront) -> Points:
    """Return the points with the mean of their objectives as the value, as `Outputs` has it."""
    mean = (found.objectives / found.objectives.shape[1]).sum(axis=1)
    return Points(found.x, mean, found.violation)


def report_front(task: Task, found: FoundFront, has_started: Array) -> Front:
    """Return the feasible, non-dominated points, in the user's units and structure."""
    fun = found.objectives * task._signs[None]
    is_member = found.is_nondominated & (found.violation == 0) & has_started
    members_first = Points(found.x, fun[:, 0], (~is_member).astype(fun.dtype))
    order = in_order(ranks(members_first), len(fun))

    def sort_and_pad(rows: Array) -> PyTree:
        padding = jnp.full_like(rows, missing_value(rows.dtype))
        return take(select(is_member, rows, padding), order)

    x, sorted_fun = jax.tree.map(sort_and_pad, (task.box.unflatten(found.x), fun))
    return Front(x, sorted_fun, is_member.sum(dtype=jnp.int32))


def aux_at(task: Task, x: PyTree) -> PyTree:
    """Return a JAX objective's `aux` at `x`. One more call costs less than carrying it along."""
    if not (task.problem.has_aux and task._has_jax_objective):
        return None
    keys = task.fixed_keys(1)
    _, aux = task.output(x, None if keys is None else keys[0])
    return aux


def _is_at_infinity(task: Task, x: Array, margin: float = 0) -> Array:
    """Return whether `x` has reached a distant bound that stands in for an infinite one.

    `margin` is how near counts, as a fraction of the distance between the bounds.
    """
    if task.problem.scale is None:
        return jnp.bool_(False)
    box = task.box
    near = margin * box.upper - margin * box.lower
    at_lower = jnp.isinf(flatten(task.problem.lower)) & (x <= box.lower + near)
    at_upper = jnp.isinf(flatten(task.problem.upper)) & (x >= box.upper - near)
    return jnp.any(at_lower | at_upper)
