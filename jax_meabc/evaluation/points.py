"""Evaluated points, and the one rule for "better".

Points are ordered by violation, and then by value: the feasibility rules of Deb (2000), with ties
between infeasible points broken by value. Where a function takes `slack`, a violation up to it
counts as 0. That is the ε of the ε-constrained method (Takahama and Sakai 2006), and None means 0.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc.backend import is_for_accelerator, min_no_nan, set_row
from jax_meabc.pytree import T, node, replace, select

Index = Array | int | slice | tuple[int | slice | None, ...] | None


@node
class Points:
    """Evaluated points: one, or several on a leading axis.

    Attributes:
        x: The flat coordinates, on the last axis.
        value: The value to minimise, which is +inf where the objective is NaN.
        violation: The sum of the constraint violations. It is None without constraints, so that
            such problems pay nothing for it.
    """

    x: Array
    value: Array
    violation: Array | None

    def __getitem__(self, index: Index) -> "Points":
        """Index every field alike. An array of indices must be in range, and not negative."""
        if not isinstance(index, Array):
            return jax.tree.map(lambda leaf: leaf[index], self)
        if index.ndim == 0 and self.value.shape in ((1,), (2,)) and is_for_accelerator():
            return select(index == 0, self[0], self[-1])  # a select fuses there, but slows a CPU
        return jax.tree.map(lambda leaf: take(leaf, index), self)


def take(array: Array, index: Array) -> Array:
    """Return `array[index]` for indices in range, which spares the wrap-around and the clamp."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def relax_violation(violation: Array | None, slack: Array | None) -> Array | None:
    """Return the violations, with those up to `slack` set to 0."""
    if violation is None or slack is None:
        return violation
    return jnp.where(violation > slack, violation, 0)


def better(a: Points, b: Points, slack: Array | None = None) -> Array:
    """Return whether `a` is strictly better than `b`: by lower violation, and then lower value."""
    violation_a = relax_violation(a.violation, slack)
    violation_b = relax_violation(b.violation, slack)
    if violation_a is None or violation_b is None:
        return a.value < b.value
    return (violation_a < violation_b) | ((violation_a == violation_b) & (a.value < b.value))


def argbest(points: Points, slack: Array | None = None, among: Array | None = None) -> Array:
    """Return the index of the best point, or of the first among equals.

    With `among`, a mask of shape (points,) or (groups, points), return the best in each group. An
    empty group gets the last point.
    """
    count = len(points.value)
    if among is None and count <= 2:
        return better(points[count - 1], points[0], slack).astype(jnp.int32)
    is_best = jnp.ones(count, bool) if among is None else among
    for criterion in (relax_violation(points.violation, slack), points.value):
        if criterion is not None:
            masked = jnp.where(is_best, jnp.broadcast_to(criterion, is_best.shape), jnp.inf)
            is_best &= masked == min_no_nan(masked)[..., None]
    index = lax.broadcasted_iota(jnp.int32, is_best.shape, is_best.ndim - 1)
    return jnp.where(is_best, index, count - 1).min(axis=-1)


def best_in_groups(
    points: Points, groups: Array, num_groups: int, slack: Array | None
) -> tuple[Array, Array]:
    """Return the index of each group's best point, or the first among equals, and the group's size.

    Point i is in group `groups[i]`, or in none if that is `num_groups`. An empty group gets the
    last point.
    """
    if is_for_accelerator():  # where a loop would cost launches for each point
        is_member = jnp.arange(num_groups, dtype=jnp.int32)[:, None] == groups[None]
        return argbest(points, slack, among=is_member), is_member.sum(axis=1, dtype=jnp.int32)
    scores = replace(points, x=None)

    def add_point(i: Array, table: Array) -> Array:
        group = take(groups, i)
        best, size = jnp.unstack(take(table, group))
        takes_lead = (size == 0) | better(scores[i], scores[best], slack)
        return set_row(table, group, jnp.stack([jnp.where(takes_lead, i, best), size + 1]))

    count = np.int32(len(groups))
    empty = jnp.tile(jnp.array([count - 1, 0], jnp.int32), (num_groups + 1, 1))
    table = lax.fori_loop(np.int32(0), count, add_point, empty)
    return table[:-1, 0], table[:-1, 1]


def ranks(points: Points, slack: Array | None = None) -> Array:
    """Return each point's rank, from 0 for the best, with equal points in their given order.

    A rank is the number of points that precede it. Counting them takes n² comparisons, but a sort
    would split the compiled loop into many kernels.
    """
    index = jnp.arange(len(points.value), dtype=jnp.int32)
    # Entry (i, j) of each matrix compares point i with point j.
    wins_ties = index[:, None] < index[None, :]
    point_i = points[:, None]
    point_j = points[None, :]
    precedes = jnp.where(
        wins_ties, ~better(point_j, point_i, slack), better(point_i, point_j, slack)
    )
    return precedes.sum(axis=0, dtype=jnp.int32)


def in_order(point_ranks: Array, count: int) -> Array:
    """Return the indices of the `count` best points, best first, given their `ranks`."""
    index = jnp.arange(len(point_ranks), dtype=jnp.int32)
    has_rank = point_ranks[:, None] == index[None, :count]
    return jnp.where(has_rank, index[:, None], 0).max(axis=0)


def joined(first: T, second: T) -> T:
    """Concatenate two sets of points, or any two PyTrees of one structure."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)
