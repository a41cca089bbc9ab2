"""When the restarts of a fit may end. The rule is a heuristic, and no proof of a global minimum.

Restarts look for what no scan of one variable can find. One that begins independently of the best
point, and reaches its value, *confirms* it. They end when that value has enough confirmations, or
has not improved for long. Both amounts grow with the number of variables, and with the *doubt*
about the best point:

    doubt = exp(z² / 2),  z = √m Σ rᵢ rᵢ₊₁ / Σ rᵢ²,  for m residuals r.

This is the likelihood ratio of autocorrelated residuals against white ones, for large m. A wrong
minimum usually leaves structure in them. A point on a bound is doubtful too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.model.box import Box
from jax_meabc.searches.fit.descent import Point

# These were tuned, on the models that docs/speed.md names and on NIST's.
EASY_DIM = 5  # for every two variables beyond it, the amounts grow by those of an easy fit
MAX_SIZE = 4  # but at most to this many times those, since restarts then seldom succeed
MAX_CONFIRMATIONS = 4  # of an easy fit
PATIENCE = 250  # evaluations by descents, for an easy fit without doubt
PATIENCE_RATIO = 4  # it also waits this many times the evaluations that the best value took
DOUBT_AT_BOUND = 2
MAX_DOUBT = 64

NEGATIVE_ALLOWANCE = 2  # chosen: fitting makes z negative by itself, so only the rest counts


class Evidence(NamedTuple):
    """What is known about the best point."""

    num_confirmations: Array
    doubt: Array
    found_at: Array  # the evaluations that descents had made by then

    @classmethod
    def init(cls, box: Box) -> "Evidence":
        """Return the evidence before there is a best point."""
        return cls(jnp.int32(0), jnp.full((), MAX_DOUBT, box.dtype), jnp.int32(0))

    @classmethod
    def for_new_best(cls, point: Point, njev: Array, box: Box) -> "Evidence":
        """Return the evidence once a descent has converged to a new best point."""
        has_residuals = (point.value > 0) & (point.value < jnp.inf)
        z = jnp.where(has_residuals, point.lag_product, 0) / jnp.where(
            has_residuals, point.value, 1
        )
        z = jnp.maximum(z, -z - NEGATIVE_ALLOWANCE)
        doubt = jnp.exp(jnp.clip(z, 0, MAX_DOUBT**0.5) ** 2 / 2)
        is_at_bound = jnp.any(box.is_at_bound(point.x) & (box.width > 0))
        doubt = jnp.where(is_at_bound, jnp.maximum(doubt, DOUBT_AT_BOUND), doubt)
        return cls(jnp.int32(0), jnp.minimum(doubt, MAX_DOUBT), njev)

    def suffices(self, effort: ArrayLike, box: Box) -> Array:
        """Return whether there are enough confirmations."""
        needed = jnp.minimum(self.doubt, MAX_CONFIRMATIONS) * _size(box) * effort
        return self.num_confirmations.astype(box.dtype) >= jnp.maximum(jnp.round(needed), 1)

    def has_waited(self, njev: Array, effort: ArrayLike, box: Box) -> Array:
        """Return whether the best point has stood for long enough, after `njev` evaluations."""
        by_doubt = PATIENCE * jnp.minimum(_size(box) * self.doubt, MAX_DOUBT)
        patience = jnp.maximum(by_doubt, PATIENCE_RATIO * self.found_at.astype(box.dtype))
        return (njev - self.found_at).astype(box.dtype) >= patience * effort


def _size(box: Box) -> float:
    return min(1 + max(box.dim - EASY_DIM, 0) / 2, MAX_SIZE)
