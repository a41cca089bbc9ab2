"""The onlooker bee phase (Karaboga 2005)."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jax_meabc import draws
from jax_meabc.backend import cumsum, materialize
from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import best_in_groups
from jax_meabc.evaluation.task import Task
from jax_meabc.phases.fitness import ValueFitness
from jax_meabc.phases.moves import GuidedMove, Move
from jax_meabc.pytree import node


class Fitness(Protocol):
    """A rule for the weights by which onlookers choose their sources."""

    def __call__(self, colony: Colony) -> Array:
        """Return each source's weight: finite, not negative, and with a positive sum."""
        ...


def select_by_roulette(fitness: Array, uniforms: Array) -> Array:
    """Return an index for each sample of U[0, 1): i with probability fit_i / Σ fit (Eq. 4)."""
    cumulative = cumsum(fitness)
    thresholds = materialize(uniforms * cumulative[-1])
    return (cumulative[None, :-1] <= thresholds[:, None]).sum(axis=1, dtype=jnp.int32)


@node
class Onlooker:
    """As many bees as sources each pick a source by its fitness and try one move from it.

    Where several pick one source, the best candidate competes, and each counts as a trial.

    Attributes:
        move: The rule that turns a source into a candidate.
        fitness: The rule for the weights of the draw.
    """

    move: Move = GuidedMove()
    fitness: Fitness = ValueFitness()

    def cost(self, sources: int) -> int:
        return sources

    def __call__(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        words = draws.words(key, 1 + self.move.words(task.box.dim), colony.size)
        origin = select_by_roulette(self.fitness(colony), draws.unit(words[0], task.box.dtype))
        colony, candidates = colony.evaluate(task, self.move(colony, origin, words[1:]))
        winners, attempts = best_in_groups(candidates, origin, colony.size, colony.slack)
        return colony.accept(candidates[winners], attempts)
