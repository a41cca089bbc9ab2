"""Success-history adaptive differential evolution (SHADE; Tanabe and Fukunaga 2013)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_meabc import draws
from jax_meabc.colony import Colony, argbest, in_order, ranks
from jax_meabc.model.task import Points, Task, take
from jax_meabc.phases.episode import Episode
from jax_meabc.pytree import node, select, static

SLOTS = 5


class Population(NamedTuple):
    members: Points
    archive: Array  # the parent that each member last replaced
    scales: Array  # the means of F that worked in recent generations
    rates: Array  # and of CR
    slot: Array
    episode: Episode


@node
class SuccessHistory:
    """Generations of current-to-pbest/1/bin, with F and CR drawn near recent successes."""

    members: int = static(default=24)
    generations: int = static(default=3)
    elite: int = static(default=5)
    rate0: Any = 0.5
    window: Any = 4.0
    share: Any = 0.01

    def cost(self, sources: int) -> int:
        return self.members * self.generations

    def fresh(self, colony: Colony, task: Task) -> Population:
        """Members that any trial beats."""
        episode, x = Episode.fresh(colony), jnp.zeros((self.members, task.box.dim), task.box.dtype)
        worst = jax.tree.map(lambda leaf: jnp.full(self.members, leaf), episode.best)
        half = jnp.full(SLOTS, 0.5, x.dtype)
        return Population(
            Points(x, worst.value, worst.violation),
            x,
            half,
            2 * self.rate0 * half,
            jnp.int32(-1),
            episode,
        )

    def prepare(self, colony: Colony, task: Task) -> Colony:
        return colony.remember(population=self.fresh(colony, task))

    def breed(self, colony: Colony, key: draws.Key, task: Task) -> tuple[Array, Array, Array]:
        """The trials, and the F and CR of each."""
        population = colony.memory["population"]
        x, own = population.members.x, jnp.arange(self.members, dtype=jnp.int32)
        words = draws.words(key, 5 + draws.mask_words(task.box.dim), self.members)
        slot, rest = draws.index(words[0], SLOTS)
        place, rest = draws.index(rest, self.elite)
        u, v = (2 * half - 1 for half in draws.two_units(words[1], x.dtype))
        # Near enough a Cauchy and a normal sample, for a fraction of their cost.
        scale = jnp.minimum(abs(take(population.scales, slot) + 0.1 * u / (0.7 - 0.7 * u * u)), 1)
        rate = jnp.clip(take(population.rates, slot) + 0.1 * v * (1 + 1.2 * v * v), 0, 1)
        guide = take(in_order(ranks(population.members, colony.slack), self.elite), place)
        first, second = draws.partners(words[2:4], own, self.members)
        second += self.members * draws.index(rest, 2)[0]
        pool = jnp.concatenate([x, population.archive])
        mutant = x + scale[:, None] * (take(x, guide) - x + take(x, first) - take(pool, second))
        lower, upper = task.box.lower[None], task.box.upper[None]
        mutant = jnp.where(mutant < lower, (x + lower) / 2, mutant)
        mutant = jnp.where(mutant > upper, (x + upper) / 2, mutant)
        return (
            jnp.where(draws.crossover(words[4:], rate, task.box.dim, x.dtype), mutant, x),
            scale,
            rate,
        )

    def generation(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        old = colony.memory["population"]
        x, scale, rate = self.breed(colony, key, task)
        is_new = old.slot < 0
        x = lax.cond(is_new, lambda: task.box.sample(key, self.members), lambda: x)
        colony, trials = colony.evaluate(task, x)
        won = colony.prefers(trials, old.members) & ~is_new
        members = select(~colony.prefers(old.members, trials), trials, old.members)
        gain = abs(old.members.value - trials.value)
        weight = jnp.where(won & (gain < jnp.inf), gain, 0)
        weight /= weight.max()
        learnt = (jnp.arange(SLOTS, dtype=jnp.int32) == old.slot) & (weight.sum() > 0)
        window = 10 + self.window * task.box.dim
        new = Population(
            members=members,
            archive=select(is_new, trials.x, select(won, old.members.x, old.archive)),
            scales=jnp.where(
                learnt, (weight * scale**2).sum() / (weight * scale).sum(), old.scales
            ),
            rates=jnp.where(learnt, (weight * rate).sum() / weight.sum(), old.rates),
            slot=(old.slot + 1) % SLOTS,
            episode=old.episode.after(
                colony, members[argbest(members, colony.slack)], window, self.share
            ),
        )
        spread = members.value.max() - members.value.min()
        flat = spread <= new.episode.negligible(colony, self.share)
        spent = (flat & (new.episode.idle > 0)) | (new.episode.idle > self.idle)
        return colony.remember(population=select(spent, self.fresh(colony, task), new))

    idle: Any = 3

    def __call__(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        def advance(colony: Colony, key: draws.Key) -> tuple[Colony, None]:
            return self.generation(colony, key, task), None

        return lax.scan(advance, colony, draws.split(key, self.generations))[0]
