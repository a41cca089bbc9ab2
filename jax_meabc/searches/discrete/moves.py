"""The moves of discrete variables. Each makes one candidate for each column of random `words`.

change     one variable flips, takes another label, or steps along its grid
pair       two variables change, which are adjacent half of the time
borrow     a run of variables takes the levels of a neighbouring source
swap       two variables of one array exchange their levels
insert     an item of a permutation, or a short run of them (Or 1976), moves to another place
reverse    a run of a permutation turns round, which in a tour is 2-opt (Croes 1958)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc import draws
from jax_meabc.backend import cumsum, materialize
from jax_meabc.evaluation.points import take
from jax_meabc.model.kinds import MAY_BE_ON_GRID, Kind, Kinds
from jax_meabc.searches.discrete.levels import Grid
from jax_meabc.searches.graft import segment_masks

WORDS_PER_MOVE = 4
MAX_INSERTED_RUN = 3  # as in Or's move

LENGTH_EXPONENT = 3  # tuned; a uniform u to this power favours short steps and runs


class Origin(NamedTuple):
    """What the moves start from."""

    levels: Array  # of the source
    neighbours: Array  # the levels of other sources, in rows
    grid: Grid

    @property
    def positions(self) -> np.ndarray:
        """The index of each coordinate, as a row."""
        return np.arange(len(self.levels), dtype=np.int32)[None]


Move = Callable[[Origin, Array], Array]


def moves_for(kinds: Kinds) -> list[Move]:
    """Return the moves that suit these kinds of variable."""
    moves: list[Move] = [swap]
    if kinds.has(Kind.CHOICE, *MAY_BE_ON_GRID):
        moves += [change, pair, borrow]
    if kinds.has(Kind.PERMUTATION):
        moves += [insert, reverse]
    return moves


def change(origin: Origin, words: Array) -> Array:
    """Change one variable."""
    j = _draw_coordinate(words[0], origin.grid.can_change)
    return _with_other_level(origin.levels[None], origin, j, words[1])


def pair(origin: Origin, words: Array) -> Array:
    """Change two variables."""
    first = _draw_coordinate(words[0], origin.grid.can_change)
    anywhere = _draw_coordinate(words[2], origin.grid.can_change)
    adjacent = jnp.minimum(first + 1, len(origin.levels) - 1)
    second = jnp.where(words[2] & 1 == 1, adjacent, anywhere)
    changed = _with_other_level(origin.levels[None], origin, first, words[1])
    return _with_other_level(changed, origin, second, words[3])


def borrow(origin: Origin, words: Array) -> Array:
    """Copy a run of levels from a neighbour. A permutation stays as it is."""
    start = _draw_coordinate(words[0], origin.grid.can_change)
    is_copied = segment_masks(start, words[1], len(origin.levels)) & origin.grid.can_change[None]
    neighbour, _ = draws.index(words[2], len(origin.neighbours))
    return jnp.where(is_copied, take(origin.neighbours, neighbour), origin.levels[None])


def swap(origin: Origin, words: Array) -> Array:
    """Exchange two levels, which keeps their sum, and keeps a permutation valid."""
    grid = origin.grid
    i, j = _draw_ends(words, grid, grid.num_levels > 1)
    position = origin.positions
    sources = jnp.where(position == i, j, jnp.where(position == j, i, position))
    return jnp.clip(take(origin.levels, sources), grid.lowest[None], grid.highest[None])


def insert(origin: Origin, words: Array) -> Array:
    """Move the first or the last few items of a run to its other end."""
    u, v = draws.two_units(words[2], jnp.float32)
    count = 1 + (u**LENGTH_EXPONENT * MAX_INSERTED_RUN).astype(jnp.int32)
    return _rotate_run(origin, words, jnp.where(v < 0.5, count, -count))


def reverse(origin: Origin, words: Array) -> Array:
    """Turn a run round."""
    i, j = _draw_ends(words, origin.grid, origin.grid.is_permuted)
    position = origin.positions
    is_inside = (i <= position) & (position <= j)
    return take(origin.levels, jnp.where(is_inside, i + j - position, position))


def exchange_runs(origin: Origin, words: Array) -> Array:
    """Exchange two adjacent runs of any length, which a single move seldom undoes."""
    return _rotate_run(origin, words, (words[2] >> 1).astype(jnp.int32))


def step_each(rows: Array, grid: Grid, words: Array) -> Array:
    """Move one variable of each row to an adjacent level, or swap it with the next item."""
    j = _draw_coordinate(words, grid.num_levels > 1)
    position = np.arange(rows.shape[1], dtype=np.int32)[None]
    is_j = position == j[:, None]
    is_upward = ((words[:, None] & 1 == 1) | (rows == grid.lowest[None])) & (
        rows < grid.highest[None]
    )
    rows = jnp.where(is_j & grid.can_change[None], jnp.where(is_upward, rows + 1, rows - 1), rows)
    if not grid.is_permuted.any():
        return rows
    is_first = is_j & grid.is_permuted[None]
    preceding = np.argsort(grid.following)
    rows_after = jnp.where(is_first, rows[:, grid.following], rows)
    return jnp.where(is_first[:, preceding], rows[:, preceding], rows_after)


def _rotate_run(origin: Origin, words: Array, shift: Array) -> Array:
    """Rotate a random run of a permutation to the left by `shift` places."""
    i, j = _draw_ends(words, origin.grid, origin.grid.is_permuted)
    length = j - i + 1
    position = origin.positions
    source = position + materialize(shift[:, None] % length)
    source = jnp.where(source > j, source - length, source)
    is_inside = (i <= position) & (position <= j)
    return take(origin.levels, jnp.where(is_inside, source, position))


def _with_other_level(rows: Array, origin: Origin, j: Array, word: Array) -> Array:
    """Return the rows with coordinate j of each at another level than the origin's.

    With L levels and a uniform u, a step on a grid is ⌊L^(u^`LENGTH_EXPONENT`)⌋ long.
    """
    grid = origin.grid
    level = take(origin.levels, j)
    lowest = take(grid.lowest, j)
    highest = take(grid.highest, j)
    num_levels = highest - lowest + 1
    u = draws.unit(word, level.dtype)

    label = level + 1 + jnp.floor(u * (num_levels - 1))
    label = jnp.where(label < num_levels, label, label - num_levels)

    length = jnp.floor(num_levels ** (u**LENGTH_EXPONENT))
    is_upward = ((word & 1 == 1) | (level == lowest)) & (level < highest)
    stepped = jnp.clip(level + jnp.where(is_upward, length, -length), lowest, highest)

    other = jnp.where(take(jnp.asarray(grid.is_choice), j), label, stepped)
    other = materialize(jnp.where(take(grid.can_change, j), other, level))
    return jnp.where(origin.positions == j[:, None], other[:, None], rows)


def _draw_below(word: Array, count: Array) -> Array:
    """Return a uniform index below `count`, or 0 if that is 0."""
    return (draws.unit(word, jnp.float32) * count.astype(jnp.float32)).astype(jnp.int32)


def _draw_coordinate(word: Array, is_eligible: Array | np.ndarray) -> Array:
    """Return one of the eligible coordinates for each word, or the last if there is none."""
    counts = cumsum(jnp.asarray(is_eligible, jnp.int32))
    rank = materialize(_draw_below(word, counts[-1]))
    index = (counts[None] <= rank[:, None]).sum(axis=1, dtype=jnp.int32)
    return materialize(jnp.minimum(index, len(counts) - 1))


def _draw_ends(words: Array, grid: Grid, is_eligible: Array | np.ndarray) -> tuple[Array, Array]:
    """Return columns of coordinates i ≤ j within one array. They differ unless it has only one."""
    first = _draw_coordinate(words[0], is_eligible)
    start = take(jnp.asarray(grid.leaf_start), first)
    size = take(jnp.asarray(grid.leaf_size), first)
    second = start + (first - start + 1 + _draw_below(words[1], size - 1)) % size
    return materialize((jnp.minimum(first, second)[:, None], jnp.maximum(first, second)[:, None]))
