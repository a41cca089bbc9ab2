"""What the solver and a portfolio ask about a phase, with the answers that suit most phases."""

from typing import Any, ClassVar, Generic, TypeVar, cast

from jax.typing import ArrayLike

from jax_meabc.colony import Colony
from jax_meabc.evaluation.task import Task
from jax_meabc.model.problem import Problem
from jax_meabc.phases.phase import Phase, parts
from jax_meabc.searches.context import Context

State = TypeVar("State")


class Traits(Generic[State]):
    """A phase's flags, and its hints to a `Portfolio`. Override those that differ.

    Every `Search` has them. A plain phase has the defaults, unless it inherits from this class.

    Attributes:
        reads_vectors: Whether it needs each residual and constraint in `EvaluatedBatch.outputs`.
        differentiates: Whether it takes the objective's gradient.
    """

    reads_vectors: ClassVar[bool] = False
    differentiates: ClassVar[bool] = False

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
    def _allows_guided_sample(self) -> bool:
        """Whether the colony's initial sources may be drawn near the best of them."""
        return False

    def _reads_vectors_of(self, problem: Problem) -> bool:
        """Return whether it needs each residual and constraint of this problem."""
        return self.reads_vectors and not problem.noisy

    def _points_per_key(self, task: Task) -> int | None:
        """Return how many adjacent points may share a noisy objective's key. None is a block."""
        return None

    def _is_exhausted(self, state: State) -> ArrayLike:
        """Return whether its restarts have stopped paying, so that a failure ends its bonus."""
        return False

    def _gains_by_width(self, task: Task) -> bool:
        """Return whether more points in each round let it finish in fewer rounds."""
        return False

    def _read_state(self, colony: Colony) -> State:
        """Return the state that the hints are given. A plain phase has none."""
        return cast(State, None)


class ReleasedSearch:
    """A search of the first release. A subclass of it may override the hints of that time."""

    _uncalled: ClassVar[tuple[str, ...]] = ()  # its methods of that time that nothing calls now

    def _refuse_idle_overrides(self) -> None:
        """Refuse a subclass that overrides an uncalled method, unless it may call that itself."""
        cls = type(self)
        base = next(each for each in cls.__mro__ if _is_ours(each))
        names = (*self._uncalled, "propose", "absorb")
        own = [name for name in names if getattr(cls, name, None) is not getattr(base, name, None)]
        if own and {"propose", "absorb"}.isdisjoint(own):
            raise TypeError(
                f"{cls.__name__} overrides {own[0]}, which {base.__name__} no longer calls; "
                "override propose or absorb instead"
            )


class _AttributeTraits(Traits[Colony]):
    """The traits of a phase that gives them as optional attributes, as in the first release."""

    def __init__(self, phase: Any) -> None:
        self.phase = phase
        self.defaults = phase if isinstance(phase, Traits) else Traits()

    def _flag(name: Any) -> Any:
        return property(lambda self: getattr(self.phase, name, False))

    reads_vectors = _flag("reads_vectors")
    differentiates = _flag("differentiates")

    @property
    def has_rounds(self) -> bool:
        has_methods = hasattr(self.phase, "propose") and hasattr(self.phase, "absorb")
        return getattr(self.phase, "has_rounds", has_methods)

    @property
    def _round_width(self) -> int | None:
        return getattr(self.phase, "width", None)

    def _read_state(self, colony: Colony) -> Colony:
        return colony

    def _reads_vectors_of(self, problem: Problem) -> bool:
        return super()._reads_vectors_of(problem) or self.defaults._reads_vectors_of(problem)

    def _points_per_key(self, task: Task) -> int | None:
        return self.defaults._points_per_key(task)

    def weight(self, task: Task) -> float:
        return getattr(self.phase, "appetite", self.defaults.weight)(task)

    def warmup_evals(self, task: Task) -> int:
        return getattr(self.phase, "head_start", self.defaults.warmup_evals)(task)

    def boost(self, state: Colony, context: Context) -> ArrayLike:
        if hasattr(self.phase, "urge"):
            return self.phase.urge(state, context.task)
        return self.defaults.boost(self.defaults._read_state(state), context)

    def is_polishing(self, state: Colony, context: Context) -> ArrayLike:
        if hasattr(self.phase, "only_refines"):
            return self.phase.only_refines(state)
        return self.defaults.is_polishing(self.defaults._read_state(state), context)

    def keeps_turn(self, state: Colony, context: Context) -> ArrayLike:
        if hasattr(self.phase, "goes_free"):
            return self.phase.goes_free(state)
        return self.defaults.keeps_turn(self.defaults._read_state(state), context)


def traits_of(phase: object) -> Traits:
    """Return the traits of any phase, through an adapter if it may give them as attributes."""
    if isinstance(phase, ReleasedSearch) and not is_built_in(phase):
        phase._refuse_idle_overrides()
        return _AttributeTraits(phase)
    return phase if isinstance(phase, Traits) else _AttributeTraits(phase)


def traits_within(phases: tuple[Phase, ...]) -> list[Traits]:
    """Return the traits of the phases, and of every phase nested in them."""
    return [traits_of(part) for part in parts(phases)]


def is_built_in(phase: object) -> bool:
    """Return whether the phase's class is one of this package's own, and no user's subclass."""
    return _is_ours(type(phase))


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("jax_meabc.")
