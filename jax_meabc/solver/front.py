"""The Pareto front of a run with several objectives, as its result reports it."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import Points, in_order, ranks, take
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


def report_front(job: Job, colony: Colony) -> tuple[Front, Array, Array]:
    """Return the front, and the flat point and the values of its balanced member.

    With no feasible point, that member is one of those with the least violation.
    """
    task = job.task
    found = find_front(job, colony)
    fun = found.objectives * task._signs[None]
    is_member = found.is_leader & (found.violation == 0) & (colony.nfev > 0)
    members_first = Points(found.x, fun[:, 0], (~is_member).astype(fun.dtype))
    order = in_order(ranks(members_first), len(fun))

    def sort_and_pad(rows: Array) -> PyTree:
        padding = jnp.full_like(rows, missing_value(rows.dtype))
        return take(select(is_member, rows, padding), order)

    x, sorted_fun = jax.tree.map(sort_and_pad, (task.box.unflatten(found.x), fun))
    front = Front(x, sorted_fun, is_member.sum(dtype=jnp.int32))
    return front, take(found.x, found.balanced), take(fun, found.balanced)
