"""Levenberg-Marquardt descents from one start after another, as a phase.

The *leading* descent is the one with the best point, and goes on to convergence. Any other ends as
soon as it reaches the best value, or is too slow to close its gap to that value. `evidence` says
when the run ends.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jax_meabc import checks, draws
from jax_meabc.colony import Colony
from jax_meabc.evaluation.host import Host
from jax_meabc.evaluation.points import Points, take
from jax_meabc.evaluation.task import Task
from jax_meabc.model.box import Box
from jax_meabc.pytree import node, replace, select
from jax_meabc.searches.fit.descent import CORRECTION, START, Descent, Point
from jax_meabc.searches.fit.evidence import Evidence
from jax_meabc.searches.fit.restarts import draw_start
from jax_meabc.searches.roles import Report, ReportingState
from jax_meabc.searches.traits import Traits

STATE_NAME = "LevenbergMarquardt"
MAX_VARIABLES = 2000  # the Gauss-Newton matrix is dense

# These were tuned.
MIN_PROGRESS_RATE = 0.02
MIN_LEADING_PROGRESS_RATE = 1e-7
SAME_FRACTION = 1e-5  # values this close belong to one minimum
ARRIVAL_MARGIN = 3  # times that, so that a descent stops before it could take the lead by a hair

# These are chosen.
SAME_ULPS = 1e3  # in place of `SAME_FRACTION`, in float32
EXACT_ROUNDINGS = 100  # a value under this many times `Point.rounding` is 0
MIN_CONFIRMING_DROP = 0.01  # a descent that starts nearer the best value may be on a plateau


@ReportingState.register
class FitState(NamedTuple):
    """The current descent, and the evidence for the best point."""

    descent: Descent
    progress_rate: Array  # a moving average of decrease / (decrease + gap to the best value)
    leads: Array  # whether the best point is its own
    may_confirm: Array  # whether it began independently of the best point, and well above it
    num_starts: Array
    record: Array  # the least value that any descent has reached; a source's may be less
    evidence: Evidence
    # These are the fields of its `Report`.
    is_exact: Array
    has_agreed: Array
    patience: Array
    njev: Array

    def report(self) -> Report:
        """Report its count of derivatives, and whether the run may end."""
        return Report(self.njev, self.is_exact, self.has_agreed, self.patience)


@node
class LevenbergMarquardt(Traits[None]):
    """A phase that evaluates one point, with its Jacobian. The first descents begin at the sources.

    Attributes:
        effort: A factor on the confirmations and the patience with which the run ends.
    """

    effort: ArrayLike = 1.0
    differentiates: ClassVar[bool] = True
    branches: ClassVar[bool] = True  # see `Phase`

    def __post_init__(self) -> None:
        checks.settle(self, effort=checks.real("effort", self.effort, 0))

    def cost(self, sources: int) -> int:
        """Return the evaluations of one call."""
        return 1

    def prepare(self, colony: Colony, task: Task) -> Colony:
        """Refuse a problem that it cannot solve, and make a descent from the first source due."""
        _check_suits(task)
        false = jnp.bool_(False)
        state = FitState(
            descent=Descent.init(colony.sources.x[0]),
            progress_rate=jnp.ones((), task.box.dtype),
            leads=false,
            may_confirm=false,
            num_starts=jnp.int32(1),
            record=jnp.full((), jnp.inf, task.box.dtype),
            evidence=Evidence.init(task.box),
            is_exact=false,
            has_agreed=false,
            patience=jnp.int32(checks.MAX_EVALS),
            njev=jnp.int32(0),
        )
        return colony.remember(**{STATE_NAME: state})

    def __call__(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        box = task.box
        before: FitState = colony.memory[STATE_NAME]
        new = Point.at(before.descent.trial, task)
        descent, decrease = before.descent.advance(new, before.leads, box)
        state = _track_progress(before, descent, box)

        # A descent that only ties with the best point leaves it alone. So the fit that the user's
        # own start leads to is not exchanged for its mirror image.
        found = Points(descent.point.x, descent.point.value, None)
        best = select(state.leads & (found.value < colony.best.value), found, colony.best)
        colony = replace(colony, best=best, nfev=colony.nfev + 1)

        is_slow = state.progress_rate < jnp.where(
            state.leads, MIN_LEADING_PROGRESS_RATE, MIN_PROGRESS_RATE
        )
        has_arrived = ~state.leads & (
            found.value < state.record * (1 + ARRIVAL_MARGIN * _same_fraction(box))
        )
        has_ended = descent.has_converged(decrease, box) | is_slow | has_arrived
        # Screening: most starts promise too little even if the first step were linear all the way,
        # which is up to twice what the Gauss-Newton model predicts.
        is_screened_out = (before.descent.stage == START) & (found.value - decrease > state.record)

        def restart(state: FitState) -> FitState:
            state = self._weigh_evidence(state, has_arrived, is_screened_out, colony, box)
            return _begin_descent(state, colony, key, box)

        restarts = (has_ended & (descent.stage != CORRECTION)) | is_screened_out
        state = lax.cond(restarts, restart, lambda same: same, state)
        return colony.remember(**{STATE_NAME: state._replace(njev=state.njev + 1)})

    def _weigh_evidence(
        self,
        state: FitState,
        has_arrived: Array,
        is_screened_out: Array,
        colony: Colony,
        box: Box,
    ) -> FitState:
        """Return the state once a descent has ended, with the verdict on whether to stop."""
        point = state.descent.point
        evidence = state.evidence
        # Any number of descents agree where a term has vanished, such as a peak of height 0.
        is_flat = jnp.any((jnp.diagonal(point.curvature.gauss_newton) == 0) & (box.width > 0))
        confirms = (has_arrived & state.may_confirm & ~is_flat).astype(jnp.int32)
        disputes = jnp.where(state.leads, state.num_starts > 1, ~has_arrived & ~is_screened_out)
        evidence = evidence._replace(
            num_confirmations=evidence.num_confirmations + confirms,
            is_disputed=evidence.is_disputed | disputes,
        )
        evidence = select(state.leads, evidence.for_new_best(point, box), evidence)
        # With a large offset in x or an overflow in J, a poor fit can be within that rounding.
        is_exact = point.value <= EXACT_ROUNDINGS * point.rounding(box)
        is_exact &= point.value <= jnp.finfo(box.dtype).eps * colony.sources.value.min()
        return state._replace(
            evidence=evidence,
            is_exact=state.leads & is_exact & (point.value < jnp.inf),
            has_agreed=evidence.suffices(self.effort, box),
            patience=evidence.patience(colony.nfev - colony.stalled, self.effort, box),
        )


def _same_fraction(box: Box) -> float:
    return max(SAME_FRACTION, SAME_ULPS * float(jnp.finfo(box.dtype).eps))


def _track_progress(before: FitState, descent: Descent, box: Box) -> FitState:
    """Return the state with the `descent` after one more evaluation."""
    is_start = before.descent.stage == START
    value = descent.point.value
    leads = before.leads | (value < before.record * (1 - _same_fraction(box)))

    # The leading descent measures its gap to 0.
    old_value = before.descent.point.value
    has_decreased = ~is_start & (value < old_value)
    decrease = jnp.where(has_decreased, old_value, 0) - jnp.where(has_decreased, value, 0)
    gap = jnp.where(
        leads, value, jnp.maximum(value - jnp.where(has_decreased, before.record, 0), 0)
    )
    progress = decrease / jnp.where(has_decreased, decrease + gap, 1)
    progress_rate = (before.progress_rate + progress) / 2
    progress_rate = jnp.where(descent.stage == CORRECTION, before.progress_rate, progress_rate)

    starts_level = is_start & (value < (1 + MIN_CONFIRMING_DROP) * before.record)
    return before._replace(
        descent=descent,
        progress_rate=jnp.where(is_start, 1, progress_rate),
        leads=leads,
        may_confirm=before.may_confirm & ~starts_level,
        record=jnp.where(leads, value, before.record),
    )


def _begin_descent(state: FitState, colony: Colony, key: draws.Key, box: Box) -> FitState:
    """Make a descent due: from the next source, or once those are used, from a new start."""
    start, is_independent = draw_start(colony.best, state.num_starts, colony.key, key, box)
    has_source = state.num_starts < colony.size
    source = take(colony.sources.x, jnp.minimum(state.num_starts, colony.size - 1))
    descent = state.descent._replace(
        trial=jnp.where(has_source, source, start), stage=jnp.int32(START)
    )
    return state._replace(
        descent=descent,
        leads=jnp.bool_(False),
        may_confirm=has_source | is_independent,
        num_starts=state.num_starts + 1,
    )


def _check_suits(task: Task) -> None:
    problem = task.problem
    faults = {
        "is not least_squares": not problem.least_squares,
        "has constraints": task.constrained,
        "is noisy": problem.noisy,
        "has a host objective, without derivatives": isinstance(problem.objective, Host),
        f"has over {MAX_VARIABLES:,} variables": task.box.dim > MAX_VARIABLES,
    }
    for fault, applies in faults.items():
        if applies:
            raise TypeError(
                f"levenberg_marquardt cannot solve a problem that {fault}; use meabc_plus()"
            )
