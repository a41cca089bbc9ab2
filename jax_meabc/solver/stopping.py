"""The tests that end a run: its budget, its patience, its target, and restarts that agree."""

import functools
import operator

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.colony import RECOMMENDATION, Colony, feasible_value
from jax_meabc.phases.phase import parts
from jax_meabc.searches.context import Context
from jax_meabc.searches.roles import reported
from jax_meabc.searches.search import Search
from jax_meabc.solver.job import Job
from jax_meabc.solver.rounds import pending_block


def is_reported(colony: Colony, flag: str) -> Array:
    """Return whether this field of any search's `Report` is true."""
    return functools.reduce(operator.or_, reported(colony, flag), jnp.bool_(False))


def is_exact(colony: Colony) -> Array:
    """Return whether a phase has found the best value to be the least possible."""
    return is_reported(colony, "is_exact")


def is_out_of_patience(job: Job, colony: Colony) -> Array:
    """Return whether the best point has stood for the job's patience, or for that of a phase."""
    own = reported(colony, "patience")
    return colony.stalled >= functools.reduce(jnp.minimum, own, job.patience)


def has_reached_target(job: Job, colony: Colony) -> Array:
    """Return whether the best feasible value meets the target. Without one, only −∞ does."""
    target = job.problem.target
    minimised_target = -jnp.inf if target is None else job.task.sign * target
    value = feasible_value(colony)
    if (raced := colony.memory.get(RECOMMENDATION)) is not None:  # no single sample will do
        value = jnp.where(raced.value < jnp.inf, value, jnp.inf)
    return (value <= minimised_target) & (value < jnp.inf)


def restarts_agree(job: Job, colony: Colony) -> Array:
    """Return whether they do by the job's `searches.agreement`, or else by a phase's own rule."""
    rule = None if job.agreement is None else pending_block(colony).agreement
    if rule is None:
        return is_reported(colony, "has_agreed")
    context = Context(colony, job.task)
    are_settled = jnp.bool_(True)
    for part in parts(job.algorithm.phases):
        # A search that a portfolio has left out has no state.
        if isinstance(part, Search) and part.state_name in colony.memory:
            are_settled &= part.is_settled(part._read_state(colony), context)
    return rule.is_met(colony, are_settled)


def is_running(job: Job, colony: Colony) -> Array:
    """Return whether no test has ended the run."""
    # A cycle must be paid for whole, but a round can be cut short.
    min_evals: ArrayLike = job.algorithm.cost if job.algorithm.search is None else 1
    min_evals = functools.reduce(jnp.maximum, reported(colony, "next_cost"), min_evals)
    can_pay = colony.budget - colony.nfev >= min_evals
    is_done = has_reached_target(job, colony) | is_exact(colony) | restarts_agree(job, colony)
    return can_pay & ~is_out_of_patience(job, colony) & ~is_done


def remaining_evals(job: Job, colony: Colony) -> Array:
    """Return the evaluations that the run may still make, which is 0 once it has ended."""
    return jnp.where(is_running(job, colony), colony.budget - colony.nfev, 0)
