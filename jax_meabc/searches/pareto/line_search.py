"""The memetic part: line searches, each along one coordinate of a source.

A bee that begins one makes a probe in each block until it ends. It minimises the achievement
function of Wierzbicki (1980), with the source's own objectives f⁰ as the reference point:

    s(f) = max_k d_k + ρ Σ_k d_k,  d = (f − f⁰) / (half the range of the front)

So it moves the source straight towards the front. It takes golden sections (Kiefer 1953) until
probes have given s at both ends of the bracket. Then it takes the vertex of the parabola through
these and the best point (successive parabolic interpolation).

The bracket is long, and begins at the source, whose own s is left out. So the search can find the
floor of another basin, which a single random step would seldom hit. Meanwhile the colony moves on,
so the last probe tries the coordinate found in a new source.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_meabc.evaluation.points import Points, better
from jax_meabc.phases.golden_section import PSI
from jax_meabc.pytree import select
from jax_meabc.searches.pareto.moves import Inputs, log_uniform_step
from jax_meabc.searches.pareto.selection import FAR, Members

# These were tuned.
NUM_PROBES = 8
BRACKET_LENGTHS = (0.05, 0.5)  # in widths of the box
RHO = 0.25


class LineSearches(NamedTuple):
    """A search for each bee, of which those with no `probes_left` are idle."""

    reference: Array  # f⁰
    half_range: Array  # of the front when the search began, so that s stays one function
    is_j: Array  # a mask of the coordinate
    best: Points  # with s as the value; it is unknown before the first probe
    low: Array  # the bracket
    high: Array
    s_low: Array  # s at its ends; infinite until a feasible probe lies there
    s_high: Array
    probes_left: Array

    @classmethod
    def idle(cls, like: Members) -> "LineSearches":
        """Return an idle search for each of these points."""
        zeros = jnp.zeros_like(like.violation)
        return cls(
            reference=like.objectives,
            half_range=jnp.ones_like(like.objectives),
            is_j=jnp.zeros(like.x.shape, bool),
            best=Points(like.x, zeros, zeros),
            low=zeros,
            high=zeros,
            s_low=zeros,
            s_high=zeros,
            probes_left=jnp.zeros(len(zeros), jnp.int32),
        )

    @classmethod
    def begin(cls, bee: Inputs, objectives: Array, half_range: Array) -> "LineSearches":
        """Begin at sources with these objectives, each with a bracket to one side of it."""
        near = _pick(bee.x, bee.is_j)
        ends = bee.x + log_uniform_step(bee, BRACKET_LENGTHS)
        far = _pick(jnp.clip(ends, bee.box.lower[None], bee.box.upper[None]), bee.is_j)
        low = jnp.minimum(near, far)
        high = jnp.maximum(near, far)
        inner = low + PSI * (high - low)  # not evaluated: it only places the first golden step
        unknown = jnp.full_like(inner, jnp.inf)
        return cls(
            reference=objectives,
            half_range=jnp.broadcast_to(half_range, objectives.shape),
            is_j=bee.is_j,
            best=Points(jnp.where(bee.is_j, inner[:, None], bee.x), unknown, unknown),
            low=low,
            high=high,
            s_low=unknown,
            s_high=unknown,
            probes_left=jnp.full(len(inner), NUM_PROBES, jnp.int32),
        )

    def probe(self, new_sources: Array) -> Array:
        """Return each search's next point."""
        x = self.best.x
        stepped = jnp.where(self.is_j, x + self._step()[:, None], x)
        return select(self.probes_left == 1, jnp.where(self.is_j, x, new_sources), stepped)

    def update(self, probes: Members) -> "LineSearches":
        """Keep the better of the best point and the probe, and cut the bracket at the other."""
        has_two_values = self.probes_left < NUM_PROBES
        scored = self._score(probes)
        probe_wins = better(scored, self.best) | ~has_two_values
        winner = select(probe_wins, scored, self.best)
        loser = select(probe_wins, self.best, scored)
        cut = _pick(loser.x, self.is_j)
        s_cut = jnp.where(loser.violation == 0, loser.value, jnp.inf)
        cuts_low = has_two_values & (cut < _pick(winner.x, self.is_j))
        cuts_high = has_two_values & (cut > _pick(winner.x, self.is_j))
        # A probe that repeats the best point, as on a grid, shows that the search has converged.
        has_converged = has_two_values & ~cuts_low & ~cuts_high
        probes_left = jnp.maximum(self.probes_left - 1, 0)
        return self._replace(
            best=winner,
            low=jnp.where(cuts_low, cut, self.low),
            high=jnp.where(cuts_high, cut, self.high),
            s_low=jnp.where(cuts_low, s_cut, self.s_low),
            s_high=jnp.where(cuts_high, s_cut, self.s_high),
            probes_left=jnp.where(has_converged, jnp.minimum(probes_left, 1), probes_left),
        )

    def _step(self) -> Array:
        """Return the step from the best point to the parabola's vertex, or else a golden one.

        With the bracket reaching a below that point and b above it, the step to the vertex is

            (b² Δ_low − a² Δ_high) / (2 (b Δ_low + a Δ_high)),  Δ = s at that end − s at the point
        """
        best = _pick(self.best.x, self.is_j)
        below = best - self.low
        above = self.high - best
        golden = (1 - PSI) * jnp.where(below > above, -below, above)
        is_known = (self.s_low < jnp.inf) & (self.s_high < jnp.inf)
        s_low, s_best, s_high = (
            jnp.where(is_known, s, 0) for s in (self.s_low, self.best.value, self.s_high)
        )
        # The vertex is a weighted mean of the midpoints of the two parts of the bracket.
        weight_above = above * (s_low - s_best)
        weight_below = below * (s_high - s_best)
        total = weight_above + weight_below
        has_vertex = (total > 0) & (total < jnp.inf)
        share_above = jnp.where(has_vertex, weight_above, 0) / jnp.where(has_vertex, total, 1)
        vertex = (share_above * above - (1 - share_above) * below) / 2
        return jnp.where(has_vertex, vertex, golden)

    def _score(self, points: Members) -> Points:
        """Return the points with s(f) as their value, which is infinite for a failed one."""
        is_known = (points.objectives < jnp.inf) & (self.reference < jnp.inf)
        d = jnp.where(is_known, points.objectives, 0) - jnp.where(is_known, self.reference, 0)
        d = jnp.clip(d / self.half_range, -FAR, FAR)
        s = d.max(axis=1) + RHO * d.sum(axis=1)
        return Points(points.x, jnp.where(points.violation < jnp.inf, s, jnp.inf), points.violation)


def _pick(x: Array, is_j: Array) -> Array:
    """Return the marked coordinate of each row."""
    return jnp.where(is_j, x, 0).sum(axis=1)
