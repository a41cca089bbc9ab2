"""The interface of a search, which proposes blocks of points and learns from their values.

A search never calls the objective. So several searches share one place of evaluation in the
compiled loop, and the caller can evaluate the points instead, with `jax_meabc.ask` and `tell`.
"""

import abc
import warnings
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jax_meabc import draws
from jax_meabc.colony import RECOMMENDATION, Colony
from jax_meabc.evaluation.derivatives import ExactDerivatives, measure_or_differentiate
from jax_meabc.evaluation.points import Points, argbest, better
from jax_meabc.evaluation.task import Outputs, Task
from jax_meabc.pytree import T, is_key, replace
from jax_meabc.searches import samples
from jax_meabc.searches.agreement import AgreementInfo, confirms_best, final_value
from jax_meabc.searches.blocks import EVALS_PER_CYCLE, block_size
from jax_meabc.searches.context import Context
from jax_meabc.searches.random_bits import RandomBits, draw_bits
from jax_meabc.searches.roles import key_stride, wants_derivatives
from jax_meabc.searches.traits import State, Traits

# In `Colony.memory`.
RESERVED_NAMES = ("accounts", "pending", "Portfolio", RECOMMENDATION, samples.STATE_NAME)


class EvaluatedBatch(NamedTuple):
    """The block that a search asked for, with its values.

    Attributes:
        points: The points as evaluated, in the box and on its grid, with the `value` and
            `violation` by which to rank them. A failed evaluation has an infinite value.
        best: The best of `points`.
        outputs: What the problem returned. With `reads_vectors` it has the `residuals`,
            `inequalities` and `equalities` of each point.
        improved: Whether one of the points became the run's best.
        agreement: For `confirms`. It is None unless the run ends when restarts agree.
        exact: JAX's derivatives, which only `Newton` asks for. It is None if there can be none.
    """

    points: Points
    best: Points
    outputs: Outputs
    improved: Array
    agreement: AgreementInfo | None = None
    exact: ExactDerivatives | None = None

    def confirms(self, value: Array, context: Context) -> Array:
        """Return whether a restart with this best `value` has reached the run's known best.

        The search may then end that restart early. This is true only in runs of `minimize`.
        """
        return confirms_best(self.agreement, value, context.best)

    # The names of earlier releases.

    @property
    def top(self) -> Points:
        return self.best

    @property
    def hearing(self) -> AgreementInfo | None:
        return self.agreement

    @staticmethod
    def of(
        colony: Colony, task: Task, x: Array, outputs: Outputs, improved: Array
    ) -> "EvaluatedBatch":
        return rank_block(colony, task, x, outputs, improved)

    def ending(
        self, best: Points, ended: Array, is_independent: ArrayLike, colony: Colony
    ) -> Array:
        return final_value(self.agreement, best, ended, is_independent, colony.best)


class SearchInfo(NamedTuple):
    """What a search reports of its current restart, so that `minimize` can tell when to stop.

    A search that does not restart returns `SearchInfo()`.

    Attributes:
        restart_best: The best point of the restart. Its `x` is not read.
        has_ended: Whether the restart ended with this block.
        is_independent: Whether it began without using the run's best point.
    """

    restart_best: Points | None = None
    has_ended: ArrayLike = False
    is_independent: ArrayLike = True


class RoundPhase(Protocol):
    """A phase with rounds, as the solver drives it: a `Search`, or a portfolio of them."""

    def propose(self, colony: Colony, bits: RandomBits, task: Task, /) -> tuple[Colony, Array]:
        """Return the colony and the next block of points."""
        ...

    def absorb(self, colony: Colony, batch: EvaluatedBatch, task: Task, /) -> tuple[Colony, Array]:
        """Return the colony after that block, and the `agreement.final_value` of a restart."""
        ...


class Search(Traits[State], abc.ABC):
    """A search method, as three pure functions of a state of its own: `init`, `ask` and `tell`.

    A subclass holds the method's settings, and must be a PyTree, such as a frozen dataclass under
    `jax.tree_util.register_dataclass`. Its state is any PyTree of arrays whose shapes and dtypes
    never change. The run keeps that state, saves it in checkpoints, and tracks the best point.

    A search is a phase, so it can be the only one of an `Algorithm`, or a member of a
    `searches.Portfolio`. `searches.Traits` has the hints that it can give to a portfolio.
    """

    @abc.abstractmethod
    def init(self, context: Context) -> State:
        """Return the first state. No point may have been evaluated yet."""

    @abc.abstractmethod
    def ask(self, state: State, bits: RandomBits, context: Context) -> tuple[State, Array]:
        """Return the state, and points of shape (`context.block_size`, `context.box.dim`).

        The run projects the points onto the box and its grid. `tell` is the next method to be
        called, so keep in the state whatever it needs to know about them.
        """

    @abc.abstractmethod
    def tell(
        self, state: State, batch: EvaluatedBatch, context: Context
    ) -> tuple[State, SearchInfo]:
        """Return the state once the points of the last `ask` are evaluated, and a report."""

    def is_settled(self, state: State, context: Context) -> ArrayLike:
        """Return whether it has no more to do at the best point. `minimize` waits for that."""
        return True

    @property
    def state_name(self) -> str:
        """The name of its state in `Colony.memory` and in checkpoints: by default, the class's.

        Two searches of one class need different names to work side by side.
        """
        return type(self).__name__

    # The members below make a search a phase. A subclass need not override them. The argument
    # names `dice` and `block` are released, and so cannot change.

    @property
    def has_rounds(self) -> bool:
        """A search always has rounds."""
        return True

    def cost(self, sources: int) -> int:
        """Return the most evaluations that it makes as one phase of a cycle."""
        return EVALS_PER_CYCLE

    def prepare(self, colony: Colony, task: Task) -> Colony:
        """Add the state from `init` to the colony."""
        if self.state_name in RESERVED_NAMES:
            raise ValueError(
                f"the run itself uses the name {self.state_name!r}; pick another state_name"
            )
        if self.state_name in colony.memory:
            warnings.warn(
                f"{type(self).__name__} shares its state, colony.memory[{self.state_name!r}], "
                "with an earlier phase; override state_name to give each search its own",
                stacklevel=2,
            )
        state = self.init(Context(colony, task))
        if any(map(is_key, jax.tree.leaves(state))):
            raise TypeError(
                f"the state of {type(self).__name__} holds a random key, which cannot be saved; "
                "use bits.key in ask"
            )
        return self._write_state(colony, state)

    def propose(self, colony: Colony, dice: RandomBits, task: Task) -> tuple[Colony, Array]:
        """Apply `ask` to its state in the colony."""
        before = self._read_state(colony)
        returned = self.ask(before, dice, Context(colony, task))
        state, x = self._check_returned("ask", "points", returned, before)
        if jnp.shape(x) != (shape := (block_size(task), task.box.dim)):
            raise ValueError(
                f"{type(self).__name__}.ask returned points of shape {jnp.shape(x)}; it must "
                f"return (context.block_size, context.box.dim), which is {shape}"
            )
        return self._write_state(colony, state), jnp.asarray(x, task.box.dtype)

    def absorb(self, colony: Colony, block: EvaluatedBatch, task: Task) -> tuple[Colony, Array]:
        """Apply `tell` to its state in the colony, and give its report to the stopping rule."""
        before = self._read_state(colony)
        returned = self.tell(before, block, Context(colony, task))
        state, info = self._check_returned("tell", "SearchInfo()", returned, before)
        value = final_value(
            block.agreement, info.restart_best, info.has_ended, info.is_independent, colony.best
        )
        return self._write_state(colony, state), value

    def __call__(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        """Run as one phase of a cycle: as many blocks as `cost` pays for."""
        if self._reads_vectors_of(task.problem):
            task = replace(task, detailed=True)
        return run_blocks(self, colony, key, task, self.cost(colony.size))

    def _check_returned(
        self, method: str, second: str, returned: tuple[State, T], before: State
    ) -> tuple[State, T]:
        """Explain the usual slips, for which JAX's own errors would point into the solver."""
        name = f"{type(self).__name__}.{method}"
        if type(returned) is not tuple or len(returned) != 2:
            raise TypeError(f"{name} must return the pair (state, {second})")
        old, new = (jax.tree.map(jnp.shape, state) for state in (before, returned[0]))
        if jax.tree.leaves(old) != jax.tree.leaves(new):
            raise TypeError(f"{name} must keep the shapes of the state, {old}, but gave {new}")
        return returned

    def _read_state(self, colony: Colony) -> State:
        return colony.memory[self.state_name]

    def _write_state(self, colony: Colony, state: State) -> Colony:
        return colony.remember(**{self.state_name: state})

    def _with_initial_starts(self, count: int) -> Self:
        """Return the search set to make `count` restarts before any other, if those are cheap."""
        return self


def rank_block(
    colony: Colony, task: Task, x: Array, outputs: Outputs, improved: Array
) -> EvaluatedBatch:
    """Return the points `x` and their `outputs` in the form that a search ranks."""
    _, points = task.judge(x, outputs)
    return EvaluatedBatch(points, points[argbest(points, colony.slack)], outputs, improved)


def run_blocks(
    search: RoundPhase, colony: Colony, key: draws.Key, task: Task, evals: int
) -> Colony:
    """Propose, evaluate and absorb the blocks that fit in `evals` evaluations: at least one."""
    size = block_size(task)

    def run_block(before: Colony, key: draws.Key) -> tuple[Colony, None]:
        colony, x = search.propose(before, draw_bits(key, size, task.box.dim), task)
        x = task.box.project(x)
        wanted = wants_derivatives(search, colony, task)
        keys = None
        if task.problem.noisy:
            stride = key_stride(search, colony, task)
            keys = colony._keys_of(
                colony.nfev + jnp.arange(size, dtype=jnp.int32) // stride * stride
            )
        outputs, exact = measure_or_differentiate(task, x, keys, wanted)
        found, _ = task.judge(x, outputs)
        evals = jnp.int32(size) if exact is None else jnp.where(exact.is_present, 1, np.int32(size))
        colony = colony.update_best(found).count_evals(evals)
        batch = rank_block(colony, task, x, outputs, improved=better(colony.best, before.best))
        colony, _ = search.absorb(colony, batch._replace(exact=exact), task)
        return colony, None

    colony, _ = lax.scan(run_block, colony, draws.split(key, max(evals // size, 1)))
    return colony
