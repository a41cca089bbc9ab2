"""Where a new descent begins, if the best point has had one.

Most starts perturb the best point, which makes the search monotonic basin hopping (Wales and Doye
1997; Leary 2000). The others are uniform in the box, and so independent of it.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc import draws
from jax_meabc.evaluation.task import Task
from jax_meabc.model.box import Box
from jax_meabc.searches.random_bits import RandomBits

# These were tuned.
UNIFORM_PROBABILITY = 0.2
HOP_PROBABILITY = 0.4  # the rest redraw some coordinates
HOP_RADII = (0.05, 0.2)  # in widths of the box; a hop's is log-uniform between them
MIN_SHRINKAGE = 0.01


def draw_starts(
    best: Array, must_be_uniform: Array, bits: RandomBits, task: Task
) -> tuple[Array, Array]:
    """Return a start for each point of `bits`, and whether it is independent of `best`."""
    box = task.box
    u_kind, u_extent = draws.two_units(bits.words[0], box.dtype)
    is_uniform = must_be_uniform | (u_kind < UNIFORM_PROBABILITY)
    # The parameters of a fit differ too much in scale for a hop of one radius.
    is_hop = (u_kind > 1 - HOP_PROBABILITY) & (not task.problem.least_squares)
    u = bits.uniform(box)
    uniform = box.from_unit(u)

    smallest, largest = HOP_RADII
    radius = smallest * jnp.exp(math.log(largest / smallest) * u_extent)
    hop = best[None] + radius[:, None] * box.width[None] * (2 * u - 1)

    # Each coordinate needs more random numbers, which come from hashing its bits.
    hashed = bits._replace(packed=(bits.packed * bits.words[1][:, None]) ^ (bits.packed >> 15))
    v = hashed.uniform(box)
    certain, _ = draws.index(bits.words[2], box.dim)
    is_redrawn = v < u_extent[:, None]
    is_redrawn |= certain[:, None] == np.arange(box.dim, dtype=np.int32)[None]
    # These are nearly independent of the high bits, which chose the coordinate.
    low_bits = 16 * v - jnp.floor(16 * v)
    shrunk = box.keep_unordered(shrink_towards_zero(uniform, low_bits, box), uniform)
    redrawn = jnp.where(is_redrawn, shrunk, best[None])

    starts = jnp.where(is_uniform[:, None], uniform, jnp.where(is_hop[:, None], hop, redrawn))
    return starts, is_uniform


def shrink_towards_zero(x: Array, u: Array, box: Box) -> Array:
    """Shrink each coordinate by a log-uniform factor, given U[0, 1): boxes are often too wide."""
    origin = jnp.broadcast_to(jnp.clip(0, box.lower, box.upper), x.shape)
    return origin + jnp.exp(math.log(MIN_SHRINKAGE) * u) * (x - origin)
