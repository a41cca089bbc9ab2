"""Success-history adaptive differential evolution (SHADE; Tanabe and Fukunaga 2013)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_meabc import draws
from jax_meabc.colony import Colony, argbest, in_order, ranks
from jax_meabc.model.task import Points, Task, take
from jax_meabc.phases.searches.episode import Episode
from jax_meabc.pytree import node, replace, select

MEMBERS, ELITE, GENERATIONS = 24, 5, 3
SLOTS = 5  # generations that the history remembers
HOPELESS = 0.04  # see `Episode.negligible`
MAX_IDLE = 3


class Population(NamedTuple):
    members: Points
    archive: Array  # the parent that each member last replaced
    scales: Array  # the means of F that worked in recent generations
    rates: Array  # and of CR
    slot: Array  # the next to write; −1 until the members are placed
    episode: Episode


class Brood(NamedTuple):
    x: Array
    scale: Array
    rate: Array


def _unplaced(colony: Colony) -> Population:
    """Members that any trial replaces."""
    episode, best = Episode.fresh(colony), colony.best.x
    x, ones = jnp.zeros((MEMBERS, len(best)), best.dtype), jnp.ones(SLOTS, best.dtype)
    worst = jax.tree.map(lambda leaf: jnp.full(MEMBERS, leaf), episode.best)
    return Population(replace(worst, x=x), x, 0.5 * ones, 0.95 * ones, jnp.int32(-1), episode)


def breed(colony: Colony, population: Population, key: draws.Key, task: Task) -> Brood:
    """A trial for each member, by current-to-pbest/1/bin."""
    x, own = population.members.x, jnp.arange(MEMBERS, dtype=jnp.int32)
    words = draws.words(key, 5 + draws.mask_words(task.box.dim), MEMBERS)
    slot, rest = draws.index(words[0], SLOTS)
    place, rest = draws.index(rest, ELITE)
    u, v = (2 * half - 1 for half in draws.two_units(words[1], x.dtype))
    # Near enough a Cauchy and a normal sample, for a fraction of their cost.
    scale = jnp.minimum(abs(take(population.scales, slot) + u / (7 - 7 * u * u)), 1)
    rate = jnp.clip(take(population.rates, slot) + 0.1 * v * (1 + 1.2 * v * v), 0, 1)
    guide = take(in_order(ranks(population.members, colony.slack), ELITE), place)
    first, second = draws.partners(words[2:4], own, MEMBERS)
    pool = jnp.concatenate([x, population.archive])
    second += MEMBERS * draws.index(rest, 2)[0]
    mutant = x + scale[:, None] * (take(x, guide) - x + take(x, first) - take(pool, second))
    lower, upper = task.box.lower[None], task.box.upper[None]
    mutant = jnp.where(mutant < lower, (x + lower) / 2, mutant)
    mutant = jnp.where(mutant > upper, (x + upper) / 2, mutant)
    crosses = draws.crossover(words[4:], rate, task.box.dim, x.dtype)
    return Brood(jnp.where(crosses, mutant, x), scale, rate)


def survive(colony: Colony, old: Population, brood: Brood, trials: Points) -> Population:
    """Keep the better of each pair, and remember the F and CR that gained, weighted by the gain."""
    is_new = old.slot < 0
    won = colony.prefers(trials, old.members) & ~is_new
    members = select(colony.prefers(old.members, trials), old.members, trials)
    gain = abs(old.members.value - trials.value)
    weight = jnp.where(won & (gain < jnp.inf), gain, 0)
    learnt = (jnp.arange(SLOTS, dtype=jnp.int32) == old.slot) & (weight.max() > 0)
    weight /= jnp.where(weight.max() > 0, weight.max(), 1)

    def remembered(history: Array, values: Array, weight: Array) -> Array:
        return jnp.where(learnt, (weight * values).sum() / weight.sum(), history)

    leader, window = members[argbest(members, colony.slack)], 10 + 2 * len(colony.best.x)
    return Population(
        members=members,
        archive=select(is_new, trials.x, select(won, old.members.x, old.archive)),
        scales=remembered(old.scales, brood.scale, weight * brood.scale),
        rates=remembered(old.rates, brood.rate, weight),
        slot=(old.slot + 1) % SLOTS,
        episode=old.episode.after(colony, leader, window, HOPELESS),
    )


@node
class SuccessHistory:
    """A few generations of a population of its own, which starts afresh when it stalls."""

    def cost(self, sources: int) -> int:
        return MEMBERS * GENERATIONS

    def prepare(self, colony: Colony, task: Task) -> Colony:
        return colony.remember(population=_unplaced(colony))

    def __call__(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        def generation(colony: Colony, key: draws.Key) -> tuple[Colony, None]:
            old = colony.memory["population"]
            key, place_key = draws.split(key, 2)
            brood = breed(colony, old, key, task)
            x = lax.cond(old.slot < 0, lambda: task.box.sample(place_key, MEMBERS), lambda: brood.x)
            colony, trials = colony.evaluate(task, x)
            new = survive(colony, old, brood, trials)
            spent = new.episode.is_spent(colony, new.members.value, HOPELESS, MAX_IDLE)
            return colony.remember(population=select(spent, _unplaced(colony), new)), None

        return lax.scan(generation, colony, draws.split(key, GENERATIONS))[0]
