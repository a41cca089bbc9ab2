"""The memetic part: golden-section searches (Kiefer 1953), each along one coordinate of a source.

A bee that begins one makes a probe in each block until it ends. It minimises the achievement
function of Wierzbicki (1980), with the source's own objectives f⁰ as the reference point:

    s(f) = max_k d_k + ρ Σ_k d_k,  d = (f − f⁰) / (the span of the front)

So it moves the source straight towards the front. A long bracket lets it find the floor of another
basin, which a single random step would seldom hit. Meanwhile the colony moves on, so the last probe
gives the coordinate that was found to a new source.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_meabc.evaluation.points import Points, better
from jax_meabc.phases.golden_section import PSI
from jax_meabc.pytree import select
from jax_meabc.searches.pareto.moves import Inputs, log_uniform_step
from jax_meabc.searches.pareto.selection import Members

# These were tuned.
NUM_PROBES = 8
BRACKET_LENGTHS = (0.05, 0.5)  # in widths of the box
RHO = 0.25


class LineSearches(NamedTuple):
    """A search for each bee, of which those with no `probes_left` are idle."""

    reference: Array  # f⁰
    best: Members  # the better inner point; infinite until a probe has given a value
    is_j: Array  # a mask of the coordinate
    low: Array  # the bracket
    high: Array
    probes_left: Array

    @classmethod
    def idle(cls, like: Members) -> "LineSearches":
        """Return an idle search for each of these points."""
        zeros = jnp.zeros_like(like.violation)
        is_j = jnp.zeros(like.x.shape, bool)
        return cls(like.objectives, like, is_j, zeros, zeros, jnp.zeros(len(zeros), jnp.int32))

    @classmethod
    def begin(cls, bee: Inputs, objectives: Array) -> "LineSearches":
        """Begin at sources with these objectives, each with a bracket to one side of it."""
        near = _pick(bee.x, bee.is_j)
        ends = bee.x + log_uniform_step(bee, BRACKET_LENGTHS)
        far = _pick(jnp.clip(ends, bee.box.lower[None], bee.box.upper[None]), bee.is_j)
        low = jnp.minimum(near, far)
        high = jnp.maximum(near, far)
        inner = low + PSI * (high - low)
        best = Members(
            jnp.where(bee.is_j, inner[:, None], bee.x),
            jnp.full_like(objectives, jnp.inf),
            jnp.full_like(inner, jnp.inf),
        )
        probes_left = jnp.full(len(inner), NUM_PROBES, jnp.int32)
        return cls(objectives, best, bee.is_j, low, high, probes_left)

    def probe(self, new_sources: Array) -> Array:
        """Return each search's next point: the mirror image of its best one in the bracket."""
        x = self.best.x
        mirrored = jnp.where(self.is_j, (self.low + self.high)[:, None] - x, x)
        return select(self.probes_left == 1, jnp.where(self.is_j, x, new_sources), mirrored)

    def update(self, probes: Members, span: Array) -> "LineSearches":
        """Keep the better of the two inner points, and cut the bracket at the other."""
        has_two_values = self.best.violation < jnp.inf
        probe_wins = better(self._score(probes, span), self._score(self.best, span))
        best = select(probe_wins, probes, self.best)
        winner = _pick(best.x, self.is_j)
        loser = _pick(select(probe_wins, self.best.x, probes.x), self.is_j)
        return self._replace(
            best=best,
            low=jnp.where(has_two_values & (loser < winner), loser, self.low),
            high=jnp.where(has_two_values & (loser > winner), loser, self.high),
            probes_left=jnp.maximum(self.probes_left - 1, 0),
        )

    def _score(self, points: Members, span: Array) -> Points:
        """Return the points with s(f) as their value. A failed one loses by its violation."""
        is_known = (points.objectives < jnp.inf) & (self.reference < jnp.inf)
        d = jnp.where(is_known, points.objectives, 0) - jnp.where(is_known, self.reference, 0)
        d /= span[None]
        return Points(points.x, d.max(axis=1) + RHO * d.sum(axis=1), points.violation)


def _pick(x: Array, is_j: Array) -> Array:
    """Return the marked coordinate of each row."""
    return jnp.where(is_j, x, 0).sum(axis=1)
