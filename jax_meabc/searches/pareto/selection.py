"""Which points of a set to keep, when each has several objectives to minimise.

Point i dominates point j if its violation is lower, or if their violations are equal and it is no
worse in any objective (Deb 2000). Of two points that are equal in all of these, the earlier one
dominates.

The points with the most dominators go first (Fonseca and Fleming 1993). If the non-dominated points
alone are too many, those that contribute least go, as in SMS-EMOA (Beume, Naujoks and
Emmerich 2007). That method's hypervolume is too costly beyond three objectives, so the contribution
of i is its shifted distance to its nearest rival (Li, Yang and Liu 2014):

    c(i) = min over j ≠ i of ‖max(z_j − z_i, 0)‖

The z are the objectives, scaled so that the non-dominated points span [0, 1] in each. So c(i) is
small if i is crowded or lags behind its neighbours, and no objective counts more for being larger.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_meabc.backend import (
    bounded_while,
    materialize,
    materialize_columns,
    min_no_nan,
    min_nonnegative,
    rank_nonnegative,
)
from jax_meabc.evaluation.points import in_order, relax_violation, take

FAR = 1e6  # chosen: the largest |z|, so that squared distances are finite in float32
# An objective's extreme point minimises its z plus this times the sum of all z. Without that term,
# a point could stay for a negligible gain in one objective, however bad the others.
AUGMENTATION = 1e-4
THINNING_PASSES = 3  # tuned: the fewest that do as well as dropping one point at a time


class Members(NamedTuple):
    """Evaluated points. A failed evaluation, or an empty place, is +inf but for its `x`."""

    x: Array
    objectives: Array  # a row for each point
    violation: Array

    def at(self, index: Array) -> "Members":
        """Return the points at these indices, which are in range."""
        return jax.tree.map(lambda leaf: take(leaf, index), self)

    def forgiving(self, slack: Array | None) -> "Members":
        """Return the points with every violation up to `slack` set to 0."""
        violation = relax_violation(self.violation, slack)
        assert violation is not None
        return self._replace(violation=violation)


class Selection(NamedTuple):
    """The points that are kept of a set, in their order, and how each stands."""

    indices: Array
    num_dominators: Array  # among the whole set
    contribution: Array  # c(i), among those that are kept; 0 if it is dominated
    is_extreme: Array  # whether it is an end of the front
    z: Array
    half_range: Array  # of each objective, as `normalise` gives it


def count_dominators(members: Members) -> Array:
    """Return, for each point, the number of others that dominate it."""
    index = jnp.arange(len(members.x), dtype=jnp.int32)
    # Entry (j, i) of each matrix compares point i with point j.
    is_no_worse = jnp.bool_(True)
    wins_somewhere = index[None] < index[:, None]
    for values in materialize_columns(members.objectives):
        is_no_worse &= values[None] <= values[:, None]
        wins_somewhere |= values[None] < values[:, None]
    violation = members.violation
    dominates = is_no_worse & wins_somewhere & (violation[None] == violation[:, None])
    dominates |= violation[None] < violation[:, None]
    return materialize(dominates.sum(axis=1, dtype=jnp.int32))


def normalise(objectives: Array, is_nondominated: Array) -> tuple[Array, Array]:
    """Return z in float32, and half the range of each objective over the non-dominated points.

    Where those are all equal, the other points give the range.
    """
    is_finite = objectives < jnp.inf
    halves = jnp.where(is_finite, objectives / 2, 0)  # whose differences cannot overflow
    is_counted = is_finite & is_nondominated[:, None]
    ideal = min_no_nan(jnp.where(is_counted, halves, jnp.inf).T)
    excess = halves - jnp.where(ideal < jnp.inf, ideal, 0)[None]
    of_front = -min_no_nan(jnp.where(is_counted, -excess, 0).T)
    of_all = -min_no_nan(jnp.where(is_finite, -abs(excess), 0).T)
    half_range = materialize(jnp.where(of_front > 0, of_front, jnp.where(of_all > 0, of_all, 1)))
    z = jnp.where(is_finite, jnp.clip(excess / half_range[None], -FAR, FAR), FAR)
    return materialize(z.astype(jnp.float32)), half_range


def shifted_distances(z: Array) -> Array:
    """Return ‖max(z_j − z_i, 0)‖² at (i, j), and infinity on the diagonal."""
    total = jnp.where(jnp.eye(len(z), dtype=bool), jnp.inf, jnp.float32(0))
    for column in materialize_columns(z):
        lead = column[None] - column[:, None]
        total += jnp.where(lead > 0, lead, 0) ** 2
    return materialize(total)


def select_survivors(members: Members, size: int) -> Selection:
    """Return the `size` points to keep. A non-dominated one goes only if no other is left."""
    count = len(members.x)
    index = jnp.arange(count, dtype=jnp.int32)
    num_dominators = count_dominators(members)
    is_nondominated = num_dominators == 0
    order = materialize(num_dominators * count + (count - 1 - index))  # the later of equals stays
    rank = _count_lower(order)

    z, half_range = normalise(members.objectives, is_nondominated)
    distances = shifted_distances(z)
    is_extreme = _mark_extremes(z, is_nondominated)
    front = _thin(is_nondominated, distances, is_extreme, size)
    is_kept = materialize(jnp.where(is_nondominated, front, rank < size))

    keys = materialize(jnp.where(is_kept, index, count))
    kept = materialize(in_order(_count_lower(keys), size))
    contribution = jnp.where(front, jnp.sqrt(_squared_contributions(distances, front)), 0)
    return Selection(
        indices=kept,
        num_dominators=take(num_dominators, kept),
        contribution=take(contribution, kept),
        is_extreme=take(is_extreme, kept),
        z=take(z, kept),
        half_range=half_range,
    )


def _count_lower(keys: Array) -> Array:
    """Return, for each key, the number that are lower."""
    return materialize((keys[None] < keys[:, None]).sum(axis=1, dtype=jnp.int32))


def _squared_contributions(distances: Array, front: Array) -> Array:
    """Return c(i)² for every point, among the rivals that the mask `front` marks."""
    absent = materialize(jnp.where(front, jnp.float32(0), jnp.inf))
    return materialize(min_nonnegative(distances + absent[None]))


def _thin(front: Array, distances: Array, is_extreme: Array, size: int) -> Array:
    """Return the mask `front`, less the points that contribute least, so that `size` are left.

    With e points too many, a pass drops the e that contribute least. Of two close points that
    would drop both. So, until the last pass, a point is spared if its nearest rival ranks lower.
    """

    def excess(front: Array) -> Array:
        return front.sum(dtype=jnp.int32) - size

    def thin_once(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        front, passes_left = carry
        contribution = _squared_contributions(distances, front)
        merit = jnp.where(is_extreme, FAR, jnp.minimum(contribution, FAR))
        merit = materialize(jnp.where(front, merit, jnp.inf))
        rank = rank_nonnegative(merit)
        is_nearest = distances <= contribution[:, None]
        rival_rank = materialize(jnp.where(is_nearest, rank[None], len(rank)).min(axis=1))
        is_spared = (rival_rank < rank) & (passes_left > 1)
        return front & ((rank >= excess(front)) | is_spared), passes_left - 1

    start = (front, jnp.int32(THINNING_PASSES))
    return bounded_while(lambda carry: excess(carry[0]) > 0, thin_once, start, THINNING_PASSES)[0]


def most_balanced(z: Array, is_nondominated: Array) -> Array:
    """Return the non-dominated point whose largest z is least: Zeleny's compromise (1973)."""
    return lax.argmin(jnp.where(is_nondominated, z.max(axis=1), jnp.inf), 0, jnp.int32)


def _mark_extremes(z: Array, is_nondominated: Array) -> Array:
    """Return the ends of the front: the non-dominated points that are best in some objective."""
    augmented = jnp.where(is_nondominated[None], z.T + AUGMENTATION * z.sum(axis=1)[None], jnp.inf)
    augmented = materialize(augmented)
    index = jnp.arange(len(z), dtype=jnp.int32)
    # Only one for each objective, or a crowd of nearly equal points could never be thinned.
    extremes = jnp.where(augmented == min_no_nan(augmented)[:, None], index[None], 0).max(axis=1)
    return materialize(jnp.any(materialize(extremes)[:, None] == index[None], axis=0))
