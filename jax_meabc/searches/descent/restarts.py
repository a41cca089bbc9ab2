"""Where a new descent begins, if the best point has had one.

Most starts redraw some coordinates of the best point, which makes the search monotonic basin
hopping (Wales and Doye 1997; Leary 2000). The others are uniform in the box, and independent of it.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc import draws
from jax_meabc.evaluation.task import Task
from jax_meabc.model.box import Box
from jax_meabc.searches.random_bits import RandomBits
from jax_meabc.searches.stagnation import UNIFORM_PROBABILITY

MIN_SHRINKAGE = 0.01  # tuned


def draw_starts(
    best: Array, must_be_uniform: Array, bits: RandomBits, task: Task
) -> tuple[Array, Array]:
    """Return a start for each point of `bits`, and whether it is independent of `best`."""
    box = task.box
    u_kind, u_extent = draws.two_units(bits.words[0], box.dtype)
    is_uniform = must_be_uniform | (u_kind < UNIFORM_PROBABILITY)
    uniform = box.from_unit(bits.uniform(box))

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

    return jnp.where(is_uniform[:, None], uniform, redrawn), is_uniform


def shrink_towards_zero(x: Array, u: Array, box: Box) -> Array:
    """Shrink each coordinate by a log-uniform factor, given U[0, 1): boxes are often too wide."""
    origin = jnp.broadcast_to(jnp.clip(0, box.lower, box.upper), x.shape)
    return origin + jnp.exp(math.log(MIN_SHRINKAGE) * u) * (x - origin)
