"""Gradient descent by any optax transformation, with restarts."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_meabc import checks, draws
from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import Points, better
from jax_meabc.evaluation.task import Task
from jax_meabc.model.kinds import MAY_BE_CONTINUOUS
from jax_meabc.pytree import PyTree, node, select, static
from jax_meabc.searches import optax_adapter
from jax_meabc.searches.context import Context
from jax_meabc.searches.roles import Report, ReportingState
from jax_meabc.searches.shares import boost_for
from jax_meabc.searches.stagnation import StagnationMonitor
from jax_meabc.searches.traits import ReleasedSearch, Traits
from jax_meabc.tracing.traced_problem import calls_host

# These are the settings of `StagnationMonitor`, and were tuned. Without a line search the window
# is long, because momentum oscillates before it settles.
WINDOW_WITH_LINE_SEARCH = 12
WINDOW_WITHOUT_LINE_SEARCH = 100
GAP_FRACTION = 1e-3

# A descent begins this many widths inside a bound. On the bound itself the derivative of
# `Box.bound_transform` is 0, even if the gradient points inwards.
BOUND_OFFSET = 1e-6


@jax.custom_vjp
def _with_finite_gradient(y: Array) -> Array:
    """Return `y`, and let NaN and infinite derivatives come back as 0, in a line search too."""
    return y


_with_finite_gradient.defvjp(
    lambda y: (y, None), lambda _, grad: (jnp.where(jnp.isfinite(grad), grad, 0),)
)


@ReportingState.register
class GradientState(NamedTuple):
    """One descent."""

    y: Array  # the optimizer's point, which `Box.bound_transform` maps into the box
    origin: Array  # where the descent began; discrete variables stay there
    optimizer_state: PyTree
    monitor: StagnationMonitor
    settled: Points  # the run's best when a descent last began, or last improved it
    njev: Array  # the evaluations of all descents so far, each of which has a gradient

    @property
    def has_ended(self) -> Array:
        """Whether the descent has stagnated or diverged."""
        return (self.monitor.idle > 0) | ~jnp.isfinite(self.y).all()

    def report(self) -> Report:
        """Report its count of derivatives."""
        return Report(self.njev)


@node
class Gradient(Traits[None], ReleasedSearch):
    """A phase that descends from the best point, or from a random source if that has been done.

    The gradient ignores constraints; as ever, a point is kept only if it is better. A value
    with its gradient counts as one evaluation, and so does each step of a line search.

    Attributes:
        optimizer: An optax transformation, such as `optax.lbfgs()`.
        evals: The most evaluations of one call. It is raised to `step_cost` if need be.
        step_cost: The most evaluations of one step, which is measured.
    """

    optimizer: optax_adapter.Optimizer = static()
    evals: int = static(default=50)
    step_cost: int = static(default=0, init=False)
    differentiates: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.optimizer, optax_adapter.Optimizer):
            raise TypeError(
                f"optimizer must be an optax transformation such as optax.lbfgs(), "
                f"not {self.optimizer!r:.60}"
            )
        with jax.core.eval_context():
            step_cost = 1 + optax_adapter.max_line_search_evals(self.optimizer)
        evals = max(checks.size("evals", self.evals, 1), step_cost)
        checks.settle(self, step_cost=step_cost, evals=evals)

    def cost(self, sources: int) -> int:
        """Return the most evaluations of one call."""
        return self.evals

    def weight(self, task: Task) -> float:
        """Take part only if some variable may be continuous."""
        return int(task.box.kinds.has(*MAY_BE_CONTINUOUS))

    def boost(self, state: None, context: Context) -> Array | int:
        """Follow the fraction of the variables that are continuous."""
        return boost_for(context.box, context.box.continuous)

    def prepare(self, colony: Colony, task: Task) -> Colony:
        """Add the state of a descent from the best point."""
        if calls_host(task.problem.objective):
            raise TypeError("a host objective has no gradient; leave `optimizer` out")
        return colony.remember(descent=self.start(colony, colony.best.x, task))

    def start(self, colony: Colony, x: Array, task: Task) -> GradientState:
        """Return the state of a descent that begins at `x`."""
        box = task.box
        offset = BOUND_OFFSET * box.width
        y = box.inverse_bound_transform(jnp.clip(x, box.lower + offset, box.upper - offset))
        return GradientState(
            y=y,
            origin=x,
            optimizer_state=optax_adapter.init_state(self.optimizer, y),
            monitor=StagnationMonitor.init(Context(colony, task)),
            settled=colony.best,
            njev=jnp.int32(0),
        )

    def descend(self, colony: Colony, task: Task) -> Colony:
        """Take one step of the optimizer, and offer the point that it left to the best source."""
        state: GradientState = colony.memory["descent"]

        def evaluate(y: Array) -> tuple[Array, tuple[Colony, Points]]:
            x = task.box.bound_transform(_with_finite_gradient(y))
            after, found = colony.evaluate_one(
                task, jnp.where(task.box.continuous, x, state.origin)
            )
            return found.value, (after, found)

        (value, (after, found)), grad = jax.value_and_grad(evaluate, has_aux=True)(state.y)
        step = optax_adapter.take_step(
            self.optimizer, state.optimizer_state, state.y, value, grad, lambda y: evaluate(y)[0]
        )
        window = WINDOW_WITH_LINE_SEARCH if self.step_cost > 1 else WINDOW_WITHOUT_LINE_SEARCH
        stepped = GradientState(
            y=step.y,
            origin=state.origin,
            optimizer_state=step.state,
            monitor=state.monitor.update(Context(after, task), found, window, GAP_FRACTION),
            settled=select(better(after.best, colony.best), after.best, state.settled),
            njev=state.njev + 1 + step.line_search_evals,
        )
        after = after.offer(after.best_index, found).count_evals(step.line_search_evals)
        return after.remember(descent=stepped)

    def __call__(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        state: GradientState = colony.memory["descent"]
        index, _ = draws.index(draws.words(key), colony.size)
        best_is_new = better(colony.best, state.settled)
        x = jnp.where(best_is_new, colony.best.x, colony.sources[index].x)
        restarted = self.start(colony, x, task)._replace(njev=state.njev)
        colony = colony.remember(descent=select(state.has_ended, restarted, state))

        max_nfev_before_step = colony.nfev + self.evals - self.step_cost

        def goes_on(colony: Colony) -> Array:
            return (colony.nfev <= max_nfev_before_step) & ~colony.memory["descent"].has_ended

        return lax.while_loop(goes_on, lambda colony: self.descend(colony, task), colony)
