"""The state of the search by descents, and how each evaluated block moves it to its next stage.

    ENDED      a new descent is due
    START      its first point is evaluated, with the derivatives
    STEP       trial steps are evaluated, with the derivatives at the main one
    CALIBRATE  a better step is sought for the differences; if one is found, START follows

A descent ends when it has converged, when it closes too little of its gap to the run's best value,
or when it has only returned to the best point. With differences, the descent that has that point
calibrates before it gives up.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.evaluation.derivatives import Derivatives, zero_derivatives
from jax_meabc.evaluation.points import Points
from jax_meabc.pytree import select
from jax_meabc.searches.agreement import is_nearby
from jax_meabc.searches.context import Context
from jax_meabc.searches.descent import differences
from jax_meabc.searches.descent.descent import QuasiNewtonDescent
from jax_meabc.searches.descent.layout import PROBES, Layout
from jax_meabc.searches.descent.linear_algebra import matvec
from jax_meabc.searches.descent.source import DerivativeSource
from jax_meabc.searches.descent.step_rule import GOOD_GAIN_RATIO, Assessment
from jax_meabc.searches.roles import Report, ReportingState

ENDED, START, STEP, CALIBRATE = np.arange(4, dtype=np.int32)

# These were tuned.
MIN_PROGRESS_RATE = 0.002
MAX_FAILURES = 4  # with differences, where each has tried several step sizes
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
    num_fruitless: Array  # the starts since a restart improved the run's best point
    has_returned: Array  # whether one of those only came back to the run's best point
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
        num_fruitless=jnp.int32(0),
        has_returned=jnp.bool_(False),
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


def review_restart(
    state: MultistartState, was_running: Array, improved: Array, context: Context
) -> tuple[MultistartState, Array]:
    """Return the state, and whether a restart has only returned to the run's best point.

    A restart pays if a block of its own has `improved` that point. With constraints none counts as
    returned, since an iterate near the point may still improve on it.
    """
    is_restart = was_running & ~state.began_at_best
    has_paid = is_restart & ((state.leads & improved) | (state.num_fruitless == 0))
    is_near_best = is_nearby(state.descent.point.x, context.best.x, context.box)
    has_returned = is_restart & ~has_paid & is_near_best & (not context.task.constrained)
    state = state._replace(
        num_fruitless=jnp.where(has_paid, 0, state.num_fruitless),
        has_returned=(state.has_returned | has_returned) & ~has_paid,
    )
    return state, has_returned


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
        num_fruitless=state.num_fruitless + 1,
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
    calibrates = is_noisy & source.may_calibrate & ~source.uses_autodiff & ~source.is_coarse
    refines = source.is_coarse & differences.looks_smooth(value, table[PROBES, 0])
    step = jnp.where(refines, differences.default_step(context.box), source.step)
    first_value = jnp.where(source.first_value < jnp.inf, source.first_value, value)
    return state._replace(
        stage=jnp.where(value < jnp.inf, jnp.where(calibrates, CALIBRATE, STEP), ENDED),
        descent=descent,
        source=source._replace(first_value=first_value, step=step),
        progress_rate=jnp.ones_like(value),
    )


def after_step(
    state: MultistartState,
    columns: Array,
    derivatives: Derivatives,
    has_derivatives: ArrayLike,
    assessment: Assessment,
    may_end_run: bool,
    context: Context,
) -> MultistartState:
    """Update the descent by its main trial, which has the outputs `columns`, and review it.

    If its end `may_end_run`, a leading descent does not give up while its failed steps are longer
    than the square root of the differences' step. They may only have leapt over a narrow basin.
    """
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
    mean_square_step = (((x - before.point.x) / before.point.x_scale) ** 2).mean()
    gives_up = ~source.uses_autodiff & (descent.num_failures >= MAX_FAILURES)
    if may_end_run:
        gives_up &= ~(state.leads & (mean_square_step > source.step))
    has_ended |= gives_up
    is_stuck = has_converged | (descent.num_failures >= MAX_FAILURES - 1)
    calibrates = is_stuck & state.leads & source.may_calibrate & ~source.uses_autodiff
    may_calibrate = source.may_calibrate | (assessment.gain_ratio > GOOD_GAIN_RATIO)

    # Where f looked smooth, `after_start` has refined the step, but this iteration still followed
    # the coarse gradient. If that has failed, it is taken again.
    stays_coarse = source.is_coarse & (source.step == differences.MAX_STEP)
    retakes = source.is_coarse & ~stays_coarse & ~assessment.is_accepted
    calibrates |= stays_coarse & (mean_square_step < differences.MAX_STEP**2)
    stage = jnp.where(calibrates, CALIBRATE, jnp.where(has_ended, ENDED, STEP))
    return state._replace(
        stage=jnp.where(retakes, START, stage),
        descent=descent,
        source=source._replace(may_calibrate=may_calibrate, is_coarse=stays_coarse & ~calibrates),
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
