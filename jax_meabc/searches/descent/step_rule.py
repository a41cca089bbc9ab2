"""Whether a step is accepted, and how long the next one is.

An iteration has a main trial step, at whose end the derivatives are taken. Where its block has rows
to spare, it also tries longer and shorter steps. The main one is accepted if it meets the Armijo
condition. Otherwise the next iteration takes the best of the others, or else backtracks to the
minimum of a parabola. `QuasiNewtonDescent.update` makes an exception for the first miss from a
point.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc.evaluation.points import take

ARMIJO_FRACTION = 1e-4  # of the predicted decrease, as in Nocedal and Wright (2006)

# As a trust region's radius, a Levenberg-Marquardt step size doubles if the gain ratio is good.
# Otherwise it halves. A linear prediction makes the ratio ½ at the minimum of a parabola.
GROWTH = 2.0
GOOD_GAIN_RATIO = 0.25

# These were tuned. A descent that begins near a minimum must shorten its first step a thousandfold
# or more, within a few failures.
BACKTRACKING_RANGE = (0.02, 0.5)  # of the shortest step that failed
TRIAL_RATIO = 3.0
# The factors on the step size. The first is the main step's.
TRIAL_FACTORS = tuple(TRIAL_RATIO**power for power in (0, -1, 1, -2, 2, -3, -4, -5))


class Assessment(NamedTuple):
    """How the trial steps of one iteration fared."""

    is_accepted: Array  # whether the main step is
    decrease: Array  # of the merit, by the best trial; 0 if none meets the Armijo condition
    factor: Array  # on the step size, that the trials suggest
    gain_ratio: Array  # the main step's actual decrease over its predicted one

    @property
    def damping_factor(self) -> Array:
        """The factor on a Levenberg-Marquardt step size, which carries over from step to step."""
        by_ratio = jnp.where(self.gain_ratio > GOOD_GAIN_RATIO, GROWTH, 1 / GROWTH)
        if_accepted = jnp.where(self.factor == 1, by_ratio, self.factor)
        # Less damping need not reach a longer trial that succeeded, and could be tried for ever.
        if_rejected = jnp.minimum(self.factor, BACKTRACKING_RANGE[1])
        return jnp.where(self.is_accepted, if_accepted, if_rejected)


def assess(actual: Array, predicted: Array, num_tried: Array) -> Assessment:
    """Compare the `actual` and `predicted` decreases of the merit, for each of `TRIAL_FACTORS`.

    Only the first `num_tried` have been evaluated.
    """
    factors = jnp.asarray(TRIAL_FACTORS[: len(actual)], actual.dtype)
    was_tried = np.arange(len(actual), dtype=np.int32) < num_tried
    is_sufficient = was_tried & (actual > 0) & (actual >= ARMIJO_FRACTION * predicted)
    decreases = jnp.where(is_sufficient, actual, 0)
    decrease = decreases.max()
    best_factor = take(factors, lax.argmax(decreases, 0, jnp.int32))

    # The parabola has the predicted slope at 0, and the actual value at the shortest trial.
    shortest = lax.argmin(jnp.where(was_tried, factors, jnp.inf), 0, jnp.int32)
    slope = take(predicted, shortest)
    shortfall = slope - take(actual, shortest)
    has_minimum = (shortfall > 0) & (shortfall < jnp.inf)
    fraction = jnp.where(has_minimum, slope, 0) / jnp.where(has_minimum, 2 * shortfall, 1)
    backtracked = jnp.clip(fraction, *BACKTRACKING_RANGE) * take(factors, shortest)
    has_ratio = is_sufficient[0] & (predicted[0] > 0)
    return Assessment(
        is_accepted=is_sufficient[0],
        decrease=decrease,
        factor=jnp.where(decrease > 0, best_factor, backtracked),
        gain_ratio=jnp.where(has_ratio, actual[0], 0) / jnp.where(has_ratio, predicted[0], 1),
    )
