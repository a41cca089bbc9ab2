"""Check that stored values are those of this problem, by evaluating their points again.

Two programs for one function can round differently. So a value v agrees with a stored value s if

    |v − s| ≤ RELATIVE_TOLERANCE · ε · min(|v|, |s|) + NOISE_FACTOR · noise,

where ε is the machine epsilon, and `roundoff` measures the noise around the point. A stored NaN
means "unknown", and agrees with anything. `host` functions are never called.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc.colony import Colony
from jax_meabc.evaluation import roundoff
from jax_meabc.evaluation.packers import ConstraintPacker
from jax_meabc.evaluation.points import Points, joined
from jax_meabc.evaluation.task import Task
from jax_meabc.model.box import Box
from jax_meabc.model.from_aux import FromAux
from jax_meabc.model.problem import Constraints, Function, Problem, as_tuple
from jax_meabc.pytree import replace
from jax_meabc.searches.roles import FoundFront
from jax_meabc.solver.job import Job
from jax_meabc.solver.summary import as_points, find_front
from jax_meabc.tracing.traced_problem import calls_host, constraints

# The tolerances are this library's own heuristics. The first three are in units of ε.
RELATIVE_TOLERANCE = 256  # of a value
POSITION_TOLERANCE = 2  # of a point, from the box and the grid
REPLAY_TOLERANCE = 32  # of a noisy value that is drawn again with its own key
NOISE_FACTOR = 4
KEYS_AT_ONCE = 64  # how many of a noisy run's keys are replayed together


class Verdict(NamedTuple):
    """The outcome of a check.

    Attributes:
        inside: Every point is in the box and on the grid.
        agrees: Every point has the value and the violation that were stored.
    """

    inside: Array
    agrees: Array


def verdict(job: Job, state: Colony, through_noise: Array | None = None) -> Verdict:
    """Check the best point and the sources of one run. A run that has not started passes.

    `through_noise` also checks a noisy objective, for up to as many evaluations as the run made.
    """
    task = job.task
    problem = task.problem
    points = state.best[None]
    # A penalty, or a phase of the user's own, may give the sources other values than the problem's.
    if task.penalty is None and job.own_phases is None:
        sources = state.sources
        known_values = jnp.where(sources.value < jnp.inf, sources.value, jnp.nan)
        points = joined(points, replace(sources, value=known_values))
    inside, agrees = check_points(task, points)
    if problem.objectives > 1:
        front_is_inside, front_agrees = _check_front(task, find_front(job, state))
        inside &= front_is_inside
        agrees &= front_agrees
    if through_noise is not None and problem.noisy and _is_checkable(problem.objective, problem):
        agrees &= _replay_noise(task, state, through_noise)
    return Verdict(inside | (state.nfev == 0), agrees | (state.nfev == 0))


def _check_front(task: Task, found: FoundFront) -> Verdict:
    """Check a front's points, and each objective: their mean would hide a change in a small one."""
    points = as_points(found)
    known_values = jnp.where(points.value < jnp.inf, points.value, jnp.nan)
    inside, agrees = check_points(task, replace(points, value=known_values))
    if task.problem.noisy or not _is_checkable(task.problem.objective, task.problem):
        return Verdict(inside, agrees)
    stored = jnp.where(found.objectives < jnp.inf, found.objectives, jnp.nan)

    def evaluate(x: Array) -> Array:
        return cast(Array, task._measure_objective(x, None).objectives).T

    _, each_agrees = _evaluate_and_compare(evaluate, task.box, found.x, stored.T)
    return Verdict(inside, agrees & each_agrees)


def check_points(task: Task, points: Points) -> Verdict:
    """Check points that carry their true values. `host` functions and noise are left out."""
    problem = task.problem
    box = task.box
    checkable = _keep_checkable_constraints(task)
    tolerance = POSITION_TOLERANCE * jnp.finfo(box.dtype).eps * abs(points.x)
    inside = jnp.all(abs(box.project(points.x) - points.x) <= tolerance)

    checks_values = _is_checkable(problem.objective, problem) and not problem.noisy
    unknown = jnp.full_like(points.value, jnp.nan)
    violation = unknown
    if checkable.constrained and points.violation is not None:
        violation = jnp.where(points.value < jnp.inf, points.violation, jnp.nan)
        if len(constraints(checkable.problem)) < len(constraints(problem)):
            # The stored violation is a sum over all constraints. Only a sum of 0 fixes its parts.
            violation = jnp.where(violation == 0, 0, unknown)

    def evaluate(x: Array) -> Array:
        values = _evaluate_objective(task, x) if checks_values else jnp.zeros(len(x), x.dtype)
        return jnp.stack([values, _sum_violations(checkable, x)])

    stored = jnp.stack([points.value if checks_values else unknown, violation])
    _, agrees = _evaluate_and_compare(evaluate, box, points.x, stored)
    return Verdict(inside, agrees)


@jax.jit
def probe_outputs(problem: Problem, x: Array, stored: Array) -> tuple[Array, Array]:
    """Return what the JAX functions give at the rows of `x`, and whether that is `stored`.

    The first row is the objective's. Each constraint function then has a row with a weighted sum
    of its outputs. Unlike a violation, that shows a constraint that has moved but is still met.
    """
    task = _keep_checkable_constraints(Task.of(problem))

    def weighted_sum(fn: Function, x: Array) -> Array:
        values = task.constraint_values(fn, x)
        values = jnp.where(jnp.isfinite(values), values, 0)
        return jnp.sum(values * roundoff.irregular(len(values), x.dtype))

    def evaluate(x: Array) -> Array:
        sums = [jax.vmap(weighted_sum, (None, 0))(fn, x) for fn in constraints(task.problem)]
        return jnp.stack([_evaluate_objective(task, x), *sums])

    return _evaluate_and_compare(evaluate, task.box, x, stored)


def probe_shape(problem: Problem, x: Array | np.ndarray) -> tuple[int, int]:
    """Return the shape of `probe_outputs`: a row for each function, a column for each x."""
    return 1 + sum(_is_checkable(fn, problem) for fn in constraints(problem)), len(x)


def _evaluate_and_compare(
    evaluate: Callable[[Array], Array], box: Box, x: Array, stored: Array
) -> tuple[Array, Array]:
    """Return `evaluate(x)`, and whether it agrees with `stored`.

    Sample 0 is at `x`, and the others are at its neighbours. Those are needed only to measure the
    noise, so they are skipped if sample 0 agrees without any.
    """
    eps = float(jnp.finfo(box.dtype).eps)
    num_neighbours = 2 * roundoff.STENCIL

    def agrees(samples: Array) -> Array:
        noise = roundoff.noise(samples[1:]).max(axis=0)
        allowed = RELATIVE_TOLERANCE * eps * jnp.minimum(abs(stored), abs(samples[0]))
        allowed += NOISE_FACTOR * noise
        is_close = (samples[0] == stored) | (abs(samples[0] - stored) <= allowed)
        return jnp.all(is_close | jnp.isnan(stored))

    def take_sample(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, samples = carry
        return count + 1, samples.at[count].set(evaluate(roundoff.neighbour(box, x, count)))

    def needs_sample(carry: tuple[Array, Array]) -> Array:
        count, samples = carry
        return (count <= num_neighbours) & ~((count == 1) & agrees(samples))

    empty = jnp.zeros((1 + num_neighbours, *stored.shape), box.dtype)
    _, samples = lax.while_loop(needs_sample, take_sample, (jnp.int32(0), empty))
    return samples[0], agrees(samples)


def _is_checkable(fn: Function | None, problem: Problem) -> bool:
    """Return whether a function can be evaluated again in JAX, with no call to the host."""
    if isinstance(fn, FromAux):
        return _is_checkable(problem.objective, problem) and not problem.noisy
    return fn is not None and not calls_host(fn)


def _keep_checkable_constraints(task: Task) -> Task:
    """Return the task without the constraints that cannot be evaluated again."""
    problem = task.problem

    def keep(functions: Constraints) -> Constraints:
        return tuple(fn for fn in as_tuple(functions) if _is_checkable(fn, problem)) or None

    kept = replace(
        problem, inequalities=keep(problem.inequalities), equalities=keep(problem.equalities)
    )
    return replace(task, problem=kept)


def _evaluate_objective(task: Task, x: Array) -> Array:
    """Return the objective at the rows of `x`, or zeros if it cannot be evaluated again."""
    if not _is_checkable(task.problem.objective, task.problem):
        return jnp.zeros(len(x), x.dtype)
    return task.values(x, task.fixed_keys(len(x)))


def _sum_violations(task: Task, x: Array) -> Array:
    """Return the total violation at the rows of `x`."""
    problem = task.problem

    def violation_of(fn: Function, packer: ConstraintPacker, x: Array) -> Array:
        return packer(jnp, task.constraint_values(fn, x), problem.tolerance)[0]

    total = jnp.zeros(len(x), x.dtype)
    for is_equality, functions in ((False, problem.inequalities), (True, problem.equalities)):
        packer = ConstraintPacker(is_equality, detailed=False, padded=False)
        for fn in as_tuple(functions):
            total += jax.vmap(functools.partial(violation_of, fn, packer))(x)
    return total


def _replay_noise(task: Task, state: Colony, is_enabled: Array) -> Array:
    """Return whether the noisy objective gives the best value for any key that the run has used.

    Evaluation i has key i. The keys are tried in blocks, from the last one back. The answer is
    true without a test if the check is not enabled, or the best value is not finite.
    """
    x = jnp.tile(state.best.x, (KEYS_AT_ONCE, 1))
    stored = state.best.value

    def try_block(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        num_untried, _ = carry
        first = num_untried - KEYS_AT_ONCE
        values = task.values(x, replace(state, nfev=first).noise_keys(task, KEYS_AT_ONCE))
        magnitude = abs(stored) + jnp.where(abs(values) < jnp.inf, abs(values), 0).mean()
        is_match = abs(values - stored) <= REPLAY_TOLERANCE * jnp.finfo(x.dtype).eps * magnitude
        return first, jnp.any(is_match)

    def needs_block(carry: tuple[Array, Array]) -> Array:
        num_untried, is_found = carry
        return (num_untried > 0) & ~is_found

    initial = (state.nfev, ~(is_enabled & jnp.isfinite(stored)))
    _, is_found = lax.while_loop(needs_block, try_block, initial)
    return is_found
