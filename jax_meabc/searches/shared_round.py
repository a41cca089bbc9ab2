"""A wide round that two searches share, so that neither waits for the other's turn.

Where a round is wide, a run's time is its number of rounds. An evolution strategy needs fewer of
them the larger its population, but a descent or a colony of bees has no use for so many points. So
the first kind takes most rows of every round, and the second kind takes the rest.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jax_meabc.colony import Colony
from jax_meabc.evaluation.derivatives import differentiate_if
from jax_meabc.evaluation.points import argbest
from jax_meabc.evaluation.task import Task
from jax_meabc.model.kinds import MAY_BE_CONTINUOUS
from jax_meabc.phases.phase import Phase, prepare_all
from jax_meabc.pytree import replace
from jax_meabc.searches.blocks import MIN_BLOCK_SIZE, least_width, round_width
from jax_meabc.searches.random_bits import RandomBits
from jax_meabc.searches.roles import wants_derivatives
from jax_meabc.searches.search import EvaluatedBatch, RoundPhase

# Chosen: in the widest rounds, the narrow search gets this fraction of the rows.
MIN_NARROW_FRACTION = 1 / 8


def narrow_width(task: Task, takes_gradients: bool) -> int | None:
    """Return the rows of the narrow search, or None if the round is too narrow to share.

    A descent with JAX's gradients needs no more than a block. One by finite differences needs a
    whole iteration's rows, and at most half of the round.
    """
    width = round_width(task)
    fraction = int(MIN_NARROW_FRACTION * width)
    if takes_gradients and task._has_jax_objective and fraction >= MIN_BLOCK_SIZE:
        return fraction
    needed = least_width(task.box.kinds.count(*MAY_BE_CONTINUOUS))
    return max(needed, fraction) if 2 * needed <= width else None


class Part(NamedTuple):
    """A search, its rows of each block, and the task as it sees it, with rounds of those rows."""

    search: RoundPhase
    rows: slice
    task: Task

    def prepare(self, colony: Colony) -> Colony:
        """Set up the search's state."""
        return prepare_all([cast(Phase, self.search)], colony, self.task)

    def propose(self, colony: Colony, bits: RandomBits) -> tuple[Colony, Array]:
        """Return the colony, and the points of its rows."""
        own_bits = RandomBits(bits.words[:, self.rows], bits.packed[self.rows])
        return self.search.propose(colony, own_bits, self.task)

    def absorb(self, colony: Colony, batch: EvaluatedBatch) -> tuple[Colony, Array]:
        """Give the search its rows, and JAX's derivatives at the first if it wants them."""
        points, outputs = jax.tree.map(lambda rows: rows[self.rows], (batch.points, batch.outputs))
        best = points[argbest(points, colony.slack)]
        has_best = ~colony.prefers(batch.best, best)  # what is known of the block's best then holds
        agreement = batch.agreement
        if agreement is not None:
            agreement = agreement._replace(matches_best=agreement.matches_best & has_best)
        wanted = wants_derivatives(self.search, colony, self.task)
        exact = differentiate_if(wanted, self.task, points.x[0])
        own = EvaluatedBatch(points, best, outputs, batch.improved & has_best, agreement, exact)
        return self.search.absorb(colony, own, self.task)


class SharedRound(NamedTuple):
    """A round whose first rows are one search's, and whose others are a second's."""

    narrow: Part
    wide: Part

    @classmethod
    def of(cls, narrow: RoundPhase, wide: RoundPhase, split: int, task: Task) -> "SharedRound":
        """Divide the task's round before row `split`."""
        width = round_width(task)
        task = replace(task, _shares_rounds=True)
        return cls(
            narrow=Part(narrow, slice(0, split), replace(task, width=split)),
            wide=Part(wide, slice(split, width), replace(task, width=width - split)),
        )

    def prepare(self, colony: Colony) -> Colony:
        """Set up the states of both."""
        return self.wide.prepare(self.narrow.prepare(colony))

    def propose(self, colony: Colony, bits: RandomBits) -> tuple[Colony, Array]:
        """Return the colony, and the points of both."""
        colony, narrow_points = self.narrow.propose(colony, bits)
        colony, wide_points = self.wide.propose(colony, bits)
        return colony, jnp.concatenate([narrow_points, wide_points])

    def absorb(self, colony: Colony, batch: EvaluatedBatch) -> tuple[Colony, Array]:
        """Return the colony, and the lower `agreement.final_value` of the two."""
        colony, narrow_value = self.narrow.absorb(colony, batch)
        colony, wide_value = self.wide.absorb(colony, batch)
        return colony, jnp.minimum(narrow_value, wide_value)
