"""Bees on discrete variables, as an iterated local search (Lourenço, Martin and Stützle 2003).

All the bees of a block leave from one source, which then takes the best candidate if that is no
worse. More candidates are drawn than are evaluated: those that were visited lately are passed over,
and `surrogate` orders the rest.

When the source has long failed, it joins the neighbours, and scouts look for the next one. Most
start from the run's best point, which they change by more than one move could undo.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc import draws
from jax_meabc.backend import materialize
from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import Points, better, in_order, ranks, take
from jax_meabc.evaluation.task import Outputs, Task
from jax_meabc.model.box import Box
from jax_meabc.model.kinds import Kind
from jax_meabc.pytree import node, replace, select
from jax_meabc.searches.blocks import MIN_BLOCK_SIZE, block_size
from jax_meabc.searches.context import Context
from jax_meabc.searches.discrete import moves
from jax_meabc.searches.discrete.levels import Grid
from jax_meabc.searches.discrete.merging import Improvements
from jax_meabc.searches.discrete.scouts import draw_scouts
from jax_meabc.searches.discrete.surrogate import Surrogate
from jax_meabc.searches.discrete.visited import Visited, hash_rows
from jax_meabc.searches.random_bits import RandomBits
from jax_meabc.searches.roles import Observer
from jax_meabc.searches.search import EvaluatedBatch, Search, SearchInfo

# These are chosen.
NUM_NEIGHBOURS = 8
MAX_CANDIDATES = 80  # of each move, unless the block needs more; ranking them is quadratic
MAX_WALK = 4  # the steps that a repeated point may take

# These were tuned.
CANDIDATES_PER_ROW = 2  # of each move
SCORE_NOISE = 0.1
VIOLATION_WEIGHT = 3  # in a score
DISCRETE_FACTOR = 2  # on its share
MAX_COUNTED_LEVELS = 8  # of a variable, in `_trial_limit`
TRIALS_PER_PLACE = 0.6  # there, for each place of each item of a permutation

# These stand in place of the index of a move.
SCOUT = -1
MERGED = -2


class Source(NamedTuple):
    """The point that the bees leave from."""

    point: Points
    constraint: Array  # its `_worst_constraint`
    improvements: Improvements  # of the block that found it
    trials: Array  # the evaluations since it improved
    is_abandoned: Array  # whether the next block is of scouts
    is_independent: Array  # whether it descends from a uniform point

    @classmethod
    def at(cls, point: Points) -> "Source":
        """Return a source at a point that was found elsewhere."""
        constraint = jnp.zeros_like(point.value) if point.violation is None else point.violation
        no = jnp.bool_(False)
        return cls(point, constraint, Improvements.none(point.x), jnp.int32(0), no, no)


class DiscreteState(NamedTuple):
    """The source, and what has been learnt around it and the earlier ones."""

    source: Source
    followed: Points  # the run's best point after the last block, without coordinates
    neighbours: Array  # the levels of earlier sources, the latest first
    visited: Visited
    objective_model: Surrogate
    constraint_model: Surrogate | None  # of `_worst_constraint`
    row_moves: Array  # the move behind each row of the last block


@node
class DiscreteBees(Search[DiscreteState], Observer):
    """A local search of integers, choices and permutations, with restarts from near its best."""

    reads_vectors: ClassVar[bool] = True
    state_name = "DiscreteBees"

    def weight(self, task: Task) -> float:
        """Take part only if some variable may be discrete."""
        return int(task.box.kinds.has_discrete)

    def warmup_evals(self, task: Task) -> int:
        """Take an early turn."""
        return block_size(task)

    def boost(self, state: DiscreteState, context: Context) -> Array:
        """Follow the fraction of the variables that are discrete."""
        return DISCRETE_FACTOR * (~context.box.continuous).mean(dtype=context.box.dtype)

    def init(self, context: Context) -> DiscreteState:
        """Return a state that will begin at the run's best point."""
        box = context.box
        if not box.kinds.has_discrete:
            raise ValueError("DiscreteBees needs an Integer, a Choice, a Permutation or a step")
        grid = Grid.of(box)
        worst = jax.tree.map(
            lambda leaf: jnp.full_like(leaf, jnp.inf), replace(context.best, x=None)
        )
        sources = context._colony.sources.x
        model = Surrogate.init(len(moves.moves_for(box.kinds)), grid)
        return DiscreteState(
            source=Source.at(replace(worst, x=context.best.x)),
            followed=worst,
            neighbours=grid.levels(sources[np.arange(NUM_NEIGHBOURS) % len(sources)]),
            visited=Visited.init(),
            objective_model=model,
            constraint_model=model if context.task.constrained else None,
            row_moves=jnp.zeros(context.block_size, jnp.int32),
        )

    def ask(
        self, state: DiscreteState, bits: RandomBits, context: Context
    ) -> tuple[DiscreteState, Array]:
        """Return the most promising new candidates, and scouts where there are too few."""
        grid = Grid.of(context.box)
        is_overtaken = better(context.best, state.followed)  # by another search
        source = select(is_overtaken, Source.at(context.best), state.source)
        state = state._replace(source=source)

        x, row_moves = _choose_candidates(state, grid, bits, context.block_size)
        row_moves = jnp.where(source.is_abandoned, SCOUT, row_moves)
        scouts, are_uniform = draw_scouts(context.best.x, grid, bits)
        is_independent = jnp.where(source.is_abandoned, are_uniform, source.is_independent)
        source = source._replace(is_independent=is_independent)
        x = jnp.where((row_moves == SCOUT)[:, None], scouts, x)
        return state._replace(source=source, row_moves=row_moves), x

    def tell(
        self, state: DiscreteState, batch: EvaluatedBatch, context: Context
    ) -> tuple[DiscreteState, SearchInfo]:
        """Select greedily, teach the models, and abandon the source after too many trials."""
        box = context.box
        grid = Grid.of(box)
        old = state.source
        points, _ = context.task.judge(batch.points.x, batch.outputs)  # with no penalty
        constraints = _worst_constraint(batch.outputs, context.task)
        levels = materialize(grid.levels(jnp.concatenate([old.point.x[None], points.x])))

        point_ranks = materialize(ranks(points))
        winner = in_order(point_ranks, 1)[0]
        is_better = better(points, old.point)
        has_improved = is_better.any() | old.is_abandoned
        is_accepted = has_improved | ~better(old.point, points[winner])
        point = select(is_accepted, points[winner], old.point)

        trials = jnp.where(has_improved, 0, old.trials + context.block_size)
        is_exhausted = jnp.all(state.row_moves == SCOUT) & ~has_improved
        has_ended = is_exhausted | (trials.astype(box.dtype) > _trial_limit(grid))
        has_ended |= batch.confirms(point.value, context)
        source = Source(
            point=point,
            constraint=jnp.where(is_accepted, take(constraints, winner), old.constraint),
            improvements=Improvements.of(levels[0], levels[1:], point_ranks, is_better),
            trials=trials,
            is_abandoned=has_ended,
            is_independent=old.is_independent,
        )

        changes = points.value - old.point.value
        objective_model = state.objective_model.learn(levels, state.row_moves, changes, grid)
        if (constraint_model := state.constraint_model) is not None:
            changes = constraints - old.constraint
            constraint_model = constraint_model.learn(levels, state.row_moves, changes, grid)

        neighbours = jnp.concatenate([grid.levels(point.x[None]), state.neighbours[:-1]])
        state = state._replace(
            source=source,
            followed=replace(context.best, x=None),
            neighbours=jnp.where(has_ended, neighbours, state.neighbours),
            visited=state.visited.add(_hash_points(levels[1:], points.x, box)),
            objective_model=objective_model,
            constraint_model=constraint_model,
        )
        return state, SearchInfo(point, has_ended, source.is_independent)

    def _revise(self, colony: Colony, x: Array, bits: RandomBits, task: Task) -> Array:
        """Without noise or a continuous variable, let a repeated point walk to a new one nearby."""
        box = task.box
        if task.problem.noisy or box.kinds.has(Kind.CONTINUOUS):
            return x
        grid = Grid.of(box)
        visited = self._read_state(colony).visited
        walk = [materialize(grid.levels(box.project(x)))]
        for words in draws.expand(bits.words[2], (MAX_WALK, len(x))):
            walk.append(materialize(moves.step_each(walk[-1], grid, words)))
        is_new = visited.are_new(hash_rows(jnp.concatenate(walk))).reshape(len(walk), -1)
        levels = walk[0]
        for rows, are_new in zip(walk[::-1], materialize(is_new)[::-1], strict=True):
            levels = select(are_new, rows, levels)
        return jnp.where(box.continuous.any(), x, grid.points(levels, x[0]))

    def _observe(self, colony: Colony, points: Points, task: Task) -> Colony:
        state = self._read_state(colony)
        hashes = _hash_points(Grid.of(task.box).levels(points.x), points.x, task.box)
        return self._write_state(colony, state._replace(visited=state.visited.add(hashes)))


def _choose_candidates(
    state: DiscreteState, grid: Grid, bits: RandomBits, size: int
) -> tuple[Array, Array]:
    """Return `size` points, and the move behind each, which is `SCOUT` if it is not new."""
    source = state.source
    origin = moves.Origin(grid.levels(source.point.x[None])[0], state.neighbours, grid)
    all_moves = moves.moves_for(grid.box.kinds)
    count = CANDIDATES_PER_ROW * size
    count = max(min(count, MAX_CANDIDATES), count // len(all_moves))
    words = draws.expand(bits.words[0], (len(all_moves), 1 + moves.WORDS_PER_MOVE, count))
    moved = materialize([move(origin, own[1:]) for move, own in zip(all_moves, words, strict=True)])
    move_indices = np.repeat(np.arange(len(all_moves), dtype=np.int32), count)
    levels = materialize(jnp.concatenate([origin.levels[None], *moved]))
    scores = _score(state, levels, move_indices, words[:, 0].ravel(), grid)

    merged = source.improvements.merge(origin.levels, _merged_counts(size))  # these go first
    levels = materialize(jnp.concatenate([levels[:1], merged, levels[1:]]))
    scores = jnp.concatenate([jnp.full(len(merged), -jnp.inf, scores.dtype), scores])
    move_indices = np.concatenate([np.full(len(merged), MERGED, np.int32), move_indices])

    hashes = _hash_points(levels, source.point.x[None], grid.box)
    is_new = materialize(state.visited.are_new(hashes)[1:])
    ranked = Points(levels[1:], materialize(jnp.where(is_new, scores, jnp.inf)), None)
    chosen = materialize(in_order(materialize(ranks(ranked)), size))
    row_moves = jnp.where(take(is_new, chosen), take(jnp.asarray(move_indices), chosen), SCOUT)
    return grid.points(take(ranked.x, chosen), source.point.x), row_moves


def _merged_counts(size: int) -> np.ndarray:
    """Return the best rows that each merged point draws on: all, half, and so on down to 8."""
    num_halvings = int(np.log2(size / MIN_BLOCK_SIZE))
    return size // 2 ** np.arange(1 + num_halvings, dtype=np.int32)


def _score(
    state: DiscreteState, levels: Array, move_indices: np.ndarray, words: Array, grid: Grid
) -> Array:
    """Return each candidate's predicted change and violation, in typical changes, with noise."""
    model = state.objective_model
    # The noise is minus an exponential sample, so that now and then any candidate goes first.
    noise = jnp.log1p(-draws.unit(words, jnp.float32)).astype(levels.dtype)
    scores = model.predict(levels, move_indices, grid) / model.unit + SCORE_NOISE * noise
    if state.constraint_model is not None:
        model = state.constraint_model
        constraint = state.source.constraint + model.predict(levels, move_indices, grid)
        scores += VIOLATION_WEIGHT * jnp.maximum(constraint, 0) / model.unit
    return jnp.where(scores < jnp.inf, scores, noise)


def _trial_limit(grid: Grid) -> Array:
    """Return the failures after which a source is abandoned: about one for each neighbour."""
    for_levels = jnp.minimum(grid.num_levels - 1, MAX_COUNTED_LEVELS)
    return jnp.where(grid.is_permuted, TRIALS_PER_PLACE * grid.num_levels, for_levels).sum()


def _worst_constraint(outputs: Outputs, task: Task) -> Array:
    """Return each point's largest constraint. Unlike a violation, it shows the room to spare."""
    if outputs.violation is None:
        return jnp.zeros_like(outputs.value)
    if outputs.inequalities is None or outputs.equalities is None:  # as under noise
        return outputs.violation
    excess = abs(outputs.equalities) - task.problem.tolerance
    return jnp.concatenate([outputs.inequalities, excess], axis=1).max(axis=1, initial=-jnp.inf)


def _hash_points(levels: Array, x: Array, box: Box) -> Array:
    """Return a word for each point, from its levels and the continuous coordinates of `x`."""
    return hash_rows(jnp.where(box.continuous[None], x, levels))
