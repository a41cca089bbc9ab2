"""What only some searches do. The solver and a portfolio know each role by its class."""

import abc
from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import Points
from jax_meabc.evaluation.task import Outputs, Task
from jax_meabc.phases.phase import Phase, parts
from jax_meabc.pytree import PyTree
from jax_meabc.searches.blocks import block_size
from jax_meabc.searches.random_bits import RandomBits


class Report(NamedTuple):
    """What a search tells the solver of its own state. None is no opinion."""

    njev: Array  # its evaluations that took JAX's derivatives
    is_exact: Array | None = None  # whether no better value is possible
    has_agreed: Array | None = None  # whether its restarts agree
    patience: Array | None = None  # the cycles that it would wait for an improvement
    next_cost: Array | None = None  # the evaluations of its next cycle
    is_unfinished: Array | None = None  # whether the run is a failure if its budget ends now
    is_flat: Array | None = None  # whether no variable has had any effect


class ReportingState(abc.ABC):
    """An entry of `Colony.memory` that makes a `Report`. A named tuple joins by `register`."""

    @abc.abstractmethod
    def report(self) -> Report:
        """Return its counts, and its reasons to end the run."""


def reported(colony: Colony, field: str) -> list[Array]:
    """Return one field of the `Report` of each state that has an opinion on it."""
    states = [state for state in colony.memory.values() if isinstance(state, ReportingState)]
    values = [getattr(state.report(), field) for state in states]
    return [value for value in values if value is not None]


class FoundFront(NamedTuple):
    """The points that a search for several objectives keeps, on a leading axis."""

    x: Array
    objectives: Array  # as minimised
    violation: Array
    is_nondominated: Array
    balanced: Array  # the index of the point to report as the run's answer


class FrontSearch(abc.ABC):
    """A search for several objectives. Its `tell` gets the run's initial points too."""

    size: int  # the most points on its front

    @abc.abstractmethod
    def _find_front(self, colony: Colony, x: Array, outputs: Outputs, is_done: Array) -> FoundFront:
        """Return its front, as if it had also been told the points `x` that are done."""


class LossProxy(abc.ABC):
    """Weighted least squares that a fit's scans minimise in place of another loss.

    It is a PyTree within an algorithm, but its leaves are a model's data, and no settings.
    """

    @abc.abstractmethod
    def __call__(self, best: PyTree, args: PyTree) -> Callable[[PyTree], Array]:
        """Return the function from a point to its residuals, with weights that suit `best`."""


class Differentiator:
    """A search that may ask the run for JAX's derivatives at a point."""

    @property
    def _autodiff(self) -> bool | None:
        """Its setting, as `autodiff` of `meabc_plus`. One that asks for others has False."""
        return False

    def _wants_derivatives(self, colony: Colony, task: Task) -> ArrayLike:
        """Return whether it wants JAX's derivatives at its block's first point, and no others."""
        raise NotImplementedError

    def _derivative_cost(self, colony: Colony, task: Task) -> ArrayLike:
        """Return the evaluations that a portfolio charges for a round with JAX's derivatives."""
        return block_size(task)

    def _is_mid_iteration(self, colony: Colony) -> ArrayLike:
        """Return whether its turn goes on, because its last block alone can show no progress."""
        return False


def autodiff_settings(phases: tuple[Phase, ...]) -> set[bool | None]:
    """Return the `autodiff` of each phase, nested or not, that takes derivatives from the run."""
    return {part._autodiff for part in parts(phases) if isinstance(part, Differentiator)} - {False}


def uses_autodiff(phases: tuple[Phase, ...]) -> bool:
    """Return whether any phase takes JAX's derivatives where there are some."""
    return bool(autodiff_settings(phases))


def wants_derivatives(search: object, colony: Colony, task: Task) -> ArrayLike:
    """Return whether only the first point of the block is to be evaluated, with derivatives."""
    return isinstance(search, Differentiator) and search._wants_derivatives(colony, task)


class KeySharer(abc.ABC):
    """A phase under which points that are compared may get one key (common random numbers)."""

    @abc.abstractmethod
    def _key_stride(self, colony: Colony, task: Task) -> ArrayLike:
        """Return how many adjacent points of the pending block share each key."""


def key_stride(search: object, colony: Colony, task: Task) -> ArrayLike:
    """Return how many adjacent points share each key. They get that of the earliest."""
    return search._key_stride(colony, task) if isinstance(search, KeySharer) else 1


class Observer(abc.ABC):
    """A member of a portfolio that sees the blocks of all members."""

    @abc.abstractmethod
    def _revise(self, colony: Colony, x: Array, bits: RandomBits, task: Task) -> Array:
        """Return a proposed block as it would have it."""

    @abc.abstractmethod
    def _observe(self, colony: Colony, points: Points, task: Task) -> Colony:
        """Take note of an evaluated block."""
