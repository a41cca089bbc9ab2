"""Racing (after Maron and Moore 1994): find a point that is good on average under noise.

The incumbent, which is the point that the run reports, meets one challenger at a time. Both are
sampled again and again, in pairs that may share a key. With the mean d̄ and the variance s² of k
differences, incumbent − challenger, the statistic is that of the paired t-test,

    z = d̄ / √(s² / k).

The challenger wins if z exceeds its threshold at the race's end. Up to a third of the pairs are
held out of z. Only they give the value that is reported, so that winning by luck does not flatter
it. A race ends early if the challenger is decisively worse, or better by so much that a few samples
measure it well enough.

With noisy constraints, a point that its samples show to be feasible beats one that they do not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc import draws
from jax_meabc.colony import RECOMMENDATION, Colony
from jax_meabc.evaluation.points import Points
from jax_meabc.evaluation.task import Task, has_noisy_constraints
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import node, replace, select
from jax_meabc.searches import samples
from jax_meabc.searches.blocks import block_size
from jax_meabc.searches.context import Context
from jax_meabc.searches.maes.noise import averaging_weight
from jax_meabc.searches.maes.search import MAESState
from jax_meabc.searches.random_bits import RandomBits
from jax_meabc.searches.released import ReleasedWeights
from jax_meabc.searches.samples import (
    CHALLENGER,
    CHALLENGER_HELD_OUT,
    GROUPS,
    INCUMBENT,
    INCUMBENT_HELD_OUT,
    Z_ACCEPT,
    Z_DECISIVE,
    Z_REPORT,
    Moments,
)
from jax_meabc.searches.search import EvaluatedBatch, Search, SearchInfo

# These were tuned.
CONSTRAINED_WEIGHT = 3
# The point with the lowest single sample owes that to luck, and must win clearly. Another search's
# estimate of the minimiser has averaged many samples, so it may even lose narrowly.
Z_THRESHOLD_LOWEST_SAMPLE = 2.0
Z_THRESHOLD_ESTIMATE = -2.0
LOWEST_SAMPLE_PROBABILITY = 0.3  # that a new lowest sample challenges, rather than the estimate

# The first stands for a block in which a point always failed; its square fits in float32. A mean
# above the second has such a block in it.
MAX_SAMPLE = 1e18
MAX_MEAN = 1e12


class Race(NamedTuple):
    """The race that is under way."""

    challenger: Array
    z_threshold: Array  # that the challenger must exceed
    lowest_raced: Array  # the value of the last lowest sample that was made a challenger
    num_blocks: Array  # of this race so far; 0 if the next block begins a new one
    means: Array  # of each of the `GROUPS`
    variance: Array  # of one sample, pooled over both points
    incumbent_num_blocks: Array  # behind the incumbent's reported value, over all its races
    difference_variance: Array  # s²


class RacingState(NamedTuple):
    """The race, and the point that the run reports."""

    race: Race
    incumbent: Points  # its value is infinite until the first block of a race
    moments: Moments  # of the deciding samples: the incumbent's over all its races


@node
class Racing(Search[RacingState], ReleasedWeights):
    """For a noisy objective, choose the point to report by repeated samples, and measure it.

    Challengers are the point with the lowest single sample, and the mean of MA-ES.
    """

    state_name = "Racing"

    def weight(self, task: Task) -> float:
        """Take part only under noise, and more if that makes feasibility uncertain too."""
        weight = CONSTRAINED_WEIGHT if task._has_noisy_constraints else int(task.problem.noisy)
        return weight * averaging_weight(task)

    def warmup_evals(self, task: Task) -> int:
        """Take an early turn, so that even a short run reports a measured value."""
        return block_size(task)

    def init(self, context: Context) -> RacingState:
        """Return the state before any point has been measured."""
        dtype = context.box.dtype
        infinity = jnp.full((), jnp.inf, dtype)
        race = Race(
            challenger=context.best.x,
            z_threshold=jnp.zeros((), dtype),
            lowest_raced=infinity,
            num_blocks=jnp.int32(0),
            means=jnp.zeros(len(GROUPS), dtype),
            variance=jnp.zeros((), dtype),
            incumbent_num_blocks=jnp.int32(0),
            difference_variance=jnp.zeros((), dtype),
        )
        num_columns = 1 + len(samples.mark_equalities(context.task))
        moments = Moments.empty((2, num_columns), dtype)
        return RacingState(race, replace(context.best, value=infinity), moments)

    def ask(
        self, state: RacingState, bits: RandomBits, context: Context
    ) -> tuple[RacingState, Array]:
        """Return copies of the incumbent and the challenger, which is new if a race has ended."""
        race, incumbent, moments = state
        is_new = race.num_blocks == 0
        race = select(is_new, _with_new_challenger(state, bits, context), race)
        is_stale = is_new & (np.arange(2) == CHALLENGER)[:, None]
        moments = jax.tree.map(lambda field: jnp.where(is_stale, 0, field), moments)
        is_challenger = np.arange(context.block_size) % 2 == CHALLENGER
        x = jnp.where(is_challenger[:, None], race.challenger[None], incumbent.x[None])
        return RacingState(race, incumbent, moments), x

    def tell(
        self, state: RacingState, batch: EvaluatedBatch, context: Context
    ) -> tuple[RacingState, SearchInfo]:
        """Add the samples to the race, and replace the incumbent if it has lost."""
        task = context.task
        found, _ = task.judge(batch.points.x, batch.outputs)  # with no penalty
        columns = jnp.column_stack([found.value, samples.noisy_columns(batch.outputs, task)])
        pairs = _replace_failures(_in_pairs(columns))
        is_deciding = samples.groups(context.block_size)[::2] == INCUMBENT
        moments = state.moments.add(pairs[is_deciding])
        held_out = pairs[~is_deciding, :, 0].mean(axis=0)
        race = _add_block(state.race, pairs[is_deciding, :, 0], held_out)

        wins, is_decisive = _compare_values(race, context)
        wins, is_decisive = _compare_violations(wins, is_decisive, found, moments, task)
        has_failed = moments.mean[:, 0] > MAX_MEAN
        wins = (wins | has_failed[INCUMBENT]) & ~has_failed[CHALLENGER]
        is_decisive |= has_failed.any()
        is_first = state.incumbent.value == jnp.inf
        has_ended = is_decisive | (race.num_blocks >= samples.blocks_in_race(context))
        is_replaced = has_ended & wins

        incumbent_num_blocks = jnp.where(is_first, 0, race.incumbent_num_blocks) + 1
        earlier_value = jnp.where(is_first, 0, state.incumbent.value)
        incumbent_value = _running_mean(earlier_value, held_out[INCUMBENT], incumbent_num_blocks)
        # The first two rows of a block are in the groups of their own numbers.
        winner = select(
            is_replaced,
            replace(found[CHALLENGER], value=race.means[CHALLENGER_HELD_OUT]),
            replace(found[INCUMBENT], value=incumbent_value),
        )
        winner = replace(winner, value=jnp.where(winner.value < MAX_MEAN, winner.value, jnp.inf))
        moments = jax.tree.map(lambda field: jnp.where(is_replaced, field[::-1], field), moments)
        if task._has_noisy_constraints:
            violation = samples.possible_violation(moments.of_point(INCUMBENT), Z_REPORT, task)
            winner = replace(winner, violation=violation)
        race = race._replace(
            num_blocks=jnp.where(has_ended, 0, race.num_blocks),
            incumbent_num_blocks=jnp.where(is_replaced, race.num_blocks, incumbent_num_blocks),
        )
        return RacingState(race, winner, moments), SearchInfo()

    def _reads_vectors_of(self, problem: Problem) -> bool:
        return has_noisy_constraints(problem)

    def _points_per_key(self, task: Task) -> int:
        return 2

    def _read_state(self, colony: Colony) -> RacingState:
        memory = colony.memory
        return RacingState(
            memory[self.state_name], memory[RECOMMENDATION], memory[samples.STATE_NAME]
        )

    def _write_state(self, colony: Colony, state: RacingState) -> Colony:
        names = (self.state_name, RECOMMENDATION, samples.STATE_NAME)
        return colony.remember(**dict(zip(names, state, strict=True)))


def reported_stderr(colony: Colony, task: Task) -> Array | None:
    """Return the reported value's standard error: NaN until it is known, None without races.

    Its variance has few degrees of freedom ν early in a run. The factor 1 + 1 / 2ν is the first
    term of Student's t at the quantile where a normal has 1, so that ± it still covers 68%.
    """
    moments = samples.race_samples(colony)
    if moments is None:
        return None
    race = next(state for state in colony.memory.values() if isinstance(state, Race))
    per_block = samples.rows_in(INCUMBENT_HELD_OUT, block_size(task))
    count = per_block * jnp.maximum(race.incumbent_num_blocks, 1).astype(task.box.dtype)
    size, _, variance = (field[0] for field in moments.of_point(INCUMBENT))
    nu = size * (1 - 1 / samples.rows_in(INCUMBENT, block_size(task)))
    stderr = (1 + 1 / (2 * jnp.maximum(nu, 1))) * jnp.sqrt(variance / count)
    return jnp.where((size > 0) & (colony.memory[RECOMMENDATION].value < jnp.inf), stderr, jnp.nan)


def _with_new_challenger(state: RacingState, bits: RandomBits, context: Context) -> Race:
    """Choose the point with the lowest sample, or another search's estimate of the minimiser."""
    race, incumbent, _ = state
    lowest = context.best
    challenger = lowest.x
    z_threshold = jnp.full_like(race.z_threshold, Z_THRESHOLD_LOWEST_SAMPLE)
    lowest_raced = lowest.value
    states = [state for _, state in sorted(context._colony.memory.items())]
    if strategies := [state for state in states if isinstance(state, MAESState)]:
        box = context.box
        estimate = box.keep_unordered(strategies[0].estimate_minimizer(box), lowest.x)
        if box.kinds.has_discrete:  # integers may show MA-ES no trend, so a coin decides on them
            takes_integers = draws.unit(bits.words[1, 0], box.dtype) < 0.5
            estimate = jnp.where(takes_integers & ~box.continuous, lowest.x, estimate)
        is_drawn = draws.unit(bits.words[0, 0], box.dtype) < LOWEST_SAMPLE_PROBABILITY
        takes_lowest = is_drawn & (lowest.value != race.lowest_raced)
        takes_lowest |= incumbent.value == jnp.inf
        challenger = jnp.where(takes_lowest, challenger, estimate)
        z_threshold = jnp.where(takes_lowest, z_threshold, Z_THRESHOLD_ESTIMATE)
        lowest_raced = jnp.where(takes_lowest, lowest_raced, race.lowest_raced)
    return race._replace(challenger=challenger, z_threshold=z_threshold, lowest_raced=lowest_raced)


def _in_pairs(rows: Array) -> Array:
    """Return the rows of a block as pairs, (incumbent, challenger). An odd last one is left out."""
    return rows[: len(rows) // 2 * 2].reshape(-1, 2, *rows.shape[1:])


def _replace_failures(pairs: Array) -> Array:
    """Count a failed sample as its point's worst in the block, so that one cannot swamp a mean."""
    is_known = pairs < MAX_SAMPLE
    worst = jnp.where(is_known, pairs, -jnp.inf).max(axis=0)
    substitute = jnp.where(is_known.any(axis=0), worst, MAX_SAMPLE)
    return jnp.maximum(jnp.where(is_known, pairs, substitute[None]), -MAX_SAMPLE)


def _add_block(race: Race, pairs: Array, held_out: Array) -> Race:
    """Return the race after a block's deciding `pairs` of values, and its two held-out means."""
    means = jnp.append(pairs.mean(axis=0), held_out)
    differences = pairs[:, INCUMBENT] - pairs[:, CHALLENGER]
    count = race.num_blocks + 1
    return race._replace(
        num_blocks=count,
        means=_running_mean(race.means, means, count),
        variance=_running_mean(race.variance, pairs.var(axis=0, ddof=1).mean(), count),
        difference_variance=_running_mean(race.difference_variance, differences.var(ddof=1), count),
    )


def _running_mean(mean: Array, latest: Array, count: Array) -> Array:
    """Return the mean of `count` terms, from that of the earlier ones and the `latest`."""
    weight = 1 / count.astype(latest.dtype)
    return (1 - weight) * mean + weight * latest


def _compare_values(race: Race, context: Context) -> tuple[Array, Array]:
    """Return whether the challenger would win now by its value, and whether that is decisive."""
    pairs_per_block = samples.rows_in(CHALLENGER, context.block_size)
    k = pairs_per_block * race.num_blocks.astype(race.variance.dtype)
    stderr = jnp.sqrt(race.difference_variance / k)
    unpaired_stderr = jnp.sqrt(2 * race.variance / k)
    lead = race.means[INCUMBENT] - race.means[CHALLENGER]
    # A winner's value is known only to the unpaired error, so a smaller lead needs the whole race.
    is_decisive = (lead > Z_DECISIVE * unpaired_stderr) | (lead < -Z_DECISIVE * stderr)
    return lead > race.z_threshold * stderr, is_decisive


def _compare_violations(
    wins: Array, is_decisive: Array, found: Points, moments: Moments, task: Task
) -> tuple[Array, Array]:
    """Amend the outcome of `_compare_values` by the feasibility rules.

    With noisy constraints the lower violation at a confidence limit wins, and the challenger's
    limit is the stricter. The race ends early if the challenger is surely less feasible, if it is
    decisively worse than a feasible incumbent, or if it is surely feasible and far better.
    """
    if found.violation is None:
        return wins, is_decisive
    if not task._has_noisy_constraints:  # a difference in violation decides at once
        differs = found.violation[INCUMBENT] != found.violation[CHALLENGER]
        is_more_feasible = found.violation[CHALLENGER] < found.violation[INCUMBENT]
        return jnp.where(differs, is_more_feasible, wins), is_decisive | differs

    incumbent = moments.of_point(INCUMBENT)
    challenger = moments.of_point(CHALLENGER)
    standing = samples.possible_violation(incumbent, Z_REPORT, task)
    violation = samples.possible_violation(challenger, Z_ACCEPT, task)
    is_refuted = samples.mean_violation(challenger, -Z_DECISIVE, task) > standing
    is_worse = is_decisive & ~wins & (standing == 0)
    is_sure = samples.possible_violation(challenger, Z_DECISIVE, task) == 0
    # Few samples cannot refute a noisy equality, so it needs the whole race.
    is_sure &= ~jnp.any(samples.mark_equalities(task) & (challenger.variance[1:] > 0))
    is_better = is_sure & ((is_decisive & wins) | (standing > 0))
    wins = jnp.where(violation == standing, wins, violation < standing)
    return wins, is_refuted | is_worse | is_better
