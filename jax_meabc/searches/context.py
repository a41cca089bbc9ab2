"""What a search may read of the run that it is part of."""

from typing import cast

from jax import Array

from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import Points
from jax_meabc.evaluation.task import Task
from jax_meabc.model.box import Box
from jax_meabc.searches.blocks import block_size


class Context:
    """A read-only view of a run, which every method of a `Search` is given.

    Points are flat vectors in the coordinates of `box`, and values are to be minimised.
    """

    def __init__(self, colony: Colony, task: Task) -> None:
        self._colony = colony
        self._task = task

    @property
    def task(self) -> Task:
        """The problem, for its fixed facts such as `task.constrained`."""
        return self._task

    @property
    def box(self) -> Box:
        """The search space, with its `lower`, `upper`, `width`, `dim` and `dtype`."""
        return self._task.box

    @property
    def block_size(self) -> int:
        """The number of points that `Search.ask` must return."""
        return block_size(self._task)

    @property
    def best(self) -> Points:
        """The best point that any search has evaluated: its `x`, `value` and `violation`."""
        return self._colony.best

    @property
    def slack(self) -> Array | None:
        """The violation ε that rankings still forgive, or None without equality constraints."""
        return self._colony.slack

    @property
    def nfev(self) -> Array:
        """The evaluations that the whole run has made."""
        return self._colony.nfev

    def prefers(self, a: Points, b: Points) -> Array:
        """Return whether `a` strictly beats `b`: by violation beyond `slack`, and then by value."""
        return self._colony.prefers(a, b)

    @property
    def _is_ranked_by_violation(self) -> bool:
        """Whether ranked points have a violation. Under a penalty it is part of their value."""
        return self._colony.sources.violation is not None


def context_without_task(colony: Colony) -> Context:
    """Return a context for a released method that is given no task, and needs none."""
    return Context(colony, cast(Task, None))
