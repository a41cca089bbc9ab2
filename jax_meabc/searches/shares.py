"""How a portfolio's shares change where some variables are discrete.

With the fraction d of them discrete, a tuned factor applies to the power min(2d, 1). So one integer
among many real variables changes little. A continuous problem compiles none of this.
"""

import jax.numpy as jnp
from jax import Array

from jax_meabc.model.box import Box


def discreteness(box: Box) -> Array | int:
    """Return min(2d, 1)."""
    if not box.kinds.has_discrete:
        return 0
    return jnp.minimum(2 * (~box.continuous).mean(dtype=box.dtype), 1)


def boost_for(box: Box, is_movable: Array, factor: float = 1) -> Array | int:
    """Return a search's boost: its `factor`, times the fraction of variables that it can move."""
    if not box.kinds.has_discrete:
        return 1
    fraction = jnp.where(box.continuous.all(), 1, is_movable.mean(dtype=box.dtype))
    return fraction * factor ** discreteness(box)
