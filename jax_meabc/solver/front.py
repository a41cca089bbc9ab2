"""The Pareto front of a run with several objectives, as its result reports it."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import Points, in_order, ranks, take
from jax_meabc.evaluation.task import Task
from jax_meabc.pytree import PyTree, select
from jax_meabc.searches.traits import FoundFront, traits_of
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Front, missing_value
from jax_meabc.solver.rounds import pending_block


def find_front(job: Job, colony: Colony) -> FoundFront:
    """Return the search's front, with the points of a block that it has not yet been told."""
    pending = pending_block(colony)
    is_done = jnp.arange(len(pending.x), dtype=jnp.int32) < pending.num_done
    return traits_of(job.algorithm.search)._find_front(colony, pending.x, pending.outputs, is_done)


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
