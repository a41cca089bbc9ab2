"""Restarts for a colony that works in cycles."""

import jax.numpy as jnp
from jax import lax

from jax_meabc import draws
from jax_meabc.colony import Colony
from jax_meabc.evaluation.task import Task
from jax_meabc.phases.phase import Phase, prepare_all, run_all, total_cost
from jax_meabc.pytree import node, replace
from jax_meabc.searches.bees import cycles_per_review
from jax_meabc.searches.context import Context
from jax_meabc.searches.stagnation import GAP_FRACTION, StagnationMonitor


@node
class Restarting:
    """A phase that runs others, and draws all sources anew once the best one has stagnated.

    `meabc_plus` does not use it, because `Bees` restarts by itself.

    Attributes:
        bees: The phases of one cycle.
    """

    bees: tuple[Phase, ...]

    def cost(self, sources: int) -> int:
        """Return the most evaluations of one call, which is a cycle or a restart."""
        return max(total_cost(self.bees, sources), sources)

    def prepare(self, colony: Colony, task: Task) -> Colony:
        """Set up the states of its phases, and its own `StagnationMonitor`."""
        colony = prepare_all(self.bees, colony, task)
        return colony.remember(bees=StagnationMonitor.init(Context(colony, task)))

    def scatter(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        """Replace every source by a uniform point of the box."""
        colony, sources = colony.evaluate(task, task.box.sample(key, colony.size))
        colony = replace(colony, sources=sources, trials=jnp.zeros_like(colony.trials))
        return colony.remember(bees=StagnationMonitor.init(Context(colony, task)))

    def forage(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        """Run one cycle of its phases, and record the progress of the best source."""
        colony = run_all(self.bees, colony, draws.split(key, len(self.bees)), task)
        monitor = colony.memory["bees"].update(
            Context(colony, task),
            found=colony.sources[colony.best_index],
            window=cycles_per_review(task.box.dim),
            gap_fraction=GAP_FRACTION,
        )
        return colony.remember(bees=monitor)

    def __call__(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        return lax.cond(
            colony.memory["bees"].idle > 0,
            lambda colony: self.scatter(colony, key, task),
            lambda colony: self.forage(colony, key, task),
            colony,
        )
