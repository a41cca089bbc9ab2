"""The one way into the runtime: initialise a batch of runs, advance them, and summarise them.

Inside a JAX transformation the loop becomes part of the caller's program. Otherwise Python drives
it, and so can show progress, save, keep a time limit and be interrupted.
"""

import warnings
from typing import Any, NamedTuple

import jax

from jax_meabc.colony import Colony
from jax_meabc.pytree import AnyArray, PyTree, T, array_module, is_traced, replace
from jax_meabc.runtime.autosave import Autosaver, digest_call
from jax_meabc.runtime.driver import drive
from jax_meabc.runtime.plan import Options
from jax_meabc.runtime.program import cached_layout
from jax_meabc.solver.history import rescaled
from jax_meabc.solver.initialization import empty_state
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Result
from jax_meabc.storage import validation
from jax_meabc.transforms import traced


class Interrupted(KeyboardInterrupt):
    """Ctrl-C came during a run or a batch.

    Attributes:
        result: Everything that was found so far: a `Result`, or from `curve_fit` a `Fit`.
    """

    def __init__(self, result: Any) -> None:
        super().__init__("what was found so far is in this exception's `result`")
        self.result = result


def return_or_raise(result: T, error: BaseException | None) -> T:
    """Return an entry point's result, or raise the error that cut it short with that `result`."""
    if error is None:
        return result
    if isinstance(error, KeyboardInterrupt):
        raise Interrupted(result) from None
    vars(error)["result"] = result
    raise error


class Start(NamedTuple):
    """What new runs begin from.

    Attributes:
        roots: The two words of each run's key, on the last axis. The other axes are the batch's.
        points: A row for each source, as `Job.starts` gives them: shared, or for each run.
    """

    roots: AnyArray
    points: AnyArray


def execute(
    job: Job, args: PyTree, start: Start | Colony, budget: AnyArray, marks: int, options: Options
) -> tuple[Result, BaseException | None]:
    """Take new runs or given states to their ends, or until an error, which is returned.

    Args:
        job: The traced job.
        args: Each run's own, with the batch's axes; or None.
        budget: The most evaluations: for all runs, or with the batch's axes.
        marks: The length of the history.

    Returns:
        The result so far, which is in NumPy unless it is traced, and any error.
    """
    if isinstance(start, Start):  # the compiled loop draws the sources when it meets these states
        states = empty_state(cached_layout(job, marks), start.roots, start.points, budget)
    else:
        states = _with_budget(start, budget, marks)
    is_resumed = isinstance(start, Colony)
    if traced.is_being_traced(job, args, states):
        return _trace(job, args, states, options, is_resumed), None

    autosaver = None
    if is_resumed:
        validation.check_states("the state", job, args, states)
    elif options.checkpoint is not None:
        digests = digest_call(job, args, *start)  # type: ignore[misc]
        autosaver = Autosaver(options.checkpoint, options.checkpoint_every, job, digests)
        if (saved := autosaver.restore(args, states.nfev.shape)) is not None:
            states = _with_budget(saved, budget, marks)
    return drive(job, args, states, options, autosaver)


def _trace(job: Job, args: PyTree, states: Colony, options: Options, is_resumed: bool) -> Result:
    """Add the run, mapped over any batch axes, to the caller's program."""
    if options.checkpoint is not None:
        raise ValueError("a checkpoint cannot be written inside jit, vmap or grad")
    if options.max_seconds is not None:
        raise ValueError("max_seconds cannot be kept inside jit, vmap or grad; limit max_evals")
    if options.callback is not None:
        raise ValueError("a callback cannot be called inside jit, vmap or grad; use history")
    if job.has_host_aux:
        warnings.warn(
            "a host function's aux cannot leave jit, vmap or grad, so result.aux is None",
            stacklevel=4,
        )
    if options.progress:
        warnings.warn("progress=True shows no bar inside jit, vmap or grad", stacklevel=4)

    def finish(args: PyTree, state: Colony) -> Result:
        return traced.finish(job.with_args(args), state, is_resumed)

    for _ in states.nfev.shape:
        finish = jax.vmap(finish)
    result = finish(args, states)
    return replace(result, state=None) if options.keep_state is False else result


def _with_budget(states: Colony, budget: AnyArray, marks: int) -> Colony:
    """Return saved states with a new budget, and with their history moved to its marks."""
    if not is_traced(states, budget):
        states = jax.device_get(states)
        spent = states.nfev.max()
        if (states.nfev > budget).any():
            raise ValueError(f"max_evals is the total, and {spent:,} are already spent; raise it")
    budgets = array_module(budget).broadcast_to(budget, states.nfev.shape)
    return replace(states, budget=budgets, history=rescaled(states, budget, marks))
