"""When the restarts of a fit may end. The rule is a heuristic, and no proof of a global minimum.

A descent that begins independently of the best point, and reaches its value, *confirms* it. The
run ends when that value has enough confirmations, or has not improved for long. Both amounts grow
with the number of variables, and with the *doubt* about the best point:

    doubt = exp(z² / 2),  z = √m Σ rᵢ rᵢ₊₁ / Σ rᵢ²,  for m residuals r.

This is the likelihood ratio of autocorrelated residuals against white ones, for large m. A wrong
minimum usually leaves structure in them. A point on a bound is doubtful too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_meabc import checks
from jax_meabc.model.box import Box
from jax_meabc.searches.fit.descent import Point

# These were tuned, on the models that docs/speed.md names and on NIST's.
EASY_DIM = 4  # beyond it, the confirmations and the patience grow in proportion to the variables
DISPUTED_CONFIRMATIONS = 2  # in place of one, once descents have ended at different values
MAX_CONFIRMATIONS = 12
PATIENCE = 250  # evaluations
PATIENCE_RATIO = 4  # it also waits this many times the evaluations that the best value took
DOUBT_AT_BOUND = 4
MAX_DOUBT = 64

NEGATIVE_ALLOWANCE = 2  # chosen: fitting makes z negative by itself, so only the rest counts


class Evidence(NamedTuple):
    """What is known about the best point."""

    num_confirmations: Array
    is_disputed: Array  # whether descents have ended at different values
    doubt: Array

    @classmethod
    def init(cls, box: Box) -> "Evidence":
        """Return the evidence before there is a best point."""
        return cls(jnp.int32(0), jnp.bool_(False), jnp.full((), MAX_DOUBT, box.dtype))

    def for_new_best(self, point: Point, box: Box) -> "Evidence":
        """Return the evidence once a descent has converged to a new best point."""
        has_residuals = (point.value > 0) & (point.value < jnp.inf)
        z = jnp.where(has_residuals, point.lag_product, 0) / jnp.where(
            has_residuals, point.value, 1
        )
        z = jnp.maximum(z, -z - NEGATIVE_ALLOWANCE)
        doubt = jnp.exp(jnp.clip(z, 0, MAX_DOUBT**0.5) ** 2 / 2)
        is_at_bound = jnp.any(box.is_at_bound(point.x) & (box.width > 0))
        doubt = jnp.where(is_at_bound, jnp.maximum(doubt, DOUBT_AT_BOUND), doubt)
        return self._replace(num_confirmations=jnp.int32(0), doubt=jnp.minimum(doubt, MAX_DOUBT))

    def suffices(self, effort: ArrayLike, box: Box) -> Array:
        """Return whether there are enough confirmations."""
        needed = jnp.where(self.is_disputed, DISPUTED_CONFIRMATIONS * self.doubt, self.doubt)
        needed = jnp.minimum(needed, MAX_CONFIRMATIONS) * _size(box) * effort
        return self.num_confirmations.astype(box.dtype) >= jnp.maximum(jnp.round(needed), 1)

    def patience(self, evals_to_best: Array, effort: ArrayLike, box: Box) -> Array:
        """Return the evaluations to wait for an improvement."""
        by_doubt = PATIENCE * _size(box) * self.doubt
        patience = jnp.maximum(by_doubt, PATIENCE_RATIO * evals_to_best.astype(box.dtype)) * effort
        return jnp.minimum(patience, checks.MAX_EVALS).astype(jnp.int32)


def _size(box: Box) -> float:
    return max(box.dim / EASY_DIM, 1)
