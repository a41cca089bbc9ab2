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
from jax_meabc.colony import Colony, ahead, argbest
from jax_meabc.model import checks
from jax_meabc.model.task import Points, Task, take
from jax_meabc.phases.episode import Episode, score
from jax_meabc.phases.gaussian import Gaussian, Rates, Sums
from jax_meabc.pytree import node, static

MAX_BLOCKS = 64
GROWTH = 3  # of the population, from one large episode to the next
SIGMA = 0.2  # at the start, in widths of the box; a local episode takes up to 100 times less
LOCAL_COST = 2  # large episodes get this many times the evaluations of local ones
NEAR_BEST = 0.15  # the share of local episodes that start at the best point
HOPELESS = 0.03  # see `Episode.negligible`
MAX_IDLE = 4


def block_size(dim: int) -> int:
    """The usual population of CMA-ES."""
    return 4 + int(3 * math.log(max(dim, 2)))


def _rates(mean: Array, blocks: Array) -> Rates:
    size = block_size(len(mean))
    table = [Rates.of(len(mean), size * count) for count in range(1, MAX_BLOCKS + 1)]
    return Rates(*take(jnp.array(np.array(table), mean.dtype), blocks - 1))


class Schedule(NamedTuple):
    blocks: Array  # in a generation of this episode
    largest: Array  # in a generation of the last large episode
    local: Array  # whether this episode is a small, local one
    balance: Array  # blocks spent on large episodes, less the weighted blocks on local ones


class Strategy(NamedTuple):
    gaussian: Gaussian
    schedule: Schedule
    episode: Episode
    scores: Points  # of this generation, by block
    block: Array  # the next to evaluate
    seed: Array  # the word from which this generation's samples derive


@node
class MatrixAdaptation:
    """Advance the strategy by as many blocks as fit in `evals` evaluations."""

    evals: int = static(default=75)

    def __post_init__(self) -> None:
        checks.settle(
            self, evals=checks.size("evals", self.evals, block_size(checks.MAX_VARIABLES))
        )

    def cost(self, sources: int) -> int:
        return self.evals

    def prepare(self, colony: Colony, task: Task) -> Colony:
        episode, one = Episode.fresh(colony), jnp.int32(1)
        shape = (MAX_BLOCKS, block_size(task.box.dim))
        mean = task.box.unfold(colony.sources[colony.leader].x)
        strategy = Strategy(
            gaussian=Gaussian.around(mean, jnp.asarray(SIGMA, mean.dtype)),
            schedule=Schedule(one, one, jnp.bool_(False), jnp.zeros((), mean.dtype)),
            episode=episode,
            scores=jax.tree.map(lambda worst: jnp.full(shape, worst), episode.best),
            block=jnp.int32(0),
            seed=jnp.uint32(0),
        )
        return colony.remember(strategy=strategy)

    def samples(self, strategy: Strategy, block: Array) -> tuple[Array, Array]:
        """The z and Mz of one block of this generation."""
        mean = strategy.gaussian.mean
        key = draws.key_of(strategy.seed + block.astype(jnp.uint32))
        z = draws.coarse_normals(key, block_size(len(mean)), len(mean), mean.dtype)
        return z, strategy.gaussian.steps(z)

    def sums(
        self, colony: Colony, strategy: Strategy, block: Array, z: Array, steps: Array
    ) -> Sums:
        """One block's part of the update, once the whole generation is scored."""
        own, order = strategy.scores[block], jnp.arange(len(z), dtype=jnp.int32)

        def add_rivals(other: Array, places: Array) -> Array:
            earlier = (other * len(z) + order)[:, None] < (block * len(z) + order)[None]
            return places + ahead(strategy.scores[other], own, earlier, colony.slack)

        blocks = strategy.schedule.blocks
        places = lax.fori_loop(jnp.int32(0), blocks, add_rivals, jnp.zeros_like(order))
        return strategy.gaussian.sums(z, steps, places, _rates(strategy.gaussian.mean, blocks))

    def restarted(self, colony: Colony, strategy: Strategy, key: draws.Key, task: Task) -> Strategy:
        box, schedule = task.box, strategy.schedule
        place_key, choice_key = draws.split(key, 2)
        depth, chance = draws.two_units(draws.words(choice_key), box.dtype)
        local = schedule.balance > 0
        largest = jnp.where(
            local, schedule.largest, jnp.minimum(GROWTH * schedule.largest, MAX_BLOCKS)
        )
        mean = jnp.where(local & (chance < NEAR_BEST), colony.best.x, box.sample(place_key, 1)[0])
        sigma = SIGMA * jnp.where(local, 0.01**depth, 1)
        return strategy._replace(
            gaussian=Gaussian.around(box.unfold(box.confine(mean)), sigma),
            schedule=Schedule(jnp.where(local, 1, largest), largest, local, schedule.balance),
            episode=Episode.fresh(colony),
        )

    def learn(
        self,
        colony: Colony,
        strategy: Strategy,
        last: tuple[Array, Array],
        key: draws.Key,
        task: Task,
    ) -> Strategy:
        """End a generation, whose last block of samples is at hand."""
        box, schedule = task.box, strategy.schedule

        def add_block(block: Array, total: Sums) -> Sums:
            part = self.sums(colony, strategy, block, *self.samples(strategy, block))
            return jax.tree.map(jnp.add, total, part)

        total = self.sums(colony, strategy, schedule.blocks - 1, *last)
        total = lax.fori_loop(jnp.int32(0), schedule.blocks - 1, add_block, total)
        gaussian = strategy.gaussian.updated(
            total, _rates(strategy.gaussian.mean, schedule.blocks), box.width
        )
        spent = schedule.blocks.astype(box.dtype) * jnp.where(schedule.local, -LOCAL_COST, 1)
        strategy = strategy._replace(
            gaussian=gaussian,
            schedule=schedule._replace(balance=schedule.balance + spent),
            block=jnp.int32(0),
        )
        reach = gaussian.reach
        resolution = jnp.finfo(box.dtype).eps * (abs(gaussian.mean) + 1e-4 * box.width)
        lost = jnp.all(reach * box.width <= resolution) | ~(reach.max() < 1e3)
        over = lost | strategy.episode.is_spent(
            colony, strategy.scores.value[0], HOPELESS, MAX_IDLE
        )
        return lax.cond(over, lambda: self.restarted(colony, strategy, key, task), lambda: strategy)

    def advance(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        """Evaluate one block."""
        strategy, box = colony.memory["strategy"], task.box
        block, gaussian, blocks = strategy.block, strategy.gaussian, strategy.schedule.blocks
        strategy = strategy._replace(
            seed=jnp.where(block == 0, jax.random.key_data(key)[0], strategy.seed)
        )
        z, steps = self.samples(strategy, block)
        x = lax.optimization_barrier(
            box.fold(gaussian.mean[None] + (gaussian.sigma * box.width)[None] * steps)
        )
        colony, found = colony.evaluate(task, x)
        found = score(found)
        window = 5 * blocks + 15 * box.dim // len(z)
        strategy = strategy._replace(
            scores=jax.tree.map(
                lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, block, 0),
                strategy.scores,
                found,
            ),
            episode=strategy.episode.after(
                colony, found[argbest(found, colony.slack)], window, HOPELESS
            ),
            block=block + 1,
        )
        after = lax.cond(
            block + 1 == blocks,
            lambda: self.learn(colony, strategy, (z, steps), key, task),
            lambda: strategy,
        )
        return colony.remember(strategy=after)

    def __call__(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        def advance(colony: Colony, key: draws.Key) -> tuple[Colony, None]:
            return self.advance(colony, key, task), None

        return lax.scan(advance, colony, draws.split(key, self.evals // block_size(task.box.dim)))[
            0
        ]
