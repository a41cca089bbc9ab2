"""The colony's initial sources, drawn block by block around the best of the earlier ones.

A uniform sample of all the sources would take half of a small budget. So only the first block is
uniform. Block b = 1, 2, … is a generation of an evolution strategy without adaptation,

    x = Σ wᵢ xᵢ + σ / √b · width ∘ N(0, I),  wᵢ ∝ ln(μ + ½) − ln i,

where x₁ … x_μ are the best sources so far. A variable without an order is that of x₁, or drawn
anew. Since a block grows with the dimension, many variables leave room for the uniform one alone.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc import draws
from jax_meabc.evaluation.points import Points, in_order, ranks, take
from jax_meabc.model.box import Box
from jax_meabc.searches.blocks import MIN_BLOCK_SIZE
from jax_meabc.searches.random_bits import RandomBits

NUM_PARENTS = MIN_BLOCK_SIZE // 2  # μ

# These were tuned.
SIGMA = 0.2
REDRAWN_VARIABLES = 2  # of all n, so each unordered one is drawn anew with a chance of this over n


def draw_near_best(sources: Points, number: Array, bits: RandomBits, box: Box) -> Array:
    """Return block `number`. The sources that are yet to be evaluated have infinite values."""
    mu = min(NUM_PARENTS, len(sources.x))
    parents = take(sources.x, in_order(ranks(sources), mu))
    weights = np.log((mu + 0.5) / np.arange(1, mu + 1)).astype(box.dtype)
    mean = ((weights / weights.sum())[:, None] * parents).sum(axis=0)
    sigma = SIGMA / jnp.sqrt(jnp.maximum(number, 1).astype(box.dtype))
    z = draws.coarse_normals(bits.octets(box), box.dtype)
    x = box.bound_transform(mean[None] + (sigma * box.width)[None] * z)

    u, v = draws.two_units(draws.expand(bits.words[0], x.shape), box.dtype)
    unordered = jnp.where(u < REDRAWN_VARIABLES / box.dim, box.from_unit(v), parents[:1])
    return box.keep_unordered(x, unordered)
