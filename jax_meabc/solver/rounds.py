"""A run in rounds: evaluate the pending points, and once a block is complete, propose the next.

The run is one stream of points that depends on no budget. It can pause anywhere, even within a
round, so it spends a budget to the last evaluation and resumes as if it had never stopped.

The first blocks of the stream are the colony's initial sources. The search proposes all others.
A block for which it wants JAX's derivatives is one round, of one evaluation. A `SharedRound` takes
its own derivatives, and so wants none here.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc import draws
from jax_meabc.backend import materialize
from jax_meabc.colony import Colony, feasible_value
from jax_meabc.evaluation.derivatives import ExactDerivatives, measure_or_differentiate
from jax_meabc.evaluation.points import better
from jax_meabc.evaluation.slack import initial_slack, tighten_slack
from jax_meabc.evaluation.task import Outputs, Task
from jax_meabc.model.kinds import Kind
from jax_meabc.pytree import replace, select
from jax_meabc.searches.agreement import RestartAgreement
from jax_meabc.searches.blocks import EVALS_PER_CYCLE, block_size, round_width
from jax_meabc.searches.random_bits import RandomBits, draw_bits
from jax_meabc.searches.roles import FrontSearch, key_stride
from jax_meabc.searches.search import RoundPhase, rank_block, wants_derivatives
from jax_meabc.searches.traits import traits_of
from jax_meabc.solver import history
from jax_meabc.solver.first_sample import draw_near_best


class PendingBlock(NamedTuple):
    """The block that is being evaluated, and what else a run in rounds must remember."""

    x: Array
    outputs: Outputs  # of the rows that are done
    num_done: Array  # rows
    number: Array  # of blocks before it in the stream; negated by `disown_block`
    num_given: Array  # the first blocks, which hold the caller's starts; at least 1
    improved_in_block: Array  # whether the run's best has improved during this block
    improved_in_cycle: Array  # and during this cycle
    agreement: RestartAgreement | None  # if the run is to end when restarts agree


def pending_block(colony: Colony) -> PendingBlock:
    """Return the pending block of a run in rounds."""
    return colony.memory["pending"]


def _with_pending(colony: Colony, pending: PendingBlock) -> Colony:
    return colony.remember(pending=pending)


def init_pending(colony: Colony, task: Task, is_given: Array, tolerances: Array | None) -> Colony:
    """Make the first block pending.

    Args:
        is_given: For each source, whether the caller has given any of its coordinates.
        tolerances: If given, the run ends when restarts agree.
    """
    size = block_size(task)
    blocks = np.arange(colony.size, dtype=np.int32) // size
    zero = jnp.int32(0)
    x = colony.sources.x[:size]
    if size > colony.size:
        x = task.box.project(_initial_block(colony, zero, _block_bits(colony, zero, task), task))
    outputs = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), task.outputs_like(size))
    pending = PendingBlock(
        x=x,
        outputs=outputs,
        num_done=zero,
        number=zero,
        num_given=jnp.where(is_given, blocks, 0).max() + 1,
        improved_in_block=jnp.bool_(False),
        improved_in_cycle=jnp.bool_(False),
        agreement=None if tolerances is None else RestartAgreement.init(tolerances, colony.best),
    )
    return _with_pending(colony, pending)


def rounds_per_cycle(task: Task) -> int:
    """Return the rounds that count as one cycle."""
    return max(EVALS_PER_CYCLE // round_width(task), 1)


def round_points(pending: PendingBlock, task: Task) -> Array:
    """Return the points of the next round."""
    return lax.dynamic_slice_in_dim(pending.x, _first_row(pending, task), round_width(task))


def noise_keys(colony: Colony, search: RoundPhase, task: Task) -> Array | None:
    """Return a key for each point of the next round, by its place in the stream."""
    if not task.problem.noisy:
        return None
    pending = pending_block(colony)
    rows = _first_row(pending, task) + jnp.arange(round_width(task), dtype=jnp.int32)
    stride = key_stride(search, colony, task)
    numbers = colony.nfev - pending.num_done + rows // stride * stride
    # The initial sources are compared across their blocks, so if any points share a key, all do.
    is_initial = abs(pending.number) < _num_initial_blocks(colony, task)
    return colony._keys_of(jnp.where(is_initial & (jnp.asarray(stride) > 1), 0, numbers))


def live_rows(colony: Colony, task: Task, max_evals: Array) -> Array:
    """Return which points of the next round are yet to be evaluated, and fit in `max_evals`."""
    pending = pending_block(colony)
    rows = _first_row(pending, task) + jnp.arange(round_width(task), dtype=jnp.int32)
    evals_before = rows - pending.num_done
    return (evals_before >= 0) & (evals_before < max_evals)


def run_round(colony: Colony, search: RoundPhase, task: Task, max_evals: Array) -> Colony:
    """Evaluate as many points of the next round as fit in `max_evals`, and absorb them."""
    live = live_rows(colony, task, max_evals)
    pending = pending_block(colony)
    wanted = wants_derivatives(search, colony, task)
    if wanted is not False:
        is_proposed = pending.number >= _num_initial_blocks(colony, task)
        wanted &= is_proposed & (pending.num_done == 0) & (max_evals > 0)
    x = round_points(pending, task)
    keys = noise_keys(colony, search, task)
    outputs, exact = measure_or_differentiate(task, x, keys, wanted, live)
    if exact is not None:
        live &= ~exact.is_present | (np.arange(len(live)) == 0)
    return absorb_round(colony, outputs, live, search, task, exact)


def absorb_round(
    colony: Colony,
    outputs: Outputs,
    live: Array,
    search: RoundPhase,
    task: Task,
    exact: ExactDerivatives | None = None,
) -> Colony:
    """Return the colony once the `live` points of the next round have given `outputs`."""
    pending = pending_block(colony)
    position = _position(pending)
    found, _ = task.judge(round_points(pending, task), outputs)
    after = colony.update_best(found, live)
    improved = better(after.best, colony.best)
    num_evals = live.sum(dtype=jnp.int32)

    pending = _store_outputs(pending, outputs, live, task)._replace(
        improved_in_block=pending.improved_in_block | improved,
        improved_in_cycle=pending.improved_in_cycle | improved,
    )
    if exact is not None:
        pending = select(exact.is_present, _complete_with_first_row(pending, outputs), pending)
    colony = _with_pending(after.count_evals(num_evals), pending)
    colony = _score_initial_sources(colony, task)
    is_single = jnp.bool_(False) if exact is None else exact.is_present
    colony = _count_cycle(colony, position, is_single, task)
    colony = lax.cond(
        pending.num_done == len(pending.x),
        lambda colony: finish_block(colony, search, task, exact),
        lambda same: same,
        colony,
    )
    return history.record(colony, is_first=colony.nfev == num_evals)


def finish_block(
    colony: Colony, search: RoundPhase, task: Task, exact: ExactDerivatives | None = None
) -> Colony:
    """Give the complete block to the search and to the stopping rule, and propose the next."""
    pending = pending_block(colony)
    rule = pending.agreement
    batch = rank_block(colony, task, pending.x, pending.outputs, pending.improved_in_block)
    batch = batch._replace(exact=exact)
    if rule is not None:
        batch = batch._replace(agreement=rule.compare(batch.best, colony.best, task.box))

    no_final_value = jnp.full_like(colony.best.value, jnp.inf)
    num_unheard = 0 if isinstance(search, FrontSearch) else _num_initial_blocks(colony, task)
    colony, final_value = lax.cond(
        pending.number < num_unheard,
        lambda colony: (colony, no_final_value),
        lambda colony: search.absorb(colony, batch, task),
        colony,
    )
    if rule is not None:
        rule = rule.update(final_value, batch.points.value, batch.best, colony.best, task.box)
        colony = _with_pending(colony, pending._replace(agreement=rule))
    return propose_block(colony, abs(pending.number) + 1, search, task)


def propose_block(colony: Colony, number: Array, search: RoundPhase, task: Task) -> Colony:
    """Make block `number` of the stream pending."""
    bits = _block_bits(colony, number, task)
    colony, x = lax.cond(
        number < _num_initial_blocks(colony, task),
        lambda colony: _propose_initial(colony, number, bits, search, task),
        lambda colony: search.propose(colony, bits, task),
        colony,
    )
    pending = pending_block(colony)._replace(
        x=task.box.project(x),
        num_done=jnp.int32(0),
        number=number,
        improved_in_block=jnp.bool_(False),
    )
    return _with_pending(colony, pending)


def disown_block(colony: Colony, task: Task) -> Colony:
    """Keep the pending block, which a caller may be evaluating, but tell no search of its values.

    It is for a block whose search has lost its state. A negative number is before any search's.
    """
    pending = pending_block(colony)
    is_proposed = pending.number >= _num_initial_blocks(colony, task)
    number = jnp.where(is_proposed, -pending.number, pending.number)
    return _with_pending(colony, pending._replace(number=number))


def _block_bits(colony: Colony, number: Array, task: Task) -> RandomBits:
    return draw_bits(draws.block_key(colony.key, number), block_size(task), task.box.dim)


def _num_initial_blocks(colony: Colony, task: Task) -> int:
    return math.ceil(colony.size / block_size(task))


def _propose_initial(
    colony: Colony, number: Array, bits: RandomBits, search: RoundPhase, task: Task
) -> tuple[Colony, Array]:
    """Return the colony and an initial block, whose sources may first move near the best ones."""
    x = _initial_block(colony, number, bits, task)
    is_guided = traits_of(search)._allows_guided_sample and _num_initial_blocks(colony, task) > 1
    if not (is_guided and task.box.kinds.has(Kind.CONTINUOUS)):  # on a grid, points would repeat
        return colony, x
    guided = task.box.project(draw_near_best(colony.sources, number, bits, task.box))
    has_lead = feasible_value(colony) < jnp.inf  # failed or infeasible points could mislead
    x = jnp.where(has_lead & (number >= pending_block(colony).num_given), guided, x)
    blocks, rows = np.divmod(np.arange(colony.size, dtype=np.int32), len(x))
    sources = replace(colony.sources, x=select(blocks == number, x[rows], colony.sources.x))
    return replace(colony, sources=sources), x


def _initial_block(colony: Colony, number: Array, bits: RandomBits, task: Task) -> Array:
    """Return the initial sources in block `number`. Random points fill up the last such block."""
    index = number * block_size(task) + jnp.arange(block_size(task), dtype=jnp.int32)
    sources = colony.sources.x.at[index].get(mode="clip")
    return select(index < colony.size, sources, task.box.from_unit(bits.uniform(task.box)))


def _first_row(pending: PendingBlock, task: Task) -> Array | int:
    """Return the row of the block at which the next round begins."""
    width = round_width(task)
    return 0 if width == len(pending.x) else pending.num_done // width * width


def _store_outputs(
    pending: PendingBlock, outputs: Outputs, live: Array, task: Task
) -> PendingBlock:
    """Write the `live` rows of a round's outputs into the block, and mark them as done."""
    first = _first_row(pending, task)

    def write(block: Array, rows: Array) -> Array:
        rows = select(live, rows, lax.dynamic_slice_in_dim(block, first, len(rows)))
        return lax.dynamic_update_slice_in_dim(block, rows, first, 0)

    row_ends = np.arange(1, len(live) + 1, dtype=np.int32)
    num_done = first + jnp.where(live, row_ends, 0).max()
    return pending._replace(
        outputs=materialize(jax.tree.map(write, pending.outputs, outputs)),
        num_done=jnp.where(live.sum(dtype=jnp.int32) > 0, num_done, pending.num_done),
    )


def _complete_with_first_row(pending: PendingBlock, outputs: Outputs) -> PendingBlock:
    """Mark the whole block as done, with a copy of the first point's outputs in every row."""
    size = len(pending.x)
    copies = jax.tree.map(lambda rows: jnp.repeat(rows[:1], size, axis=0), outputs)
    return pending._replace(outputs=copies, num_done=jnp.int32(size))


def _position(pending: PendingBlock) -> Array:
    """Return the rows of the stream that are done, modulo 2³²."""
    return (pending.number * len(pending.x) + pending.num_done).astype(jnp.uint32)


def _score_initial_sources(colony: Colony, task: Task) -> Colony:
    """Give the initial sources in the pending block their values, and set the slack from them."""
    pending = pending_block(colony)
    size = len(pending.x)
    is_initial = abs(pending.number) < _num_initial_blocks(colony, task)
    first_source = jnp.minimum(pending.number, colony.size) * size  # capped against overflow
    row = jnp.arange(colony.size, dtype=jnp.int32) - first_source  # of each source in the block
    is_done = is_initial & (row >= 0) & (row < pending.num_done)

    _, ranked = task.judge(pending.x, pending.outputs)
    found = replace(ranked, x=None)[jnp.clip(row, 0, size - 1)]
    scores = select(is_done, found, replace(colony.sources, x=None))
    colony = replace(colony, sources=replace(scores, x=colony.sources.x))

    slack = initial_slack(colony.sources.violation, task)
    if slack is None or colony.slack is None:
        return colony
    return replace(colony, slack=jnp.where(is_initial, slack, colony.slack))


def _count_cycle(colony: Colony, position_before: Array, is_single: Array, task: Task) -> Colony:
    """Update `nit`, `stalled` and `slack` as `cycle` does. A round `is_single` if it has one point.

    `nit` counts cycles of rounds. The others count cycles of evaluations, so that a single point
    does not use up the patience of a whole round.
    """
    pending = pending_block(colony)
    length = round_width(task) * rounds_per_cycle(task)
    ends_cycle = _position(pending) // length != position_before // length
    # Only a complete round is counted, so that a pause within it changes nothing.
    ends_round = (_position(pending) != position_before) & (
        pending.num_done % round_width(task) == 0
    )
    round_evals = jnp.where(is_single, 1, np.int32(round_width(task)))
    has_cycle_of_evals = ends_round & (colony.nfev % length < round_evals)

    has_progressed = pending.improved_in_cycle
    slack = tighten_slack(colony.slack, colony.sources.violation, task)
    if slack is not None and colony.slack is not None:
        has_progressed |= colony.slack > 0  # the search is not yet aiming at the true feasible set
        colony = replace(colony, slack=jnp.where(has_cycle_of_evals, slack, colony.slack))

    stalled = jnp.where(has_progressed, 0, colony.stalled + has_cycle_of_evals.astype(jnp.int32))
    colony = replace(colony, nit=colony.nit + ends_cycle.astype(jnp.int32), stalled=stalled)
    improved_in_cycle = pending.improved_in_cycle & ~has_cycle_of_evals
    return _with_pending(colony, pending._replace(improved_in_cycle=improved_in_cycle))
