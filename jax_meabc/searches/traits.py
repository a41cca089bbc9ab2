"""What the solver and a portfolio ask about a phase, with the answers that suit most phases."""

import functools
from typing import ClassVar, Generic, NamedTuple, TypeVar, cast

from jax import Array
from jax.typing import ArrayLike

from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import Points
from jax_meabc.evaluation.task import Outputs, Task
from jax_meabc.phases.phase import Phase, parts
from jax_meabc.searches.context import Context
from jax_meabc.searches.random_bits import RandomBits

State = TypeVar("State")


class FoundFront(NamedTuple):
    """The points that a search for several objectives keeps, on a leading axis."""

    x: Array
    objectives: Array  # as minimised
    violation: Array
    is_nondominated: Array
    balanced: Array  # the index of the point to report as the run's answer


class Traits(Generic[State]):
    """A phase's flags, and its hints to a `Portfolio`. Override those that differ.

    Every `Search` has them. A plain phase has the defaults, unless it inherits from this class.

    Attributes:
        reads_vectors: Whether it needs each residual and constraint in `EvaluatedBatch.outputs`.
        differentiates: Whether it takes the objective's gradient.
    """

    reads_vectors: ClassVar[bool] = False
    differentiates: ClassVar[bool] = False
    _hears_initial_points: ClassVar[bool] = False  # whether `tell` gets the run's first blocks too

    @property
    def has_rounds(self) -> bool:
        """Whether it proposes points for others to evaluate, and never calls the objective."""
        return False

    def weight(self, task: Task) -> float:
        """Return a factor on its share for this problem. With 0 it is not even compiled."""
        return 1

    def warmup_evals(self, task: Task) -> int:
        """Return a head start, in evaluations at its plain share. Bonuses stretch it."""
        return 0

    def boost(self, state: State, context: Context) -> ArrayLike:
        """Return a further factor on its share, which may change during a run."""
        return 1

    def is_polishing(self, state: State, context: Context) -> ArrayLike:
        """Return whether it only refines another search's point, which then keeps the bonus."""
        return False

    def keeps_turn(self, state: State, context: Context) -> ArrayLike:
        """Return whether the turn just taken is not charged, so that it goes again."""
        return False

    @property
    def _round_width(self) -> int | None:
        """The width of a round, if the phase chooses it."""
        return None

    @property
    def _autodiff(self) -> bool | None:
        """Whether it takes JAX's derivatives from the run, as `autodiff` of `meabc_plus` says."""
        return False

    @property
    def _front_size(self) -> int | None:
        """The most points on its Pareto front, or None if it is for one objective."""
        return None

    def _find_front(self, colony: Colony, x: Array, outputs: Outputs, is_done: Array) -> FoundFront:
        """Return its front, as if it had also been told the points `x` that are done."""
        raise NotImplementedError

    def _wants_derivatives(self, state: State, context: Context) -> ArrayLike:
        """Return whether only the first point of its block is to be evaluated, with derivatives."""
        return False

    def _is_mid_iteration(self, state: State) -> ArrayLike:
        """Return whether its turn goes on, because its last block alone can show no progress."""
        return False

    def _revise(self, colony: Colony, x: Array, bits: RandomBits, task: Task) -> Array:
        """Return the block that any member of its portfolio has proposed, as it would have it."""
        return x

    def _observe(self, colony: Colony, points: Points, task: Task) -> Colony:
        """Take note of the evaluated block of any member of its portfolio."""
        return colony

    def _read_state(self, colony: Colony) -> State:
        """Return the state that the hints are given. A plain phase has none."""
        return cast(State, None)


@functools.singledispatch
def traits_of(phase: object) -> Traits:
    """Return the traits of any phase. `compat` extends this to phases of earlier releases."""
    return phase if isinstance(phase, Traits) else Traits()


def uses_autodiff(phases: tuple[Phase, ...]) -> bool:
    """Return whether any phase, nested or not, takes JAX's derivatives where there are some."""
    return any(traits._autodiff is not False for traits in traits_within(phases))


def traits_within(phases: tuple[Phase, ...]) -> list[Traits]:
    """Return the traits of the phases, and of every phase nested in them."""
    return [traits_of(part) for part in parts(phases)]
