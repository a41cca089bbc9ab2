"""The slack ε of the ε-constrained method (Takahama and Sakai 2006), for equality constraints.

With the final tolerance from the start, the feasible set is so thin that the first source to find
it cannot move along it. So rankings forgive a violation of up to ε, which begins as the sources'
mean violation and shrinks with each cycle. The best point is always judged without slack.
"""

import jax.numpy as jnp
from jax import Array

from jax_meabc.evaluation.task import Task

# A cycle's factor on ε, if most sources are within ε, and if not. They were tuned.
FAST_DECAY = 0.9
SLOW_DECAY = 0.99
# ε becomes 0 below this fraction of the problem's tolerance, or below `MIN_SLACK`.
NEGLIGIBLE_FRACTION = 1e-3
MIN_SLACK = 1e-20


def initial_slack(violation: Array | None, task: Task) -> Array | None:
    """Return the mean of the sources' finite violations, or None if the task needs no slack."""
    if violation is None or task.problem.equalities is None:
        return None
    finite = jnp.isfinite(violation)
    count = jnp.maximum(finite.sum().astype(violation.dtype), 1)
    return jnp.where(finite, violation / count, 0).sum()


def tighten_slack(
    slack: Array | None, violation: Array | None, task: Task, cycles: float = 1
) -> Array | None:
    """Return ε that many cycles later, given the sources' violations."""
    if slack is None or violation is None:
        return None
    most_are_within = 2 * (violation <= slack).sum() > len(violation)
    slack = jnp.where(most_are_within, FAST_DECAY**cycles * slack, SLOW_DECAY**cycles * slack)
    negligible = jnp.maximum(NEGLIGIBLE_FRACTION * task.problem.tolerance, MIN_SLACK)
    return jnp.where(slack > negligible, slack, 0)
