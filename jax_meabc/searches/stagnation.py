"""When a search has stopped gaining, and should restart. No test depends on the scale of f.

With f the best value of the restart and f* that of the run, a gain is negligible if it is at most

    max(4 eps |f|, gap_fraction (f − f*)).

So the leading restart goes on until it reaches rounding error, and one that is far behind ends as
soon as its progress is too slow to close the gap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import Points
from jax_meabc.pytree import replace, select
from jax_meabc.searches.context import Context, context_without_task

ROUNDING_ULPS = 4  # the rounding error allowed for in a value

# These were tuned.
GAP_FRACTION = 0.03  # of the bees and MA-ES
UNIFORM_PROBABILITY = 0.2  # that a local search restarts anywhere, and not near the best point


def without_x(points: Points) -> Points:
    """Drop the coordinates, which a comparison does not need."""
    return replace(points, x=None)


class StagnationMonitor(NamedTuple):
    """The progress of one restart, which is reviewed after each window of its steps."""

    best: Points  # of this restart, without coordinates
    reviewed: Points  # `best` at the last review
    age: Array  # the steps since that review
    idle: Array  # the reviews in a row that found a negligible gain

    @classmethod
    def init(cls, context: Context) -> "StagnationMonitor":
        """Return the monitor of a restart that has evaluated nothing."""
        infinity = jnp.full_like(context.best.value, jnp.inf)
        violation = infinity if context._is_ranked_by_violation else None
        worst = replace(context.best, x=None, value=infinity, violation=violation)
        return cls(best=worst, reviewed=worst, age=jnp.int32(0), idle=jnp.int32(0))

    def negligible_gain(self, context: Context, gap_fraction: float) -> Array:
        """Return the largest difference of values that counts as none."""
        gap = jnp.maximum(self.best.value - context.best.value, 0)
        rounding = ROUNDING_ULPS * jnp.finfo(gap.dtype).eps * abs(self.best.value)
        negligible = jnp.maximum(rounding, gap_fraction * gap)
        return jnp.where(negligible < jnp.inf, negligible, 0)

    def update(
        self, context: Context, found: Points, window: Array | int, gap_fraction: float
    ) -> "StagnationMonitor":
        """Return the monitor after a step whose best point was `found`."""
        best = select(context.prefers(found, self.best), without_x(found), self.best)
        stepped = self._replace(best=best, age=self.age + 1)
        is_idle = _gain(self.reviewed, best) <= stepped.negligible_gain(context, gap_fraction)
        reviewed = StagnationMonitor(
            best=best, reviewed=best, age=jnp.int32(0), idle=jnp.where(is_idle, self.idle + 1, 0)
        )
        return select(stepped.age >= window, reviewed, stepped)

    def should_restart(
        self, context: Context, values: Array, gap_fraction: float, max_idle: Array | int
    ) -> Array:
        """Return whether more than `max_idle` reviews were idle, or one if `values` are level."""
        is_level = values.max() - values.min() <= self.negligible_gain(context, gap_fraction)
        return self.idle > jnp.where(is_level, 0, max_idle)

    # The names of earlier releases.

    @staticmethod
    def fresh(colony: Colony) -> "StagnationMonitor":
        return StagnationMonitor.init(context_without_task(colony))

    def negligible(self, colony: Colony, share: float) -> Array:
        return self.negligible_gain(context_without_task(colony), share)

    def after(
        self, colony: Colony, found: Points, window: int, share: float
    ) -> "StagnationMonitor":
        return self.update(context_without_task(colony), found, window, share)

    def is_spent(self, colony: Colony, values: Array, share: float, max_idle: int) -> Array:
        return self.should_restart(context_without_task(colony), values, share, max_idle)


def _gain(before: Points, after: Points) -> Array:
    """Return the change of value, or infinity if the violation changed, which matters more."""
    change = jnp.where(after.value == before.value, 0, abs(after.value - before.value))
    if after.violation is None or before.violation is None:
        return change
    return jnp.where(after.violation == before.violation, change, jnp.inf)
