"""Advance a batch of states to their ends, and summarise them as a `Result`.

Inside a JAX transformation the loop becomes part of the caller's program. Otherwise Python drives
it, and so can show progress, save, keep a time limit and be interrupted.
"""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jax_meabc.checks import MAX_EVALS
from jax_meabc.colony import Colony
from jax_meabc.evaluation.host import Host
from jax_meabc.host_calls.context import HostContext
from jax_meabc.pytree import PyTree, T, is_key, replace
from jax_meabc.runtime.autosave import Autosaver
from jax_meabc.runtime.caches import stored_jit
from jax_meabc.runtime.driver import Callback, Driver, Schedule
from jax_meabc.runtime.plan import MAX_SEQUENTIAL_WIDTH, choose_plan, is_debugging, size_in_bytes
from jax_meabc.runtime.progress import progress_bar
from jax_meabc.runtime.result_buffer import ResultBuffer
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Result, Status
from jax_meabc.solver.summary import aux_at
from jax_meabc.storage.archives import PathLike
from jax_meabc.transforms import traced

# States are much larger than results, so a batch over this size keeps them only if asked.
MAX_DEFAULT_STATE_BYTES = 2**26


# Quicker than `device_put` on many small arrays, but each size of batch would compile it again.
@stored_jit
def _jitted_identity(tree: PyTree) -> PyTree:
    return tree


class Interrupted(KeyboardInterrupt):
    """Ctrl-C came during a run or a batch.

    Attributes:
        result: Everything that was found so far: a `Result`, or from `curve_fit` a `Fit`.
    """

    def __init__(self, result: Any) -> None:
        super().__init__("what was found so far is in this exception's `result`")
        self.result = result


def return_or_raise(result: T, error: BaseException | None) -> T:
    """Return the result, or raise the error that cut it short, with that as its `result`."""
    if error is None:
        return result
    if isinstance(error, KeyboardInterrupt):
        raise Interrupted(result) from None
    vars(error)["result"] = result
    raise error


@dataclasses.dataclass(frozen=True)
class Options:
    """How to execute a batch. None of this changes the points that a run visits, rounding apart.

    Attributes:
        progress, keep_state, checkpoint, checkpoint_every: As for `run_batch`.
        devices, workers, vectorize, max_seconds: As for `run_batch`.
        resumed: Whether the user supplied the states, so that a traced run must check them.
        watcher: A callback that gets the results so far after each slice. It may raise.
        cycles: The most cycles in a slice, and so between two calls of `watcher` in a single run.
        max_sequential_width: The most runs that a CPU takes in turn in one call.
    """

    progress: bool = False
    keep_state: bool | None = None
    checkpoint: PathLike | None = None
    checkpoint_every: float = 0.0
    devices: Sequence[jax.Device] | None = None
    workers: int | None = None
    vectorize: bool | None = None
    max_seconds: float | None = None
    resumed: bool = False
    watcher: Callback | None = None
    cycles: int = MAX_EVALS
    max_sequential_width: int = MAX_SEQUENTIAL_WIDTH


def advance_and_summarise(
    job: Job, args: PyTree, states: Colony, options: Options, autosaver: Autosaver | None = None
) -> Result:
    """Take every run to its end. `job` is traced, and `args` has the batch axes of `states`."""
    if traced.is_being_traced(job, args, states):
        return _finish_traced(job, args, states, options)
    return _finish_eagerly(job, args, states, options, autosaver)


def _finish_traced(job: Job, args: PyTree, states: Colony, options: Options) -> Result:
    """Add the run, mapped over any batch axes, to the caller's program."""
    if options.max_seconds is not None:
        raise ValueError("max_seconds cannot be kept inside jit, vmap or grad; limit max_evals")
    if _has_host_aux(job):
        warnings.warn(
            "a host function's aux cannot leave jit, vmap or grad, so result.aux is None",
            stacklevel=4,
        )
    if options.progress:
        warnings.warn("progress=True shows no bar inside jit, vmap or grad", stacklevel=4)

    def finish(args: PyTree, state: Colony) -> Result:
        return traced.finish(job.with_args(args), state, options.resumed)

    for _ in states.nfev.shape:
        finish = jax.vmap(finish)
    result = finish(args, states)
    return replace(result, state=None) if options.keep_state is False else result


def _finish_eagerly(
    job: Job, args: PyTree, states: Colony, options: Options, autosaver: Autosaver | None
) -> Result:
    """Drive the compiled loop from Python. An exception leaves with the result so far."""
    batch_shape = states.nfev.shape
    mesh = jax.sharding.get_mesh()
    with contextlib.ExitStack() as modes:
        if not job.problem.on_mesh:  # type: ignore[attr-defined]
            modes.enter_context(jax.set_mesh(None))  # the plan places the runs itself
        if jax.config.jax_debug_infs:  # infinity is the value of a point not yet evaluated
            modes.enter_context(jax.debug_infs(False))
        batch = _EagerBatch(job, args, states, options, autosaver, mesh)
        batch.advance()
        result = batch.summarise()
    return return_or_raise(_put_on_device(job, result, batch_shape), batch.error)


class _EagerBatch:
    """A batch that Python drives. Its runs lie on one leading axis until they are summarised."""

    def __init__(
        self,
        job: Job,
        args: PyTree,
        states: Colony,
        options: Options,
        autosaver: Autosaver | None,
        mesh: Mesh,
    ) -> None:
        self._job = job
        self._options = options
        self._autosaver = autosaver
        self._shape = states.nfev.shape
        self._args, self._states = jax.tree.map(self._flatten_batch_axes, (args, states))

        is_single = self._shape == ()
        is_saved = autosaver is not None
        is_small = is_single or size_in_bytes(self._states) <= MAX_DEFAULT_STATE_BYTES
        self._returns_states = is_small if options.keep_state is None else options.keep_state
        aux_types = _jax_aux_types(job)
        self._results = ResultBuffer(job, self._states, self._returns_states or is_saved, aux_types)
        self._plan, workers = choose_plan(
            job,
            self._args,
            self._states,
            aux_bytes=size_in_bytes(aux_types),
            mesh=mesh,
            devices=options.devices,
            workers=options.workers,
            vectorize=options.vectorize,
            max_sequential_width=options.max_sequential_width,
        )
        self._schedule = Schedule(workers, options.max_seconds, options.cycles)
        self._context = HostContext(job, keeps_journals=is_saved)

    @property
    def error(self) -> BaseException | None:
        """The exception that ended the search, if one did."""
        return self._context.stop.error

    def advance(self) -> None:
        """Fill in the results until every run has ended, time is up, or there is an `error`."""
        context = self._context
        results = self._results
        callbacks: list[Callback] = [self._options.watcher] if self._options.watcher else []
        with contextlib.ExitStack() as stack:
            if self._autosaver is not None:
                saving = self._autosaver.saving(results, context, self._shape)
                callbacks.append(stack.enter_context(saving))
            if self._options.progress:
                bar = progress_bar(results, int(self._states.budget.max()))
                callbacks.append(stack.enter_context(bar))
            try:
                job = stack.enter_context(context.register())
                driver = Driver(
                    self._plan, self._schedule, job, self._args, self._states, results, context
                )
                driver.run(callbacks)
            except BaseException as error:
                context.stop.error = error

    def summarise(self) -> Result:
        """Return the results in NumPy, with the batch's own axes, and issue any warnings."""
        rows = self._results.rows
        if self.error is None:  # then only the clock can have cut a run short
            rows.status[rows.status == Status.RUNNING] = Status.TIME
        if not self._returns_states:
            rows = replace(rows, state=None)
        result = jax.tree.map(lambda leaf: leaf.reshape(self._shape + leaf.shape[1:]), rows)
        if _has_host_aux(self._job):
            result = replace(result, aux=self._collect_host_aux(rows))
        self._context.warn(is_new=not self._states.nfev.any())
        return result

    def _flatten_batch_axes(self, leaf: np.ndarray | Array) -> np.ndarray | Array:
        """Return the leaf with one axis of runs, and in NumPy unless it is a key."""
        if isinstance(leaf, np.ndarray):  # on which `jax.typeof` is slow
            leaf = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        elif not is_key(leaf):
            leaf = np.asarray(leaf, jax.typeof(leaf).dtype)
        return leaf.reshape(math.prod(self._shape), *leaf.shape[len(self._shape) :])

    def _collect_host_aux(self, rows: Result) -> PyTree:
        """Return each run's `aux`: stacked if all are alike, and else in an array of objects."""
        aux = np.empty(len(rows.fun), object)
        has_value = np.isfinite(rows.fun).reshape(len(aux), -1).all(axis=1)
        for run in np.flatnonzero(has_value).tolist():
            aux[run] = self._find_host_aux(rows, run)
        if self._shape == ():
            return aux[0]

        def stack(*leaves: ArrayLike) -> np.ndarray:
            stacked = np.stack(leaves)
            return stacked.reshape(self._shape + stacked.shape[1:])

        try:
            return jax.tree.map(stack, *aux)
        except ValueError:
            return aux.reshape(self._shape)

    def _find_host_aux(self, rows: Result, run: int) -> PyTree:
        """Return the `aux` of one run's best point."""
        x = jax.tree.map(lambda leaf: leaf[run : run + 1], rows.x)
        if self._args is None:
            args = self._job.problem.args
        else:
            args = jax.tree.map(lambda leaf: leaf[run], self._args)
        # The round trip gives `args` the dtypes in which the function saw them.
        return self._context.find_aux(run, x, jax.device_get(jax.device_put(args)))


def _has_host_aux(job: Job) -> bool:
    """Return whether the objective returns an `aux` from Python, which may be any object."""
    return job.problem.has_aux and isinstance(job.problem.objective, Host)


def _jax_aux_types(job: Job) -> PyTree:
    """Return the shapes and dtypes of a JAX objective's `aux`, or None if there is none."""
    if not job.problem.has_aux or isinstance(job.problem.objective, Host):
        return None
    return jax.eval_shape(lambda job, x: aux_at(job.task, x), job, job.problem._point)


def _put_on_device(job: Job, result: Result, batch_shape: tuple[int, ...]) -> Result:
    """Return the result in JAX arrays, but for a `host` function's `aux`."""
    put = jax.device_put if batch_shape or is_debugging() else _jitted_identity
    if isinstance(job.problem.objective, Host):
        return replace(put(replace(result, aux=None)), aux=result.aux)
    return put(result)
