"""Racing (after Maron and Moore 1994): find a point that is good on average under noise.

The incumbent, which is the point that the run reports, meets one challenger at a time. Both are
sampled again and again. With s² the pooled variance and k the samples of each, the statistic is

    z = (mean of the incumbent − mean of the challenger) / √(2 s² / k).

A race ends when |z| is decisive or its blocks are used up, and the challenger wins if z exceeds its
threshold. Up to a third of the samples are held out of z. Only they give the value that is
reported, so that winning by luck does not flatter it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc import draws
from jax_meabc.colony import RECOMMENDATION, Colony
from jax_meabc.evaluation.points import Points
from jax_meabc.evaluation.task import Task
from jax_meabc.pytree import node, replace, select
from jax_meabc.searches.blocks import block_size
from jax_meabc.searches.context import Context
from jax_meabc.searches.maes.search import MAESState
from jax_meabc.searches.random_bits import RandomBits
from jax_meabc.searches.released import ReleasedWeights
from jax_meabc.searches.search import EvaluatedBatch, Search, SearchInfo

# These were tuned.
DECISIVE_Z = 4
# The point with the lowest single sample owes that to luck, and must win clearly. Another search's
# estimate of the minimiser has averaged many samples, so it may even lose narrowly.
Z_THRESHOLD_LOWEST_SAMPLE = 2.0
Z_THRESHOLD_ESTIMATE = -1.0
LOWEST_SAMPLE_PROBABILITY = 0.8  # that a new lowest sample challenges, rather than the estimate
RUN_TO_RACE_RATIO = 100  # the run so far is at least about this many times as long as a race

# A failed sample is clipped to the first, so that its square fits in float32. A mean above the
# second has such a sample in it.
MAX_SAMPLE = 1e18
MAX_MEAN = 1e15

# The groups of samples.
INCUMBENT, CHALLENGER, INCUMBENT_HELD_OUT, CHALLENGER_HELD_OUT = GROUPS = range(4)


class Race(NamedTuple):
    """The race that is under way."""

    challenger: Array
    z_threshold: Array  # that the challenger must exceed
    lowest_raced: Array  # the value of the last lowest sample that was made a challenger
    num_blocks: Array  # of this race so far; 0 if the next block begins a new one
    means: Array  # of each of the `GROUPS`
    variance: Array  # s²
    incumbent_num_blocks: Array  # behind the incumbent's reported value, over all its races


class RacingState(NamedTuple):
    """The race, and the point that the run reports."""

    race: Race
    incumbent: Points  # its value is infinite until the first race has ended


@node
class Racing(Search[RacingState], ReleasedWeights):
    """For a noisy objective, choose the point to report by repeated samples, and measure it.

    Challengers are the point with the lowest single sample, and the mean of MA-ES.
    """

    state_name = "Racing"

    def weight(self, task: Task) -> float:
        """Take part only under noise."""
        return 1 if task.problem.noisy else 0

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
        )
        return RacingState(race, replace(context.best, value=infinity))

    def ask(
        self, state: RacingState, bits: RandomBits, context: Context
    ) -> tuple[RacingState, Array]:
        """Return copies of the incumbent and the challenger, which is new if a race has ended."""
        race, incumbent = state
        race = select(race.num_blocks == 0, _with_new_challenger(state, bits, context), race)
        is_challenger = np.isin(_groups(context.block_size), [CHALLENGER, CHALLENGER_HELD_OUT])
        x = jnp.where(is_challenger[:, None], race.challenger[None], incumbent.x[None])
        return RacingState(race, incumbent), x

    def tell(
        self, state: RacingState, batch: EvaluatedBatch, context: Context
    ) -> tuple[RacingState, SearchInfo]:
        """Add the samples to the race, and replace the incumbent if it has lost."""
        found, _ = context.task.judge(batch.points.x, batch.outputs)  # with no penalty
        block_means, block_variance = _sample_statistics(found.value)
        num_blocks = state.race.num_blocks + 1
        race = state.race._replace(
            num_blocks=num_blocks,
            means=_running_mean(state.race.means, block_means, num_blocks),
            variance=_running_mean(state.race.variance, block_variance, num_blocks),
        )

        challenger_leads, is_decisive = _compare(race, found)
        is_first = state.incumbent.value == jnp.inf
        patience = 1 + context.nfev // (RUN_TO_RACE_RATIO * context.block_size)
        has_ended = is_first | is_decisive | (num_blocks > patience)
        is_replaced = has_ended & (challenger_leads | is_first)

        incumbent_num_blocks = race.incumbent_num_blocks + 1
        incumbent_value = _running_mean(
            jnp.where(is_first, 0, state.incumbent.value),
            block_means[INCUMBENT_HELD_OUT],
            incumbent_num_blocks,
        )
        # The first two rows of a block are in the groups of their own numbers.
        winner = select(
            is_replaced,
            replace(found[CHALLENGER], value=race.means[CHALLENGER_HELD_OUT]),
            replace(found[INCUMBENT], value=incumbent_value),
        )
        winner = replace(winner, value=jnp.where(winner.value < MAX_MEAN, winner.value, jnp.inf))
        race = race._replace(
            num_blocks=jnp.where(has_ended, 0, num_blocks),
            incumbent_num_blocks=jnp.where(is_replaced, num_blocks, incumbent_num_blocks),
        )
        return RacingState(race, winner), SearchInfo()

    def _read_state(self, colony: Colony) -> RacingState:
        return RacingState(colony.memory[self.state_name], colony.memory[RECOMMENDATION])

    def _write_state(self, colony: Colony, state: RacingState) -> Colony:
        return colony.remember(**{self.state_name: state.race, RECOMMENDATION: state.incumbent})


def _groups(block_size: int) -> np.ndarray:
    """Return the group of each row of a block."""
    return np.resize([*GROUPS, INCUMBENT, CHALLENGER], block_size)


def _with_new_challenger(state: RacingState, bits: RandomBits, context: Context) -> Race:
    """Choose the point with the lowest sample, or another search's estimate of the minimiser."""
    race, incumbent = state
    lowest = context.best
    challenger = lowest.x
    z_threshold = jnp.full_like(race.z_threshold, Z_THRESHOLD_LOWEST_SAMPLE)
    lowest_raced = lowest.value
    states = [state for _, state in sorted(context._colony.memory.items())]
    if strategies := [state for state in states if isinstance(state, MAESState)]:
        estimate = strategies[0].estimate_minimizer(context.box)
        is_drawn = draws.unit(bits.words[0, 0], context.box.dtype) < LOWEST_SAMPLE_PROBABILITY
        takes_lowest = is_drawn & (lowest.value != race.lowest_raced)
        takes_lowest |= incumbent.value == jnp.inf
        challenger = jnp.where(takes_lowest, challenger, estimate)
        z_threshold = jnp.where(takes_lowest, z_threshold, Z_THRESHOLD_ESTIMATE)
        lowest_raced = jnp.where(takes_lowest, lowest_raced, race.lowest_raced)
    return race._replace(challenger=challenger, z_threshold=z_threshold, lowest_raced=lowest_raced)


def _sample_statistics(values: Array) -> tuple[Array, Array]:
    """Return the mean of each group, and the pooled variance of the two that are not held out."""
    groups = _groups(len(values))
    values = jnp.clip(values, -MAX_SAMPLE, MAX_SAMPLE)
    means = jnp.stack([values[groups == group].mean() for group in GROUPS])
    decides = np.isin(groups, [INCUMBENT, CHALLENGER])
    sum_of_squares = jnp.where(decides, (values - means[groups]) ** 2, 0).sum()
    return means, sum_of_squares / (int(decides.sum()) - 2)


def _running_mean(mean: Array, latest: Array, count: Array) -> Array:
    """Return the mean of `count` terms, from that of the earlier ones and the `latest`."""
    weight = 1 / count.astype(latest.dtype)
    return (1 - weight) * mean + weight * latest


def _compare(race: Race, found: Points) -> tuple[Array, Array]:
    """Return whether the challenger would win now, and whether the evidence is decisive."""
    samples_per_block = int(np.sum(_groups(len(found.value)) == CHALLENGER))
    per_block = 1 / race.num_blocks.astype(race.variance.dtype)
    standard_error = jnp.sqrt(2 * race.variance * per_block / samples_per_block)
    lead = race.means[INCUMBENT] - race.means[CHALLENGER]
    wins = lead > race.z_threshold * standard_error
    is_decisive = abs(lead) >= DECISIVE_Z * standard_error
    if found.violation is None:
        return wins, is_decisive
    # Constraints have no noise, so a difference in violation decides at once.
    differs = found.violation[INCUMBENT] != found.violation[CHALLENGER]
    is_more_feasible = found.violation[CHALLENGER] < found.violation[INCUMBENT]
    return jnp.where(differs, is_more_feasible, wins), is_decisive | differs
