"""An evolution strategy that learns the problem's rotation and scaling, with restarts.

Restarts alternate between ever larger populations, which see through ruggedness, and small
local ones (BIPOP; Hansen 2009). Array sizes are fixed, so a generation is a varying number of
equal blocks. Only their scores are kept: their samples are drawn again from the same key.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc import draws
from jax_meabc.backend import once
from jax_meabc.colony import Colony, ahead, argbest
from jax_meabc.model import checks
from jax_meabc.model.box import Box
from jax_meabc.model.task import Points, Task, take
from jax_meabc.phases.searches.episode import Episode, score
from jax_meabc.phases.searches.gaussian import Gaussian, Rates, Sums
from jax_meabc.pytree import node, static

MAX_BLOCKS = 64
GROWTH = 3  # of the population, from one large episode to the next
SIGMA = 0.2  # at the start, in box widths; large episodes take half, local ones down to 1%
# Large episodes get this many times the evaluations of local ones, by which kind last led.
LARGE_LEADS, LOCAL_LEADS = 6, 2
NEAR_BEST = 0.15  # the share of local episodes that start at the best point
HOPELESS = 0.03  # see `Episode.negligible`
MAX_IDLE_LOCAL, MAX_IDLE_LARGE = 4, 6  # a large population is slow to beat its luckiest sample


def block_size(dim: int) -> int:
    """The usual population of CMA-ES."""
    return 4 + int(3 * math.log(max(dim, 2)))


class Schedule(NamedTuple):
    blocks: Array  # in a generation of this episode
    largest: Array  # in a generation of the last large episode
    local: Array  # whether this episode is a small, local one
    local_leads: Array  # whether the last episode to end in the lead had one block
    balance: Array  # blocks spent on large episodes, less the weighted blocks on local ones


class Strategy(NamedTuple):
    gaussian: Gaussian
    schedule: Schedule
    episode: Episode
    scores: Points  # of this generation, by block
    block: Array  # the next to evaluate
    seed: Array  # the word from which this generation's samples derive


def _rates(strategy: Strategy) -> Rates:
    dim, dtype = len(strategy.gaussian.mean), strategy.gaussian.mean.dtype
    table = [Rates.of(dim, block_size(dim) * blocks) for blocks in range(1, MAX_BLOCKS + 1)]
    return Rates(*take(jnp.array(np.array(table), dtype), strategy.schedule.blocks - 1))


def _samples(strategy: Strategy, block: Array) -> tuple[Array, Array]:
    """The z and Mz of one block of this generation."""
    mean, key = strategy.gaussian.mean, draws.key_of(strategy.seed + block.astype(jnp.uint32))
    z = draws.coarse_normals(key, block_size(len(mean)), len(mean), mean.dtype)
    return z, strategy.gaussian.steps(z)


def _sums(colony: Colony, strategy: Strategy, block: Array, z: Array, steps: Array) -> Sums:
    """One block's part of the update, once the whole generation is scored."""
    own, order = strategy.scores[block], jnp.arange(len(z), dtype=jnp.int32)

    def add_rivals(other: Array, places: Array) -> Array:
        earlier = (other * len(z) + order)[:, None] < (block * len(z) + order)[None]
        return places + ahead(strategy.scores[other], own, earlier, colony.slack)

    places = lax.fori_loop(np.int32(0), strategy.schedule.blocks, add_rivals, 0 * order)
    return strategy.gaussian.sums(z, steps, places, _rates(strategy))


def _learnt(colony: Colony, strategy: Strategy, last: tuple[Array, Array], box: Box) -> Strategy:
    """The strategy after a generation, whose last block of samples is still at hand."""
    schedule = strategy.schedule

    def add_block(block: Array, total: Sums) -> Sums:
        part = _sums(colony, strategy, block, *_samples(strategy, block))
        return jax.tree.map(jnp.add, total, part)

    total = _sums(colony, strategy, schedule.blocks - 1, *last)
    total = lax.fori_loop(np.int32(0), schedule.blocks - 1, add_block, total)
    local_cost = jnp.where(schedule.local_leads, LOCAL_LEADS, LARGE_LEADS)
    spent = (schedule.blocks * jnp.where(schedule.local, -local_cost, 1)).astype(box.dtype)
    return strategy._replace(
        gaussian=strategy.gaussian.updated(total, _rates(strategy), box.width),
        schedule=schedule._replace(balance=schedule.balance + spent),
        block=jnp.int32(0),
    )


def _is_over(colony: Colony, strategy: Strategy, box: Box) -> Array:
    """Whether the episode is spent, or its steps have vanished or exploded."""
    reach = strategy.gaussian.reach
    resolution = jnp.finfo(box.dtype).eps * (abs(strategy.gaussian.mean) + 1e-4 * box.width)
    lost = jnp.all(reach * box.width <= resolution) | ~(reach.max() < 1e3)
    max_idle = jnp.where(strategy.schedule.local, MAX_IDLE_LOCAL, MAX_IDLE_LARGE)
    return lost | strategy.episode.is_spent(colony, strategy.scores.value[0], HOPELESS, max_idle)


def _restarted(colony: Colony, strategy: Strategy, key: draws.Key, box: Box) -> Strategy:
    blocks, largest, _, local_leads, balance = strategy.schedule
    leads = strategy.episode.best.value <= colony.best.value
    local_leads = jnp.where(leads, blocks == 1, local_leads)
    place_key, choice_key = draws.split(key, 2)
    depth, chance = draws.two_units(draws.words(choice_key), box.dtype)
    local = balance > 0
    largest = jnp.where(local, largest, jnp.minimum(GROWTH * largest, MAX_BLOCKS))
    mean = jnp.where(local & (chance < NEAR_BEST), colony.best.x, box.sample(place_key, 1)[0])
    sigma = SIGMA * jnp.where(local, 0.01**depth, 0.5)
    return strategy._replace(
        gaussian=Gaussian.around(box.unfold(box.confine(mean)), sigma),
        schedule=Schedule(jnp.where(local, 1, largest), largest, local, local_leads, balance),
        episode=Episode.fresh(colony),
    )


def _scored(colony: Colony, strategy: Strategy, found: Points) -> Strategy:
    """The strategy with one more block of scores."""

    def write(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, strategy.block, 0)

    size, dim = found.x.shape
    top, window = found[argbest(found, colony.slack)], 5 * strategy.schedule.blocks
    return strategy._replace(
        scores=jax.tree.map(write, strategy.scores, score(found)),
        episode=strategy.episode.after(colony, top, window + 15 * dim // size, HOPELESS),
        block=strategy.block + 1,
    )


def _one_block(colony: Colony, key: draws.Key, task: Task) -> Colony:
    strategy, box = colony.memory["strategy"], task.box
    seed = jnp.where(strategy.block == 0, jax.random.key_data(key)[0], strategy.seed)
    strategy = strategy._replace(seed=seed)
    z, steps = _samples(strategy, strategy.block)
    y = strategy.gaussian.mean[None] + (strategy.gaussian.sigma * box.width)[None] * steps
    colony, found = colony.evaluate(task, once(box.fold(y)))
    strategy = _scored(colony, strategy, found)

    def end_generation() -> Strategy:
        new = _learnt(colony, strategy, (z, steps), box)
        over = _is_over(colony, new, box)
        return lax.cond(over, lambda: _restarted(colony, new, key, box), lambda: new)

    complete = strategy.block == strategy.schedule.blocks
    return colony.remember(strategy=lax.cond(complete, end_generation, lambda: strategy))


@node
class MatrixAdaptation:
    """Advance the strategy by as many blocks as fit in `evals` evaluations."""

    evals: int = static(default=75)

    def __post_init__(self) -> None:
        one_block = block_size(checks.MAX_VARIABLES)
        checks.settle(self, evals=checks.size("evals", self.evals, one_block))

    def cost(self, sources: int) -> int:
        return self.evals

    def prepare(self, colony: Colony, task: Task) -> Colony:
        episode, one = Episode.fresh(colony), jnp.int32(1)
        shape = (MAX_BLOCKS, block_size(task.box.dim))
        mean = task.box.unfold(colony.sources[colony.leader].x)
        strategy = Strategy(
            gaussian=Gaussian.around(mean, jnp.asarray(SIGMA, mean.dtype)),
            schedule=Schedule(
                one, one, jnp.bool_(False), jnp.bool_(True), jnp.zeros((), mean.dtype)
            ),
            episode=episode,
            scores=jax.tree.map(lambda worst: jnp.full(shape, worst), episode.best),
            block=jnp.int32(0),
            seed=jnp.uint32(0),
        )
        return colony.remember(strategy=strategy)

    def __call__(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        keys = draws.split(key, self.evals // block_size(task.box.dim))
        return lax.scan(lambda colony, key: (_one_block(colony, key, task), None), colony, keys)[0]
