"""How the bees of a front turn a source x into a candidate v.

In the equations, a, b and c are sources near x among the objectives, k is any other source, j is
one coordinate, and u is uniform in [0, 1]. The constants and the weights were tuned.
docs/quality.md says on what.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_meabc import draws
from jax_meabc.model.box import Box
from jax_meabc.searches.discrete import moves as discrete
from jax_meabc.searches.discrete.levels import Grid

WORDS_PER_MOVE = 1 + discrete.WORDS_PER_MOVE

F_RANGE = (0.4, 1.0)
CROSSOVER_RATE = 0.5
SCOUT_RATE = 0.5  # the chance that a scout draws a coordinate anew
MUTATION_LENGTHS = (2e-4, 1.0)  # in widths of the box


class Inputs(NamedTuple):
    """What the moves start from. Each array but `words` has a row for each bee."""

    x: Array
    a: Array
    b: Array
    c: Array
    k: Array
    is_j: Array
    u: Array  # a column of U(0, 1)
    sign: Array  # a column of ±1
    uniforms: Array  # U[0, 1) for each coordinate
    words: Array  # `WORDS_PER_MOVE` random words in each bee's column
    box: Box


Move = Callable[[Inputs], Array]


def weighted_moves(box: Box) -> dict[Move, float]:
    """Return the moves that suit the box, each with a factor on its probability."""
    moves: dict[Move, float] = {employ: 3, follow: 2, bridge: 2, extend: 1.5, mutate: 2, scout: 3}
    return moves | {rearrange: 3} if box.kinds.has_discrete else moves


def employ(bee: Inputs) -> Array:
    """Make ABC's move (Karaboga 2005), and cross the other coordinates with those of k.

    The move is v_j = x_j + φ(x_j − k_j), with φ uniform in [−1, 1].
    """
    moved = bee.x + bee.sign * bee.u * (bee.x - bee.k)
    return jnp.where(bee.is_j, moved, jnp.where(bee.uniforms < CROSSOVER_RATE, bee.k, bee.x))


def follow(bee: Inputs) -> Array:
    """Move to x + F(a − x) + F(b − c), which is differential evolution among neighbours."""
    least, most = F_RANGE
    f = least + (most - least) * bee.u
    return bee.box.keep_unordered(bee.x + f * (bee.a - bee.x + bee.b - bee.c), bee.x)


def bridge(bee: Inputs) -> Array:
    """Move to x + φ(x − a), with φ uniform in [−2, 2]: into a gap, or past an end of the front."""
    return bee.box.keep_unordered(bee.x + 2 * bee.sign * bee.u * (bee.x - bee.a), bee.x)


def extend(bee: Inputs) -> Array:
    """Move to x + u(x − k). As x has won a tournament, that is mostly away from a worse point."""
    return bee.box.keep_unordered(bee.x + bee.u * (bee.x - bee.k), bee.x)


def mutate(bee: Inputs) -> Array:
    """Move coordinate j by a step of log-uniform length."""
    return jnp.where(bee.is_j, bee.x + log_uniform_step(bee, MUTATION_LENGTHS), bee.x)


def scout(bee: Inputs) -> Array:
    """Draw coordinate j, and about half of the others, anew, as for an initial point.

    This finds parts of the front that no path of good points leads to.
    """
    is_drawn = bee.is_j | (bee.uniforms < SCOUT_RATE)
    shares = jnp.where(bee.is_j, bee.u, bee.uniforms / SCOUT_RATE)  # U[0, 1) again where drawn
    return jnp.where(is_drawn, bee.box.from_unit(shares), bee.x)


def rearrange(bee: Inputs) -> Array:
    """Make one of the moves of `discrete.moves`, with k as the neighbour to borrow from."""
    grid = Grid.of(bee.box)
    all_moves = discrete.moves_for(bee.box.kinds)

    def move_one(x: Array, k: Array, words: Array) -> Array:
        origin = discrete.Origin(grid.levels(x[None])[0], grid.levels(k[None]), grid)
        levels = jnp.concatenate([move(origin, words[1:, None]) for move in all_moves])
        chosen, _ = draws.index(words[0], len(all_moves))
        return grid.points(levels[chosen][None], x)[0]

    return jax.vmap(move_one)(bee.x, bee.k, bee.words.T)


def log_uniform_step(bee: Inputs, lengths: tuple[float, float]) -> Array:
    """Return a step for each coordinate, of between these `lengths` in widths of the box.

    From a bound it leads inwards, or it would be clipped, and x evaluated again.
    """
    shortest, longest = lengths
    length = longest * jnp.exp(math.log(shortest / longest) * bee.u)
    sign = jnp.where(bee.x <= bee.box.lower[None], 1, bee.sign)
    sign = jnp.where(bee.x >= bee.box.upper[None], -1, sign)
    return sign * length * bee.box.width[None]
