"""The stopping rule of `minimize`: independent restarts have ended at the best value.

It is a heuristic, and no proof. With f* the best feasible value, and

    margin = min(rtol |f*|, 10⁻³ spread) + atol + 10⁻⁶ min(spread, 1),

the rule has four steps:

1. `RestartAgreement.compare` says whether a block's best point matches the run's. A restart that
   has come that far may end early (`confirms_best`), because it would only find f* again.
2. When a search ends a restart, `final_value` gives the value for which it counts, if any.
3. `RestartAgreement.update` keeps the lowest three of those values.
4. `RestartAgreement.is_met` ends the run once all three are within the margin of f*, enough
   evaluations are spent, the values have varied, f* has not improved for a cycle, and no search
   has more to do at the best point.

`Job.until_agreed` turns the rule on, and `solver/stopping.py` applies it.

The constants were tuned, and come from no source.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.colony import Colony, feasible_value
from jax_meabc.evaluation.points import Points
from jax_meabc.model.box import Box

NUM_AGREEING = 3  # the restarts that must end at the best value
NUM_INITIAL_STARTS = 8  # the local descents that run first, because they settle an easy case

# The least evaluations for each variable, counting at most `MAX_COUNTED_VARIABLES`. The second
# applies after more than `MAX_DISAGREEING` restarts have ended elsewhere: there are many minima.
MIN_EVALS_UNDISPUTED = 200
MIN_EVALS_DISPUTED = 700
MAX_DISAGREEING = 1
MAX_COUNTED_VARIABLES = 10

# These are fractions of `RestartAgreement.spread`.
MAX_RELATIVE_MARGIN = 1e-3  # beyond it, a relative tolerance only reflects an offset of f
MIN_MARGIN = 1e-6  # for f* = 0, where a relative tolerance gives no margin
NEARBY_MARGIN = 10 * MAX_RELATIVE_MARGIN  # for a point that is near the best one

NEARBY_DISTANCE = 1e-3  # in each variable's natural unit, `Box.size_at`


class AgreementInfo(NamedTuple):
    """How a block compares with what the run has found so far."""

    matches_best: Array  # whether its best point is as good as the run's
    record_value: Array  # a restart that ends below this has found what no other has

    # The names of earlier releases.

    @property
    def echoes(self) -> Array:
        return self.matches_best

    @property
    def record(self) -> Array:
        return self.record_value


class RestartAgreement(NamedTuple):
    """The state of the stopping rule."""

    final_values: Array  # the lowest `NUM_AGREEING` at which restarts have ended, ascending
    num_disagreeing: Array  # the restarts that ended away from the lowest final value before them
    previous_best: Points  # the run's best point, one block ago
    tolerances: Array  # rtol and atol
    spread: Array  # a typical difference of values, from the first block that had any; else 0

    @classmethod
    def init(cls, tolerances: Array, best: Points) -> "RestartAgreement":
        """Return the state before any restart has ended."""
        return cls(
            final_values=jnp.full(NUM_AGREEING, jnp.inf, tolerances.dtype),
            num_disagreeing=jnp.int32(0),
            previous_best=best,
            tolerances=tolerances,
            spread=0 * tolerances[0],
        )

    def margin(self, best_value: Array) -> Array:
        """Return how far above `best_value` a value still counts as equal to it."""
        rtol, atol = self.tolerances[0], self.tolerances[1]
        relative = jnp.minimum(rtol * abs(best_value), MAX_RELATIVE_MARGIN * self.spread)
        return relative + atol + MIN_MARGIN * jnp.minimum(self.spread, 1)

    def compare(self, point: Points, best: Points, box: Box) -> AgreementInfo:
        """Compare a block's best `point` with the run's `best`.

        A nearby point gets a wider margin, because its restart would soon reach the same value.
        """
        margin = self.margin(best.value)
        wider = jnp.maximum(NEARBY_MARGIN * self.spread, margin)
        excess = point.value - best.value
        matches_best = excess <= jnp.where(is_nearby(point.x, best.x, box), wider, margin)
        return AgreementInfo(matches_best & _is_feasible(point), self.final_values[0] - margin)

    def update(
        self, final_value: Array, values: Array, block_best: Points, best: Points, box: Box
    ) -> "RestartAgreement":
        """Return the state after a block with these `values`.

        `final_value` is that of the restart that the block ended, or else infinity.
        """
        # Restarts that agreed with a point still agree once it has been polished.
        previous = self.previous_best
        agreed = self.final_values <= previous.value + self.margin(previous.value)
        agreed &= self.final_values < jnp.inf
        was_polished = is_nearby(previous.x, best.x, box)
        final_values = jnp.where(agreed & was_polished, best.value, self.final_values)

        lowest = final_values[0]
        disagrees = abs(final_value - lowest) > self.margin(best.value)
        disagrees &= (final_value < jnp.inf) & (lowest < jnp.inf)
        block_spread = _geometric_mean_of_positive(values - block_best.value)
        return RestartAgreement(
            final_values=_insert_sorted(final_values, final_value),
            num_disagreeing=self.num_disagreeing + disagrees.astype(jnp.int32),
            previous_best=best,
            tolerances=self.tolerances,
            spread=jnp.where(self.spread > 0, self.spread, block_spread),
        )

    def is_met(self, colony: Colony, searches_are_settled: ArrayLike) -> Array:
        """Return whether the run may end."""
        best_value = feasible_value(colony)
        agree = self.final_values[-1] <= best_value + self.margin(best_value)
        agree &= best_value < jnp.inf

        is_disputed = self.num_disagreeing > MAX_DISAGREEING
        min_evals = jnp.where(is_disputed, np.int32(MIN_EVALS_DISPUTED), MIN_EVALS_UNDISPUTED)
        has_searched = colony.nfev >= min_evals * min(len(colony.best.x), MAX_COUNTED_VARIABLES)

        has_varied = self.spread > 0  # a function that has been flat may still hide a narrow well
        has_stalled = colony.stalled > 0
        return agree & has_searched & has_varied & has_stalled & searches_are_settled


def confirms_best(info: AgreementInfo | None, value: Array, best: Points) -> Array:
    """Return whether a restart with this best `value` has reached a minimum found by another."""
    if info is None:
        return jnp.bool_(False)
    return info.matches_best & (value > best.value)


def final_value(
    info: AgreementInfo | None,
    restart_best: Points | None,
    has_ended: ArrayLike,
    is_independent: ArrayLike,
    best: Points,
) -> Array:
    """Return the value for which a restart counts, or infinity if it does not count.

    It must have ended at a feasible point. One that began from the best point is no independent
    evidence, so it counts only if it sets a record.
    """
    if info is None or restart_best is None:
        return jnp.full_like(best.value, jnp.inf)
    sets_record = restart_best.value < info.record_value
    counts = (sets_record | is_independent) & has_ended & _is_feasible(restart_best)
    confirms = confirms_best(info, restart_best.value, best)
    return jnp.where(counts, jnp.where(confirms, best.value, restart_best.value), jnp.inf)


def _is_feasible(point: Points) -> Array | bool:
    return True if point.violation is None else point.violation == 0


def is_nearby(x: Array, best: Array, box: Box) -> Array:
    """Return whether `x` is so near the `best` point that it would end at the same minimum."""
    return jnp.all(abs(x - best) <= NEARBY_DISTANCE * box.size_at(best))


def _insert_sorted(ascending: Array, value: Array) -> Array:
    """Insert `value` and drop the largest entry, with no sort: aᵢ ← min(aᵢ, max(aᵢ₋₁, value))."""
    shifted = jnp.concatenate([value[None], jnp.maximum(value, ascending[:-1])])
    return jnp.minimum(ascending, shifted)


def _geometric_mean_of_positive(numbers: Array) -> Array:
    """Return the geometric mean of the finite, positive numbers, or 0 if there are none."""
    usable = (numbers > 0) & (numbers < jnp.inf)
    count = jnp.maximum(usable.sum(), 1).astype(numbers.dtype)
    mean_log = jnp.log(jnp.where(usable, numbers, 1)).sum() / count
    return jnp.where(usable.any(), jnp.exp(mean_log), 0)
