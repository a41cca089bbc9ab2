"""The bee colony of MeABC (Bansal et al. 2013) as a search, with grafts and restarts.

All kinds of bee share each block, in this order:

    two golden-section probes | grafts | onlookers | employed bees

So the golden section makes one iteration in a block, and the employed bees take several blocks to
visit every source. There are no scouts: once the best source stagnates, all are drawn anew.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc import draws
from jax_meabc.backend import materialize
from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import best_in_groups, take
from jax_meabc.evaluation.task import Task
from jax_meabc.model.kinds import MAY_BE_CONTINUOUS
from jax_meabc.phases.golden_section import GoldenSection, narrow, probe_steps
from jax_meabc.phases.moves import GuidedMove
from jax_meabc.pytree import node, replace, select
from jax_meabc.searches.context import Context
from jax_meabc.searches.graft import segment_masks
from jax_meabc.searches.random_bits import RandomBits, uniform_points_if
from jax_meabc.searches.search import EvaluatedBatch, Search, SearchInfo
from jax_meabc.searches.shares import boost_for
from jax_meabc.searches.stagnation import GAP_FRACTION, StagnationMonitor, without_x
from jax_meabc.searches.traits import ReleasedSearch

NUM_PROBES = 2  # the inner points of the golden section's bracket
EVALS_PER_SOURCE = 3  # in a cycle of MeABC: an employed bee, an onlooker, and about one probe

# These were tuned.
POINTS_PER_GRAFT = 7
BREAK_EVEN_DIM = 36
MAX_WEIGHT = 64


def cycles_per_review(dim: int) -> int:
    """Return the colony's `StagnationMonitor` window, in cycles. Its numbers were tuned."""
    return 10 + 3 * dim


class BeesMemory(NamedTuple):
    """What the search keeps beside the colony's sources and trials."""

    monitor: StagnationMonitor
    bracket: Array  # the golden section's interval of step sizes
    cursor: Array  # the source of the next employed bee
    num_unplaced: Array  # the sources that a restart has yet to draw anew
    origins: Array  # for each point of the last block, the source that it competes with


class BeesState(NamedTuple):
    """The bees alone work on the colony. They change only its `sources` and `trials`."""

    colony: Colony
    memory: BeesMemory


class Roles(NamedTuple):
    """For each row of a block, which kind of point it holds."""

    is_probe: np.ndarray
    is_graft: np.ndarray
    is_onlooker: np.ndarray
    is_employed: np.ndarray

    @classmethod
    def for_block(cls, size: int) -> "Roles":
        """Divide `size` rows. Onlookers and employed bees each get half of what is left."""
        first_onlooker = NUM_PROBES + max(size // POINTS_PER_GRAFT, 1)
        first_employed = (first_onlooker + size) // 2
        role = np.digitize(np.arange(size), [NUM_PROBES, first_onlooker, first_employed])
        return cls(role == 0, role == 1, role == 2, role == 3)


@node
class Bees(Search[BeesState], ReleasedSearch):
    """MeABC's moves and golden section, and grafts onto the best point, with restarts.

    An onlooker picks its source by a binary tournament, which ignores the scale of the values.

    Attributes:
        move: The move of employed bees and onlookers.
        golden: The settings of the golden section, of which `shared_probes` has no effect here.
    """

    move: GuidedMove = GuidedMove()
    golden: GoldenSection = GoldenSection()
    state_name = "Bees"

    def weight(self, task: Task) -> float:
        """Take more with many variables, where moves of one at a time do best."""
        num_continuous = task.box.kinds.count(*MAY_BE_CONTINUOUS)
        if num_continuous == 0:  # `DiscreteBees` takes their place
            return 0
        if task.problem.noisy:  # which hides the gain of a move in one of many variables
            return 1
        return min(max(num_continuous / BREAK_EVEN_DIM, 1) ** 2, MAX_WEIGHT)

    def boost(self, state: BeesState, context: Context) -> Array | int:
        """Follow the fraction of the variables that are continuous."""
        return boost_for(context.box, context.box.continuous)

    def init(self, context: Context) -> BeesState:
        """Begin with the colony's own sources."""
        memory = BeesMemory(
            monitor=StagnationMonitor.init(context),
            bracket=jnp.asarray(self.golden.bracket, context.box.dtype),
            cursor=jnp.int32(0),
            num_unplaced=jnp.int32(0),
            origins=jnp.zeros(context.block_size, jnp.int32),
        )
        return BeesState(context._colony, memory)

    def ask(self, state: BeesState, bits: RandomBits, context: Context) -> tuple[BeesState, Array]:
        """Return a candidate for each row's source, or uniform points during a restart."""
        colony = self._write_state(state.colony, state)
        origins = self.origins(colony, bits, context.task)
        x = uniform_points_if(
            state.memory.num_unplaced > 0,
            lambda: self.forage(colony, origins, bits, context.task),
            bits,
            context.box,
        )
        return BeesState(state.colony, state.memory._replace(origins=origins)), x

    def tell(
        self, state: BeesState, batch: EvaluatedBatch, context: Context
    ) -> tuple[BeesState, SearchInfo]:
        """Select greedily at each source, narrow the bracket, and restart if stagnant."""
        memory = state.memory
        size = context.block_size
        roles = Roles.for_block(size)
        is_restarting = memory.num_unplaced > 0
        colony = _select_greedily(state, batch, roles)

        bracket = narrow(memory.bracket, context.prefers(batch.points[0], batch.points[1]))
        is_closed = bracket[1] - bracket[0] <= self.golden.epsilon
        bracket = jnp.where(is_closed, jnp.asarray(self.golden.bracket, bracket.dtype), bracket)

        evals_per_review = cycles_per_review(context.box.dim) * EVALS_PER_SOURCE * colony.size
        best_source = without_x(colony.sources)[colony.best_index]
        window = evals_per_review // size + 1
        monitor = memory.monitor.update(context, best_source, window, GAP_FRACTION)
        # Only a refused graft can beat the best source. It copies most of the run's best point, so
        # it is no independent evidence for that point.
        is_independent = ~(batch.best.value < best_source.value)
        has_ended = monitor.idle > 0
        has_ended |= batch.confirms(monitor.best.value, context) & is_independent

        num_visited = jnp.where(is_restarting, np.int32(size), int(roles.is_employed.sum()))
        num_unplaced = jnp.maximum(memory.num_unplaced - size, 0)
        memory = BeesMemory(
            monitor=select(has_ended | is_restarting, StagnationMonitor.init(context), monitor),
            bracket=bracket,
            cursor=(memory.cursor + num_visited) % colony.size,
            num_unplaced=jnp.where(has_ended, colony.size, num_unplaced),
            origins=memory.origins,
        )
        return BeesState(colony, memory), SearchInfo(monitor.best, has_ended, is_independent)

    # A subclass may override the next two methods. The name `dice` is released, and so stays.

    def origins(self, colony: Colony, dice: RandomBits, task: Task) -> Array:
        """Return each row's source: the best one, a tournament's winner, or the next in order."""
        memory = colony.memory[self.state_name]
        size = len(memory.origins)
        roles = Roles.for_block(size)
        first, spare_words = draws.index(dice.words[2], colony.size)
        second, _ = draws.index(spare_words, colony.size)
        sources = without_x(colony.sources)
        winners = jnp.where(colony.prefers(sources[first], sources[second]), first, second)
        # The employed bees are the last rows, so the order runs backwards from there.
        in_order = (memory.cursor + np.arange(size, dtype=np.int32)[::-1]) % colony.size
        origins = jnp.where(roles.is_onlooker, winners, in_order)
        origins = jnp.where(roles.is_probe | roles.is_graft, colony.best_index, origins)
        return materialize(jnp.where(memory.num_unplaced > 0, in_order, origins))

    def forage(self, colony: Colony, origins: Array, dice: RandomBits, task: Task) -> Array:
        """Return the probes, the grafts, and the moves of Eq. 9 of Bansal et al.

        A probe is x_best + F (x_best − x_k), for an inner point F of the bracket and a partner k.
        """
        memory = colony.memory[self.state_name]
        box = task.box
        first_bee = NUM_PROBES + int(Roles.for_block(len(origins)).is_graft.sum())
        partners = draws.partner(dice.words[4, :first_bee], colony.best_index, colony.size)
        x_best, x_partners = materialize(
            (take(colony.sources.x, colony.best_index)[None], take(colony.sources.x, partners))
        )

        steps = probe_steps(memory.bracket)[:, None] * (x_best - x_partners[:NUM_PROBES])
        stays = dice.first(NUM_PROBES).uniform(box) < self.golden.perturbation_rate
        probes = jnp.where(stays, x_best, x_best + steps)

        graft_words = dice.words[:, NUM_PROBES:first_bee]
        starts, _ = draws.index(graft_words[0], box.dim)
        masks = segment_masks(starts, graft_words[1], box.dim)
        grafts = jnp.where(masks, x_partners[NUM_PROBES:], colony.best.x[None])

        moves = self.move(colony, origins[first_bee:], dice.words[:, first_bee:])
        return jnp.concatenate(materialize([probes, grafts, moves]))

    def _read_state(self, colony: Colony) -> BeesState:
        return BeesState(colony, colony.memory[self.state_name])

    def _write_state(self, colony: Colony, state: BeesState) -> Colony:
        colony = replace(colony, sources=state.colony.sources, trials=state.colony.trials)
        return colony.remember(**{self.state_name: state.memory})


def _select_greedily(state: BeesState, batch: EvaluatedBatch, roles: Roles) -> Colony:
    """Let each source take the best of its candidates, if that is better or the colony restarts."""
    colony, memory = state
    points = batch.points
    is_restarting = memory.num_unplaced > 0
    # A graft must be the run's new best to join, or it would pull each restart back to the old one.
    is_new_best = batch.improved & ~colony.prefers(batch.best, points)
    competes = ~roles.is_graft | is_restarting | is_new_best

    origins = jnp.where(competes, memory.origins, colony.size)
    best_rows, attempts = best_in_groups(points, origins, colony.size, colony.slack)
    winners = points[best_rows]
    is_replaced = (attempts > 0) & (is_restarting | colony.prefers(winners, colony.sources))
    is_replaced = materialize(is_replaced)
    return replace(
        colony,
        sources=select(is_replaced, winners, colony.sources),
        trials=jnp.where(is_replaced, 0, colony.trials + attempts),
    )
