"""The memetic phase: golden-section search for the best source's step size.

The search is Kiefer's (1953), as Algorithms 3 and 4 of the paper apply it. Both inner points are
evaluated in every iteration, because the partner and the mask are drawn anew.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jax_meabc import checks, draws
from jax_meabc.backend import materialize_together, unroll_body
from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import Points, take
from jax_meabc.evaluation.task import Task
from jax_meabc.pytree import node, select, static

PSI = 0.618  # ψ = (√5 − 1) / 2, to the three digits that the paper uses


def probe_steps(bracket: Array) -> Array:
    """Return the inner points of a bracket [a, b]: F₁ = b − (b − a)ψ and F₂ = a + (b − a)ψ."""
    return bracket[::-1] + (bracket - bracket[::-1]) * PSI


def narrow(bracket: Array, first_wins: Array) -> Array:
    """Return [a, F₂] if the first inner point is the better one, and otherwise [F₁, b]."""
    moving_end = jnp.arange(2, dtype=jnp.int32) == first_wins.astype(jnp.int32)
    return jnp.where(moving_end, probe_steps(bracket), bracket)


class Probes(NamedTuple):
    """The random draws of one phase, with the iteration and the probe on the leading axes.

    Attributes:
        partner: The index k of the partner source.
        moves: A mask of the coordinates that change.
    """

    partner: Array
    moves: Array


class SectionState(NamedTuple):
    """The state of a golden-section search between two iterations.

    Attributes:
        colony: The colony, which counts the evaluations. Its sources do not change meanwhile.
        centre: The best source, as improved so far.
        bracket: The interval [a, b] of step sizes.
        iteration: The number of iterations done.
    """

    colony: Colony
    centre: Points
    bracket: Array
    iteration: Array


@node
class GoldenSection:
    """Narrow a bracket of step sizes F for best + F(best − partner) (Algorithms 3 and 4).

    Attributes:
        perturbation_rate: The chance that a probe leaves a coordinate alone (p_r).
        epsilon: The search ends when the bracket is no wider than this.
        bracket: The first interval of step sizes.
        shared_probes: Give the two probes of an iteration one partner and one mask.
    """

    perturbation_rate: ArrayLike = 0.4
    epsilon: float = static(default=0.01)
    bracket: tuple[float, float] = static(default=(-1.2, 1.2))
    shared_probes: bool = static(default=False)

    def __post_init__(self) -> None:
        ends = tuple(checks.real("bracket", checks.known("bracket", end)) for end in self.bracket)
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise ValueError(f"bracket must be (a, b) with a < b, not {self.bracket}")
        epsilon = checks.real("epsilon", checks.known("epsilon", self.epsilon))
        if not 0 < epsilon < ends[1] - ends[0]:
            raise ValueError(f"epsilon must lie between 0 and the bracket's width, not {epsilon}")
        rate = checks.real("perturbation_rate", self.perturbation_rate, 0, 1)
        checks.settle(self, perturbation_rate=rate, epsilon=epsilon, bracket=ends)

    @property
    def iterations(self) -> int:
        """Return how often `while b − a > ε` runs, given that each pass shrinks b − a by ψ."""
        width = self.bracket[1] - self.bracket[0]
        return math.ceil((math.log(self.epsilon) - math.log(width)) / math.log(PSI))

    def cost(self, sources: int) -> int:
        return 2 * self.iterations

    def draw(self, key: draws.Key, colony: Colony) -> Probes:
        """Draw the partners and the masks of all iterations at once."""
        dim = colony.sources.x.shape[1]
        dtype = colony.sources.x.dtype
        shape = (self.iterations, 1 if self.shared_probes else 2)
        count = math.prod(shape)
        words = draws.words(key, count * (1 + draws.mask_words(dim)))
        partner_words = words[:count].reshape(shape)
        _, dither = draws.two_units(partner_words, dtype)  # the partner hardly uses the low bits
        stays = draws.mask(words[count:].reshape(*shape, -1), dither, self.perturbation_rate, dim)
        return Probes(draws.partner(partner_words, colony.best_index, colony.size), ~stays)

    def start(self, colony: Colony) -> SectionState:
        """Return the state before the first iteration."""
        bracket = jnp.asarray(self.bracket, colony.sources.x.dtype)
        return SectionState(colony, colony.sources[colony.best_index], bracket, jnp.int32(0))

    def iterate(self, search: SectionState, probes: Probes, task: Task) -> SectionState:
        """Evaluate both inner points, keep the better if it improves, and narrow the bracket."""
        colony, centre, bracket, iteration = search
        partner = take(probes.partner, iteration)
        moves = take(probes.moves, iteration)
        best = centre.x[None]
        step = probe_steps(bracket)[:, None] * (best - take(colony.sources.x, partner))
        x = task.box.project(jnp.where(moves, best + step, best))
        x, centre, bracket = materialize_together((x, centre, bracket))
        colony, pair = colony.evaluate_confined(task, x)
        first_wins = colony.prefers(pair[0], pair[1])
        winner = pair[(~first_wins).astype(jnp.int32)]
        centre = select(colony.prefers(winner, centre), winner, centre)
        return SectionState(colony, centre, narrow(bracket, first_wins), iteration + 1)

    def __call__(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        probes = self.draw(key, colony)
        body = unroll_body(lambda s: self.iterate(s, probes, task), self.iterations, task.is_small)
        search = lax.while_loop(lambda s: s.iteration < self.iterations, body, self.start(colony))
        return search.colony.offer(colony.best_index, search.centre)
