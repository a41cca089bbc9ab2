"""The one loop that every algorithm runs in, and the tests that end it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc import backend
from jax_meabc.colony import Colony
from jax_meabc.model.box import flatten
from jax_meabc.model.host import Host
from jax_meabc.model.task import Task
from jax_meabc.pytree import PyTree, array_module, plain_types, replace, select
from jax_meabc.solver import history, rounds
from jax_meabc.solver.cycle import begin, cycle
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Result, Status

BLOCK = 16  # cycles between stop tests on an accelerator, where each test waits for the host


def _begun(job: Job, root: Array, starts: Array, budget: Array, marks: int) -> Colony:
    colony = begin(root, starts, budget, job)
    return replace(colony, history=jnp.full(marks, history.standing(colony)) if marks else None)


_cached_begun = jax.jit(_begun, static_argnames="marks")


def _beginning(job: Job) -> tuple[Any, ...]:
    spec, problem = jax.ShapeDtypeStruct, job.problem
    starts = spec((job.algorithm.sources, problem.dim), problem.dtype)
    return job, spec((2,), np.uint32), starts, spec((), np.int32)


def layout(job: Job, marks: int) -> Colony:
    """The shapes and dtypes of one run's state."""
    return plain_types(_cached_begun.eval_shape(*_beginning(job.anonymous), marks))


def fresh_layout(job: Job) -> tuple[Any, Colony]:
    """The trace of a run's start, past any cache, and its `layout`."""
    inputs = plain_types(_beginning(job))
    return jax.make_jaxpr(functools.partial(_begun, marks=0), return_shape=True)(*inputs)


def unstarted(shapes: Colony, roots: Any, starts: Any, budget: Any) -> Colony:
    """States that hold only what `advance` needs to begin them. Their `nfev` is 0."""
    xp, batch = array_module(roots, starts, budget), roots.shape[:-1]

    def blank(like: Any) -> Any:
        return xp.broadcast_to(xp.zeros((), like.dtype), batch + like.shape)

    colony = jax.tree.map(blank, shapes)
    sources = replace(colony.sources, x=xp.broadcast_to(starts, batch + starts.shape))
    return replace(colony, key=roots, sources=sources, budget=xp.broadcast_to(budget, batch))


def _at_target(job: Job, colony: Colony) -> Array:
    """True as well when no value could be better."""
    target = job.problem.target
    standing = history.standing(colony)
    goal = -jnp.inf if target is None else job.task.sign * target
    return (standing <= goal) & (standing < jnp.inf)


def _is_agreed(job: Job, colony: Colony) -> Array:
    if job.agreement is None:
        return jnp.bool_(False)
    return colony.memory["pending"].tally.agrees(colony)


def is_running(job: Job, colony: Colony) -> Array:
    least = job.algorithm.cost if job.algorithm.search is None else 1
    affordable, patient = colony.budget - colony.nfev >= least, colony.stalled < job.patience
    return affordable & patient & ~_at_target(job, colony) & ~_is_agreed(job, colony)


def room(job: Job, colony: Colony) -> Array:
    """The evaluations that the next round may make."""
    return jnp.where(is_running(job, colony), colony.budget - colony.nfev, 0)


def started(job: Job, colony: Colony) -> Colony:
    """The run, begun if it was not. One that cannot begin loses its budget."""
    marks, fresh = 0 if colony.history is None else len(colony.history), colony.nfev == 0
    valid = job.is_valid(colony.budget)
    return lax.cond(
        fresh & valid,
        lambda blank: _cached_begun(job, blank.key, _starts(job, blank), blank.budget, marks),
        lambda same: replace(same, budget=jnp.where(fresh, 0, same.budget)),
        colony,
    )


def _starts(job: Job, blank: Colony) -> Array:
    """A state from `init` may have no evaluations either, but its sources are placed already."""
    placed = blank.sources.value[0] == jnp.inf
    x = blank.sources.x
    return (
        x
        if job.problem.log is None
        else jnp.where(placed, job.task.box.decode(jnp.where(placed, x, 0)), x)
    )


def advance(job: Job, colony: Colony, cycles: Array) -> Colony:
    """Begin the run if need be, and go on until it ends or has made `cycles` more."""
    colony, blocked = started(job, colony), backend.is_for_accelerator()
    task, search, first = job.task, job.algorithm.search, colony.nit

    def goes_on(colony: Colony) -> Array:
        return is_running(job, colony) & (colony.nit - first < cycles)

    def one_step(colony: Colony) -> Colony:
        if search is not None:  # a round with no room changes nothing
            return rounds.one_round(colony, search, task, room(job, colony))
        after = cycle(colony, task, job.algorithm)
        # `select` skips the history, which a cycle leaves untouched.
        return history.recorded(select(goes_on(colony), after, colony) if blocked else after)

    def many_steps(colony: Colony) -> Colony:
        count = BLOCK * (1 if search is None else rounds.rounds_in_cycle(task))
        return lax.fori_loop(0, count, lambda _, colony: one_step(colony), colony)

    return lax.while_loop(goes_on, many_steps if blocked else one_step, colony)


def _has_run_off(task: Task, x: Array) -> Array:
    """Whether `x` has reached the far wall that stands in for an infinite bound."""
    if task.problem.scale is None:
        return jnp.bool_(False)
    box, lower, upper = task.box, flatten(task.problem.lower), flatten(task.problem.upper)
    return jnp.any((jnp.isinf(lower) & (x <= box.lower)) | (jnp.isinf(upper) & (x >= box.upper)))


def aux_at(task: Task, x: PyTree) -> PyTree:
    """That of a JAX objective. Computing it once more costs less than carrying it along."""
    problem, keys = task.problem, task.fixed_keys(1)
    if not problem.has_aux or problem.objective is None or isinstance(problem.objective, Host):
        return None
    return task.output(x, None if keys is None else keys[0])[1]


def summarise(job: Job, colony: Colony) -> Result:
    """The result of a run as it stands."""
    task, best = job.task, colony.answer
    violation = jnp.zeros_like(best.value) if best.violation is None else best.violation
    unbounded = (best.value == -jnp.inf) | _has_run_off(task, best.x)
    endings = {
        Status.INVALID: (colony.nfev == 0) & (colony.budget == 0),
        Status.RUNNING: is_running(job, colony),
        Status.NOT_FINITE: best.value == jnp.inf,
        Status.INFEASIBLE: violation > 0,
        Status.UNBOUNDED: unbounded,
        Status.TARGET: _at_target(job, colony),
        Status.AGREED: _is_agreed(job, colony),
        Status.PATIENCE: colony.stalled >= job.patience,
    }
    status = jnp.int32(Status.BUDGET)
    for code, applies in reversed(endings.items()):
        status = jnp.where(applies, jnp.int32(code), status)
    sound = (best.value < jnp.inf) & ~unbounded & (violation == 0) & (colony.nfev > 0)
    x = task.box.unflatten(best.x)
    return Result(
        x=x,
        fun=task.sign * best.value,
        nfev=colony.nfev,
        nit=colony.nit,
        success=sound if job.problem.target is None else sound & _at_target(job, colony),
        status=status,
        violation=violation,
        history=task.sign * history.curve(colony),
        state=colony,
        maximize=job.problem.maximize,
        aux=aux_at(task, x),
    )


def one_by_one(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `jax.vmap`, but in turn: on a CPU each run is then one kernel, and ends on its own."""

    def mapped(*batches: PyTree) -> PyTree:
        if len(jax.tree.leaves(batches)[0]) > 1:
            return lax.map(lambda row: fn(*row), batches)
        only = fn(*jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), batches))
        return jax.tree.map(lambda leaf: lax.expand_dims(leaf, [0]), only)

    return mapped
