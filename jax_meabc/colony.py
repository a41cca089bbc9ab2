"""The state of a run, and the updates of it that all phases share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.aliases import alias
from jax_meabc.backend import materialize, set_row
from jax_meabc.evaluation.points import Points, argbest, better
from jax_meabc.evaluation.task import NOISE_KEYS, Task
from jax_meabc.pytree import Leaf, PyTree, array_module, node, replace, select, static

# The entry of `Colony.memory` in which a search may name the point that the run reports.
RECOMMENDATION = "answer"


@node
class Colony:
    """The whole state of a run.

    Attributes:
        sources: The food sources, as flat points, with the values by which the search ranks them.
        trials: For each source, the failed moves since it last improved.
        best: The best point ever evaluated, with its true value and violation.
        slack: The ε of the ε-constrained method: the search counts a violation up to it as none.
            It is None without equalities.
        memory: What phases keep between cycles, under names of their own.
        key: The two 32-bit words from which every draw of the run derives.
        nfev: The evaluations so far.
        nit: The cycles so far.
        stalled: The cycles since `best` last improved.
        budget: The run's `max_evals`.
        history: The best value in each equal part of the budget; None unless asked for.
        algorithm: The name of the algorithm that made the colony.
    """

    sources: Points
    trials: Array
    best: Points
    slack: Array | None
    memory: dict[str, PyTree]
    key: Array
    nfev: Array
    nit: Array
    stalled: Array
    budget: Array
    history: Array | None
    algorithm: str = static()

    @property
    def size(self) -> int:
        """Return the number of sources (SN)."""
        return self.trials.shape[-1]

    @property
    def best_index(self) -> Array:
        """Return the index of the best source, under the current ε."""
        return argbest(self.sources, self.slack)

    @property
    def answer(self) -> Points:
        """Return the point to report: `best`, unless a search recommends one under noise."""
        recommended = self.memory.get(RECOMMENDATION)
        if recommended is None:
            return self.best
        xp = array_module(self)
        exists = recommended.value < np.inf
        # The transposes line `exists` up with the leading axes of a batch of runs.
        return jax.tree.map(lambda a, b: xp.where(exists, a.T, b.T).T, recommended, self.best)

    def prefers(self, a: Points, b: Points) -> Array:
        """Return whether `a` is strictly better than `b`, under the current ε."""
        return better(a, b, self.slack)

    def evaluate(self, task: Task, x: Array) -> tuple["Colony", Points]:
        """Project the rows of `x` onto the box and its grid, and evaluate them.

        Returns:
            The colony with `nfev` and `best` updated, and the points as the search ranks them.
        """
        return self.evaluate_confined(task, task.box.project(x))

    def evaluate_confined(self, task: Task, x: Array) -> tuple["Colony", Points]:
        """Do as `evaluate` does, for rows that are already in the box and on its grid."""
        true_points, ranked_points = task.evaluate_confined(x, self.noise_keys(task, len(x)))
        return replace(self.update_best(true_points), nfev=self.nfev + len(x)), ranked_points

    def evaluate_one(self, task: Task, x: Array) -> tuple["Colony", Points]:
        """Do as `evaluate` does, for a single point with no leading axis."""
        colony, points = self.evaluate(task, x[None])
        return colony, points[0]

    def update_best(self, found: Points, live: Array | None = None) -> "Colony":
        """Replace `best` by the best point in `found`, if that is better with ε = 0.

        With the mask `live`, only the points that it marks compete.
        """
        candidate = found[argbest(found, among=live)]
        improves = better(candidate, self.best)
        if live is not None:
            improves &= live.any()
        return replace(self, best=select(improves, candidate, self.best))

    def count_evals(self, evaluations: Array) -> "Colony":
        """Add to `nfev` evaluations that did not go through `evaluate`."""
        return replace(self, nfev=self.nfev + evaluations)

    def noise_keys(self, task: Task, count: int) -> Array | None:
        """Return the keys for the next `count` evaluations, or None unless the problem is noisy."""
        if not task.problem.noisy:
            return None
        return self._keys_of(self.nfev + jnp.arange(count, dtype=jnp.int32))

    def _keys_of(self, evaluation_numbers: Array) -> Array:
        root = jax.random.wrap_key_data(self.key, impl=NOISE_KEYS)
        return jax.vmap(jax.random.fold_in, (None, 0))(root, evaluation_numbers)

    def accept(self, candidates: Points, attempts: Array | int = 1) -> "Colony":
        """Apply greedy selection between each source and its candidate.

        A strictly better candidate replaces the source and resets its trials. Otherwise the trials
        grow by `attempts`. A source with no attempts ignores its candidate.
        """
        improved = materialize(self.prefers(candidates, self.sources) & (attempts > 0))
        return replace(
            self,
            sources=select(improved, candidates, self.sources),
            trials=jnp.where(improved, 0, self.trials + attempts),
        )

    def put(self, index: Array, point: Points, when: Array | bool = True) -> "Colony":
        """Make `point` the source at `index` and reset its trials, if `when` is true."""
        sources = jax.tree.map(
            lambda rows, row: set_row(rows, index, row, when), self.sources, point
        )
        trials = set_row(self.trials, index, jnp.int32(0), when)
        return replace(self, sources=sources, trials=trials)

    def offer(self, index: Array, point: Points) -> "Colony":
        """Make `point` the source at `index`, if it is strictly better than that source."""
        return self.put(index, point, self.prefers(point, self.sources[index]))

    def remember(self, **entries: PyTree) -> "Colony":
        """Store in `memory` what a phase needs in a later cycle."""
        return replace(self, memory=self.memory | entries)

    # The names of earlier releases.
    noted = alias(update_best)
    charge = alias(count_evals)
    leader = alias("best_index")


def feasible_value(colony: Colony) -> Leaf:
    """Return the value of the colony's answer, or infinity while that point is infeasible."""
    answer = colony.answer
    if answer.violation is None:
        return answer.value
    return array_module(answer).where(answer.violation > 0, float("inf"), answer.value)
