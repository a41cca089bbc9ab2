"""Where the next descent of a fit begins: at the best point, with some or all of it redrawn.

The new coordinates follow a Kronecker sequence, frac(k √pⱼ) for the j-th prime (Richtmyer 1951).
It covers each variable's range more evenly than random draws do, which finds a frequency sooner.
Each run shifts every coordinate by a random amount of its own (Cranley and Patterson 1976).
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc import draws
from jax_meabc.evaluation.points import Points
from jax_meabc.model.box import Box
from jax_meabc.searches.descent.restarts import shrink_towards_zero

# These were tuned.
INDEPENDENT_PROBABILITY = 0.4  # that every coordinate is redrawn
MIN_REDRAW_RATE = 0.15  # otherwise the rate is uniform from this to 1
SHRINK_PROBABILITY = 0.4


def draw_start(
    best: Points, number: Array, root: Array, key: draws.Key, box: Box
) -> tuple[Array, Array]:
    """Return start `number` of the run with the key words `root`, and whether it is all new."""
    shifted = number.astype(jnp.uint32) * _increments(box.dim) + draws.expand(root, (box.dim,))
    fresh = box.from_unit(draws.unit(shifted, box.dtype)[None])[0]

    words = draws.words(key, box.dim + 2)
    u_redraw, u_extent = draws.two_units(words[:-2], box.dtype)
    u_kind, u_rate = draws.two_units(words[-2], box.dtype)
    certain, spare_word = draws.index(words[-1], box.dim)
    shrinks = draws.unit(spare_word, box.dtype) < SHRINK_PROBABILITY
    fresh = jnp.where(shrinks, shrink_towards_zero(fresh, u_extent, box), fresh)

    is_redrawn = u_redraw < MIN_REDRAW_RATE + (1 - MIN_REDRAW_RATE) * u_rate
    is_redrawn |= (u_kind < INDEPENDENT_PROBABILITY) | (best.value == jnp.inf)
    is_redrawn |= np.arange(box.dim, dtype=np.int32) == certain
    # A bound makes false minima, as where a phase angle would go on past π.
    is_redrawn |= box.is_at_bound(best.x)
    return box.project(jnp.where(is_redrawn, fresh, best.x)), is_redrawn.all()


@functools.cache
def _increments(dim: int) -> np.ndarray:
    """Return frac(√p) for the first `dim` primes, in units of 2⁻³²."""
    primes = (p for p in itertools.count(2) if all(p % q for q in range(2, math.isqrt(p) + 1)))
    fractions = np.sqrt(list(itertools.islice(primes, dim))) % 1
    return (fractions * 2**32).astype(np.uint32)
