"""The state of the search by descents, and how each evaluated block moves it to its next stage.

    ENDED      a new descent is due
    START      its first point is evaluated, with the derivatives
    STEP       trial steps are evaluated, with the derivatives at the main one
    CALIBRATE  a better step is sought for the differences; if one is found, START follows

A descent ends when it has converged, or when it closes too little of its gap to the run's best
value. With differences, the descent that has the run's best point calibrates before it gives up.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.evaluation.derivatives import Derivatives, zero_derivatives
from jax_meabc.evaluation.points import Points
from jax_meabc.pytree import select
from jax_meabc.searches.context import Context
from jax_meabc.searches.descent import differences
from jax_meabc.searches.descent.descent import QuasiNewtonDescent
from jax_meabc.searches.descent.layout import PROBES, Layout
from jax_meabc.searches.descent.linear_algebra import matvec
from jax_meabc.searches.descent.source import DerivativeSource
from jax_meabc.searches.descent.step_rule import Assessment
from jax_meabc.searches.roles import Report, ReportingState

ENDED, START, STEP, CALIBRATE = np.arange(4, dtype=np.int32)

# These were tuned.
FIRST_PROGRESS_RATE = 0.3
MIN_PROGRESS_RATE = 0.002
# Gauss-Newton and SQP are quick where they are going to succeed, so one that lags needs this much.
MIN_PROGRESS_RATE_IF_QUICK = 0.02
FAILURES_BEFORE_CALIBRATION = 3
MAX_FAILURES = 4  # with differences, where each has tried several step sizes
TRUSTED_GAIN_RATIO = 0.1  # that shows the differences to be sound
MIN_STEP_CHANGE = 4  # a calibration that changes the step by less cannot explain a failure

MAX_SQP_STEPS = 300  # chosen, not tuned; a descent gets one more for each variable


class Iteration(NamedTuple):
    """The iteration that is being evaluated."""

    trials: Array  # in START: the first point, the `PROBES`, and other starts
    block: Array  # the index of its next block
    table: Array | None  # the outputs of its earlier blocks, if it has several


@ReportingState.register
class MultistartState(NamedTuple):
    """The current descent, and how it relates to the run."""

    stage: Array
    descent: QuasiNewtonDescent
    iteration: Iteration
    source: DerivativeSource
    progress_rate: Array  # a moving average of decrease / (decrease + gap to the run's best)
    keeps_curvature: Array  # whether START only takes the derivatives again, more exactly
    is_mid_turn: Array  # whether its turn in a portfolio goes on after the last block
    num_starts: Array
    began_at_best: Array
    is_independent: Array  # whether it began without using another descent's or search's point
    leads: Array  # whether the run's best point is its own
    settled: Array  # the run's best value when a descent last began, or improved it
    njev: Array  # the evaluations with JAX's derivatives

    def report(self) -> Report:
        """Report its count of derivatives."""
        return Report(self.njev)


def init_state(context: Context) -> MultistartState:
    """Return a state in which a descent is due."""
    box = context.box
    layout = Layout.of(context.task)
    table = jnp.zeros((layout.num_rows, layout.num_columns), box.dtype)
    derivatives = zero_derivatives(len(layout.is_equality), context.task)
    return MultistartState(
        stage=jnp.int32(ENDED),
        descent=QuasiNewtonDescent.init(context.best.x, table[0], derivatives, context.task),
        iteration=Iteration(
            trials=jnp.zeros((layout.num_trials, box.dim), box.dtype),
            block=jnp.int32(0),
            table=table if layout.num_blocks > 1 else None,
        ),
        source=DerivativeSource.init(box),
        progress_rate=jnp.zeros((), box.dtype),
        keeps_curvature=jnp.bool_(False),
        is_mid_turn=jnp.bool_(False),
        num_starts=jnp.int32(0),
        began_at_best=jnp.bool_(False),
        is_independent=jnp.bool_(False),
        leads=jnp.bool_(False),
        settled=jnp.full((), jnp.inf, box.dtype),
        njev=jnp.int32(0),
    )


def is_overtaken(state: MultistartState, context: Context) -> Array | bool:
    """Return whether a descent from the best point should follow that point to where it now is.

    Behind another search it could show no progress, and so would get few turns. With constraints
    its iterates are seldom feasible, so that being behind means little.
    """
    if context.task.constrained:
        return False
    is_between_turns = (state.stage == STEP) & (state.iteration.block == 0) & ~state.is_mid_turn
    has_moved = state.settled != context.best.value
    return is_between_turns & state.began_at_best & has_moved


def begin_descent(
    state: MultistartState, start: Array, is_uniform: Array, has_autodiff: bool, context: Context
) -> MultistartState:
    """Begin at the best point if another search has moved it, and else at `start`."""
    best = context.best
    at_best = best.value != state.settled
    point = state.descent.point._replace(x=jnp.where(at_best, best.x, context.box.project(start)))
    return state._replace(
        stage=jnp.int32(START),
        descent=state.descent._replace(point=point),
        source=state.source.for_new_descent(has_autodiff, context.box),
        keeps_curvature=jnp.bool_(False),
        num_starts=state.num_starts + 1,
        began_at_best=at_best,
        is_independent=jnp.where(at_best, state.num_starts == 0, is_uniform),
        leads=at_best,
        settled=best.value,
    )


def after_start(
    state: MultistartState, table: Array, derivatives: Derivatives, layout: Layout, context: Context
) -> MultistartState:
    """Set the descent up at its first point, and see whether the differences look like noise."""
    source = state.source
    value = table[0, 0]
    descent = QuasiNewtonDescent.init(
        state.iteration.trials[0], table[0], derivatives, context.task
    )
    if derivatives.gauss_newton is None:
        curvature = select(state.keeps_curvature, state.descent.curvature, descent.curvature)
        descent = descent._replace(curvature=curvature)
    is_noisy = differences.looks_like_noise(
        value, table[PROBES, 0], layout.at_shifted(table)[:, 0], context.box
    )
    calibrates = is_noisy & source.may_calibrate & ~source.uses_autodiff
    first_value = jnp.where(source.first_value < jnp.inf, source.first_value, value)
    return state._replace(
        stage=jnp.where(value < jnp.inf, jnp.where(calibrates, CALIBRATE, STEP), ENDED),
        descent=descent,
        source=source._replace(first_value=first_value),
        progress_rate=jnp.full_like(value, FIRST_PROGRESS_RATE),
    )


def after_step(
    state: MultistartState,
    columns: Array,
    derivatives: Derivatives,
    has_derivatives: ArrayLike,
    assessment: Assessment,
    context: Context,
) -> MultistartState:
    """Update the descent by its main trial, which has the outputs `columns`, and review it."""
    before = state.descent
    source = state.source
    x = state.iteration.trials[0]
    descent = before.update(x, columns, derivatives, has_derivatives, assessment, context.task)

    decrease = assessment.decrease
    has_decreased = decrease > before.rounding
    gap = _gap(before.merit - decrease, context.best)
    progress = jnp.where(has_decreased, decrease, 0) / jnp.where(has_decreased, decrease + gap, 1)
    progress_rate = (state.progress_rate + progress) / 2
    is_slow = progress_rate < MIN_PROGRESS_RATE
    if descent.watchdog is not None or descent.sqp is not None:
        is_slow |= ~state.leads & (progress_rate < MIN_PROGRESS_RATE_IF_QUICK)
    if descent.watchdog is not None:
        is_slow &= ~descent.watchdog.is_active
        progress_rate = jnp.where(descent.watchdog.is_active, state.progress_rate, progress_rate)

    promise = abs(before.predicted_decrease(x[None])[0])
    has_converged = (decrease == 0) & ~(promise > before.rounding)
    if before.watchdog is not None:  # the promise is of a point that the descent has now left
        has_converged &= ~before.watchdog.is_active
    has_ended = has_converged | is_slow
    if context.task.constrained:  # the merit's weights can fall, so the iterates could cycle
        has_ended |= descent.num_steps >= MAX_SQP_STEPS + context.box.dim
    has_ended |= ~source.uses_autodiff & (descent.num_failures >= MAX_FAILURES)
    is_stuck = has_converged | (descent.num_failures >= FAILURES_BEFORE_CALIBRATION)
    calibrates = is_stuck & state.leads & source.may_calibrate & ~source.uses_autodiff
    may_calibrate = source.may_calibrate | (assessment.gain_ratio > TRUSTED_GAIN_RATIO)
    return state._replace(
        stage=jnp.where(calibrates, CALIBRATE, jnp.where(has_ended, ENDED, STEP)),
        descent=descent,
        source=source._replace(may_calibrate=may_calibrate),
        progress_rate=progress_rate,
    )


def after_calibration(state: MultistartState, columns: Array, context: Context) -> MultistartState:
    """Take the derivatives again if the best step is far from the current one."""
    point = state.descent.point
    probes = columns[: differences.NUM_CALIBRATION_POINTS]
    value = point.value
    values = probes[:, 0]
    if state.descent.sqp is not None:  # the Lagrangian is what must be differenced well
        assert point.constraints is not None
        multipliers = state.descent.sqp.constraint_multipliers
        value += (point.constraints.values * multipliers).sum()
        values += matvec(probes[:, 1 : 1 + len(multipliers)], multipliers)
    old = state.source.step
    new, mu = differences.calibrate(value, values, context.box)
    has_changed = (new > MIN_STEP_CHANGE * old) | (old > MIN_STEP_CHANGE * new)
    return state._replace(
        stage=jnp.where(has_changed, START, STEP),
        source=state.source._replace(
            step=jnp.where(has_changed, new, old), mu=mu, may_calibrate=jnp.bool_(False)
        ),
        keeps_curvature=has_changed & (new < old) & (state.descent.num_steps > 0),
    )


def _gap(merit: Array, best: Points) -> Array:
    """Return how far a merit is above the run's best value, or 0 while no point is feasible."""
    is_behind = merit > best.value
    if best.violation is not None:
        is_behind &= best.violation == 0
    return jnp.where(is_behind, merit - jnp.where(is_behind, best.value, 0), 0)
