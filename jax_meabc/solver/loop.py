"""The one loop that every algorithm runs in, and the tests that end it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc import backend
from jax_meabc.colony import Colony
from jax_meabc.pytree import PyTree, array_module, plain_types, replace, select
from jax_meabc.solver import history
from jax_meabc.solver.cycle import begin, cycle
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Result, Status

BLOCK = 16  # cycles between stop tests on an accelerator, where each test waits for the host


def _begun(job: Job, root: Array, starts: Array, budget: Array, marks: int) -> Colony:
    colony = begin(root, starts, budget, job.task, job.algorithm)
    return replace(colony, history=jnp.full(marks, history.standing(colony)) if marks else None)


_cached_begun = jax.jit(_begun, static_argnames="marks")


def _beginning(job: Job) -> tuple[Any, ...]:
    spec, problem = jax.ShapeDtypeStruct, job.problem
    starts = spec((job.algorithm.sources, problem.dim), problem.dtype)
    return job, spec((2,), np.uint32), starts, spec((), np.int32)


def layout(job: Job, marks: int) -> Colony:
    """The shapes and dtypes of one run's state."""
    return plain_types(_cached_begun.eval_shape(*_beginning(job), marks))


def fresh_layout(job: Job) -> tuple[Any, Colony]:
    """The trace of a run's start, past any cache, and its `layout`."""
    inputs = plain_types(_beginning(job))
    return jax.make_jaxpr(lambda *inputs: _begun(*inputs, 0), return_shape=True)(*inputs)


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


def _is_running(job: Job, colony: Colony) -> Array:
    affordable = colony.budget - colony.nfev >= job.algorithm.cost
    patient = colony.stalled < job.patience
    return (colony.nfev > 0) & affordable & patient & ~_at_target(job, colony)


def advance(job: Job, colony: Colony, cycles: Array) -> Colony:
    """Begin the run if need be, and go on until it ends or has made `cycles` more."""
    blocked = backend.is_for_accelerator()
    marks = 0 if colony.history is None else len(colony.history)
    colony = lax.cond(
        (colony.nfev == 0) & job.is_valid(colony.budget),
        lambda blank: _cached_begun(job, blank.key, blank.sources.x, blank.budget, marks),
        lambda begun: begun,
        colony,
    )
    task, first = job.task, colony.nit

    def goes_on(colony: Colony) -> Array:
        return _is_running(job, colony) & (colony.nit - first < cycles)

    def one_cycle(colony: Colony) -> Colony:
        after = cycle(colony, task, job.algorithm)
        # `select` skips the history, which a cycle leaves untouched.
        return history.recorded(select(goes_on(colony), after, colony) if blocked else after)

    def one_block(colony: Colony) -> Colony:
        return lax.fori_loop(0, BLOCK, lambda _, colony: one_cycle(colony), colony)

    return lax.while_loop(goes_on, one_block if blocked else one_cycle, colony)


def summarise(job: Job, colony: Colony) -> Result:
    """The result of a run as it stands."""
    task, best = job.task, colony.best
    violation = jnp.zeros_like(best.value) if best.violation is None else best.violation
    endings = {
        Status.INVALID: colony.nfev == 0,
        Status.RUNNING: _is_running(job, colony),
        Status.NOT_FINITE: best.value == jnp.inf,
        Status.INFEASIBLE: violation > 0,
        Status.UNBOUNDED: best.value == -jnp.inf,
        Status.TARGET: _at_target(job, colony),
        Status.PATIENCE: colony.stalled >= job.patience,
    }
    status = jnp.int32(Status.BUDGET)
    for code, applies in reversed(endings.items()):
        status = jnp.where(applies, jnp.int32(code), status)
    sound = jnp.isfinite(best.value) & (violation == 0) & (colony.nfev > 0)
    return Result(
        x=task.box.unflatten(best.x),
        fun=task.sign * best.value,
        nfev=colony.nfev,
        nit=colony.nit,
        success=sound if job.problem.target is None else sound & _at_target(job, colony),
        status=status,
        violation=violation,
        history=task.sign * history.curve(colony),
        state=colony,
        maximize=job.problem.maximize,
    )


def one_by_one(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `jax.vmap`, but in turn: on a CPU each run is then one kernel, and ends on its own."""
    return lambda *batches: lax.map(lambda row: fn(*row), batches)
