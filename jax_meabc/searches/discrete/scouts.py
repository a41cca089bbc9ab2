"""Where the discrete bees begin again, once they have abandoned a source."""

import jax.numpy as jnp
from jax import Array

from jax_meabc import draws
from jax_meabc.searches.discrete import moves
from jax_meabc.searches.discrete.levels import Grid
from jax_meabc.searches.random_bits import RandomBits
from jax_meabc.searches.stagnation import UNIFORM_PROBABILITY

REDRAW_RATE = 0.25  # tuned


def draw_scouts(best: Array, grid: Grid, bits: RandomBits) -> tuple[Array, Array]:
    """Return a block of points, and whether they are uniform, and so independent of `best`.

    Otherwise each is `best` with two runs of a permutation exchanged, and some of the other
    discrete variables drawn anew.
    """
    box = grid.box
    uniform = box.from_unit(bits.uniform(box))
    x = jnp.broadcast_to(best, uniform.shape)
    if grid.is_permuted.any():
        levels = grid.levels(best[None])
        x = grid.points(
            moves.exchange_runs(moves.Origin(levels[0], levels, grid), bits.words[2:]), best
        )
    is_redrawn = draws.unit(draws.expand(bits.words[1], x.shape), box.dtype) < REDRAW_RATE
    are_uniform = draws.unit(bits.words[1, 0], box.dtype) < UNIFORM_PROBABILITY
    return jnp.where((is_redrawn & grid.can_change[None]) | are_uniform, uniform, x), are_uniform
