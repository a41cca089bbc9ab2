"""Success-history adaptive differential evolution (SHADE; Tanabe and Fukunaga 2013).

Each member xᵢ breeds a trial by current-to-pbest/1 mutation and binomial crossover at rate CRᵢ:

    vᵢ = xᵢ + Fᵢ (x_pbest − xᵢ) + Fᵢ (x_r1 − x_r2)

x_pbest is one of the best members, x_r1 is a member, and x_r2 is a member or an archived parent.
Fᵢ and CRᵢ are drawn around an entry of the memories M_F and M_CR, which record what succeeded.

It departs from the paper so that each block is the same small amount of work:

- The members are a queue. One block of them breeds, is selected, and goes to the back.
- The memories move on by one slot for each block, even if no trial succeeded. A success weighs
  |Δf|, even if it won by a smaller violation.
- The archive holds the last parent that each member replaced, and p is fixed.
- F and CR are drawn from cheap approximations of the Cauchy and normal distributions.
- The population restarts when it stagnates.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jax_meabc import draws
from jax_meabc.backend import materialize
from jax_meabc.evaluation.points import Points, in_order, ranks, take
from jax_meabc.evaluation.task import Task
from jax_meabc.model.box import Box
from jax_meabc.model.kinds import MAY_BE_CONTINUOUS, MAY_BE_ON_GRID, UNORDERED, Kind
from jax_meabc.pytree import node, replace, select
from jax_meabc.searches.context import Context
from jax_meabc.searches.random_bits import RandomBits, uniform_points_if
from jax_meabc.searches.released import ReleasedSuccessHistory
from jax_meabc.searches.search import EvaluatedBatch, Search, SearchInfo
from jax_meabc.searches.shares import boost_for
from jax_meabc.searches.stagnation import StagnationMonitor

Rows = TypeVar("Rows", Array, Points)

# These come from the paper.
PBEST_FRACTION = 0.2  # p, at the top of the paper's range
INITIAL_F = 0.5

# These were tuned.
MIN_POPULATION = 24
MEMORY_SIZE = 5  # H
INITIAL_CR = 0.95  # the paper has 0.5; the bees already cover separable problems
GAP_FRACTION = 0.04  # of `StagnationMonitor`
MAX_IDLE_REVIEWS = 3
DISCRETE_FACTOR = 6  # of `boost_for`

EVALS_AS_PHASE = 3 * MIN_POPULATION  # whole generations, and about one cycle
MAX_GAIN = 1e30  # a larger gain, as from a failed parent, could overflow the weighted sums


class ShadeState(NamedTuple):
    """The population and its success history."""

    members: Points  # a queue of whole blocks, whose first breeds next
    archive: Array  # the parent that each member last replaced
    memory_f: Array  # M_F
    memory_cr: Array  # M_CR
    slot: Array  # the entry of the memories to write next; −k while k blocks are yet to be drawn
    monitor: StagnationMonitor
    parameters: Array  # F and CR of each point of the last block, as two rows


@node
class SuccessHistory(Search[ShadeState], ReleasedSuccessHistory):
    """SHADE (Tanabe and Fukunaga 2013), with a population of its own that restarts."""

    state_name = "SuccessHistory"

    def cost(self, sources: int) -> int:
        """Return the most evaluations that it makes as one phase of a cycle."""
        return EVALS_AS_PHASE

    def weight(self, task: Task) -> float:
        """Take part only if some variable has an order."""
        return int(task.box.kinds.has(*MAY_BE_CONTINUOUS, *MAY_BE_ON_GRID))

    def boost(self, state: ShadeState, context: Context) -> Array | int:
        """Take more on a grid, whose plateaus do not hinder it."""
        return boost_for(context.box, context.box.ordered, DISCRETE_FACTOR)

    def init(self, context: Context) -> ShadeState:
        """Return an empty population, which the first blocks fill."""
        dtype = context.box.dtype
        num_members = _num_blocks(context) * context.block_size
        monitor = StagnationMonitor.init(context)
        unevaluated = jax.tree.map(lambda worst: jnp.full(num_members, worst), monitor.best)
        x = jnp.zeros((num_members, context.box.dim), dtype)
        return ShadeState(
            members=replace(unevaluated, x=x),
            archive=x,
            memory_f=jnp.ones(MEMORY_SIZE, dtype),
            memory_cr=jnp.ones(MEMORY_SIZE, dtype),
            slot=jnp.int32(-_num_blocks(context)),
            monitor=monitor,
            parameters=jnp.zeros((2, context.block_size), dtype),
        )

    def ask(
        self, state: ShadeState, bits: RandomBits, context: Context
    ) -> tuple[ShadeState, Array]:
        """Return a trial for each member at the front, or uniform points during a restart."""
        choices = draw_choices(state, bits, context)
        trials = uniform_points_if(
            state.slot < 0, lambda: breed(state, choices, bits, context.box), bits, context.box
        )
        return state._replace(parameters=jnp.stack([choices.f, choices.cr])), trials

    def tell(
        self, state: ShadeState, batch: EvaluatedBatch, context: Context
    ) -> tuple[ShadeState, SearchInfo]:
        """Keep the better of each parent and its trial, and record the F and CR that succeeded."""
        size = context.block_size
        parents = state.members[:size]
        trials = batch.points
        is_filling = state.slot < 0
        trial_wins = materialize(context.prefers(trials, parents) & ~is_filling)
        parent_wins = materialize(context.prefers(parents, trials) & ~is_filling)
        archived = select(trial_wins, parents.x, state.archive[:size])
        archived = jnp.where(is_filling, trials.x, archived)
        # The archive reads the parents before they are overwritten, so XLA need not copy them.
        archived, parents = materialize((archived, parents))
        survivors = select(parent_wins, parents, trials)  # a tie moves on, to cross plateaus

        gains = abs(parents.value - trials.value)
        gains = jnp.where(trial_wins & (gains < MAX_GAIN), gains, 0)
        memory_f, memory_cr = update_memories(state, gains)

        generations_per_review = 10 + 2 * context.box.dim  # tuned
        window = generations_per_review * _num_blocks(context)
        monitor = state.monitor.update(context, batch.best, window, GAP_FRACTION)
        has_ended = monitor.should_restart(context, survivors.value, GAP_FRACTION, MAX_IDLE_REVIEWS)
        has_ended |= batch.confirms(monitor.best.value, context)
        if context.box.kinds.has_discrete:  # on a grid they can meet exactly, and then cannot move
            has_met = jnp.all(state.members.x == state.members.x[:1])
            has_ended |= has_met & ~is_filling & ~context.box.continuous.all()

        next_slot = jnp.where(state.slot + 1 == MEMORY_SIZE, 0, state.slot + 1)
        state = ShadeState(
            members=_rotate_queue(state.members, survivors),
            archive=_rotate_queue(state.archive, archived),
            memory_f=jnp.where(is_filling, INITIAL_F, memory_f),
            memory_cr=jnp.where(is_filling, INITIAL_CR, memory_cr),
            slot=jnp.where(has_ended, -_num_blocks(context), next_slot),
            monitor=select(has_ended, StagnationMonitor.init(context), monitor),
            parameters=state.parameters,
        )
        return state, SearchInfo(monitor.best, has_ended)


class Choices(NamedTuple):
    """What is drawn for each trial of a block."""

    f: Array
    cr: Array
    pbest: Array
    r1: Array
    r2: Array  # an index into the members followed by the archive
    j_rand: Array  # the coordinate that always comes from the mutant
    cr_threshold: Array  # CR in 256ths, to compare with a random byte


def draw_choices(state: ShadeState, bits: RandomBits, context: Context) -> Choices:
    """Draw the parameters and the partners of each trial."""
    words = bits.words
    num_members = len(state.members.x)
    num_best = round(PBEST_FRACTION * num_members)
    entry, spare_words = draws.index(words[0], MEMORY_SIZE)
    pbest_rank, spare_words = draws.index(spare_words, num_best)

    # For u and v uniform on (−1, 1), u / (7 − 7u²) is near Cauchy(0, 0.1), and 0.1 v (1 + 1.2 v²)
    # is near N(0, 0.1²). F is reflected at 0, where the paper draws again.
    u, v = (2 * unit - 1 for unit in draws.two_units(words[1], context.box.dtype))
    f = jnp.minimum(abs(take(state.memory_f, entry) + u / (7 - 7 * u * u)), 1)
    cr = jnp.clip(take(state.memory_cr, entry) + 0.1 * v * (1 + 1.2 * v * v), 0, 1)

    best_members = in_order(materialize(ranks(state.members, context.slack)), num_best)
    parents = jnp.arange(context.block_size, dtype=jnp.int32)
    r1, r2 = draws.partners(words[2:4], parents, num_members)
    from_archive = (spare_words >> 31).astype(jnp.int32)
    j_rand, _ = draws.index(words[4], context.box.dim)
    choices = Choices(
        f=f,
        cr=cr,
        pbest=take(best_members, pbest_rank),
        r1=r1,
        r2=r2 + num_members * from_archive,
        j_rand=j_rand,
        cr_threshold=(256 * cr).astype(jnp.int32),
    )
    return materialize(choices)


def breed(state: ShadeState, choices: Choices, bits: RandomBits, box: Box) -> Array:
    """Return the trials of the members at the front, by current-to-pbest/1/bin."""
    members = state.members.x
    x = members[: len(choices.f)]
    pool = jnp.concatenate([members, state.archive])
    x_pbest = take(members, choices.pbest)
    x_r1 = take(members, choices.r1)
    x_r2 = take(pool, choices.r2)
    v = x + choices.f[:, None] * (x_pbest - x + x_r1 - x_r2)

    # A coordinate beyond a bound goes halfway from the parent to that bound.
    lower = box.lower[None]
    upper = box.upper[None]
    v = jnp.where(v < lower, (x + lower) / 2, jnp.where(v > upper, (x + upper) / 2, v))

    if box.kinds.has(*UNORDERED):  # a difference of labels means nothing, so they are inherited
        inherited = jnp.where((choices.j_rand % 2 == 0)[:, None], x_pbest, x_r1)
        v = jnp.where(box.kinds.mask(*UNORDERED)[None], inherited, v)

    crosses = materialize(bits.octets(box)) < choices.cr_threshold[:, None]
    crosses |= jnp.arange(box.dim, dtype=jnp.int32)[None] == choices.j_rand[:, None]
    if box.kinds.has(Kind.PERMUTATION):  # and a permutation is inherited whole
        crosses |= box.kinds.mask(Kind.PERMUTATION)[None]
    return jnp.where(crosses, v, x)


def update_memories(state: ShadeState, gains: Array) -> tuple[Array, Array]:
    """Return M_F and M_CR with the current slot rewritten, if any trial has a gain w > 0.

    M_F takes the weighted Lehmer mean Σ w F² / Σ w F, and M_CR the weighted mean Σ w CR / Σ w.
    """
    f, cr = state.parameters
    terms = jnp.stack([gains, gains * f, gains * f**2, gains * cr])
    sum_w, sum_wf, sum_wf2, sum_wcr = terms.sum(axis=1)
    is_written = (jnp.arange(MEMORY_SIZE, dtype=jnp.int32) == state.slot) & (sum_wf > 0)
    mean_f = sum_wf2 / jnp.where(is_written, sum_wf, 1)
    mean_cr = sum_wcr / jnp.where(is_written, sum_w, 1)
    memory_f = jnp.where(is_written, mean_f, state.memory_f)
    memory_cr = jnp.where(is_written, mean_cr, state.memory_cr)
    return memory_f, memory_cr


def _num_blocks(context: Context) -> int:
    """Return the size of the population, in blocks."""
    return math.ceil(MIN_POPULATION / context.block_size)


def _rotate_queue(queue: Rows, back: Rows) -> Rows:
    """Append `back` to the queue, and drop as many rows from its front."""
    return jax.tree.map(lambda old, new: jnp.concatenate([old[len(new) :], new]), queue, back)
