"""Advance one run of a problem with `host` functions, so that no finished evaluation is lost.

There are two ways. Python drives an algorithm that works in rounds, and calls the functions itself
(`drive_rounds`). Any other algorithm calls back from its compiled loop (`guard_callbacks`).

Either can be cut short by an exception, Ctrl-C or the clock. The points left over then get
*placeholders*, the outputs of a failed call, so that the program can still find the best of the
others. A state that has seen placeholders must not be continued, so `_salvage` keeps only its best
point.

A *slice* is the work of one call of an `Advance`, a *chunk* is the runs that it advances, and a
*table* holds one function's outputs, with a row for each point of a round.
"""

import time

import jax
import numpy as np
from jax.typing import ArrayLike

from jax_meabc.colony import Colony
from jax_meabc.evaluation.host import Request
from jax_meabc.host_calls.context import OBJECTIVE, HostContext
from jax_meabc.pytree import PyTree, replace
from jax_meabc.runtime.plan import Plan
from jax_meabc.runtime.program import Advance, CycleCount, stored_jit
from jax_meabc.runtime.round_program import PackedState, Proposal, RoundProgram, Tables
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Result
from jax_meabc.solver.summary import summarise

# Longer than the compiled loop's slice, because a summary costs as much as ten rounds.
ROUNDS_SLICE_SECONDS = 0.5

_jitted_summarise = stored_jit(summarise)


def drive_rounds(
    plan: Plan, job: Job, context: HostContext, args: PyTree, states: Colony
) -> Advance:
    """Return an `Advance` for chunks of one run, which evaluates each round in Python."""
    job, state = jax.device_get((job.with_args(_only_run(args)), _only_run(states)))
    row_sizes = {index: evaluator.packer.size for index, evaluator in context.evaluators.items()}
    program = RoundProgram(plan, job, state, row_sizes)
    tolerance = job.problem.tolerance

    def advance(args: PyTree, states: Colony, cycles: CycleCount) -> Result:
        run_job = job.with_args(_only_run(args))
        end_of_slice = time.monotonic() + ROUNDS_SLICE_SECONDS
        run_args = plan.place(run_job.problem.args, by_run=False)
        host_args = () if run_args is None else (jax.device_get(run_args),)
        cycles_left = int(cycles)

        state, proposal = program.start(run_args, _only_run(states))
        while proposal.num_live > 0 and cycles_left > 0:
            tables, unfinished = _evaluate(context, proposal, host_args, tolerance)
            if unfinished is not None:
                context.has_placeholders = True
                return _salvage_round(
                    run_job, program, run_args, state, proposal, tables, unfinished
                )
            state, proposal = program.tell(run_args, state, tables, proposal.num_live)
            cycles_left -= proposal.ends_cycle
            if time.monotonic() > end_of_slice:
                break
        colony = program.unpack(state)
        return _summarise_as_chunk(run_job, colony, colony)

    return advance


def _evaluate(
    context: HostContext, proposal: Proposal, host_args: tuple[PyTree, ...], tolerance: ArrayLike
) -> tuple[Tables, np.ndarray | None]:
    """Call each `host` function at the live points.

    Returns:
        Their tables, and a mask of the points at which any has a placeholder, or None if none has.
    """
    tables = {}
    unfinished = None
    for index, evaluator in context.evaluators.items():
        is_noisy = index == OBJECTIVE and proposal.noise is not None
        noise = np.asarray(proposal.noise) if is_noisy else None
        request = Request(proposal.points, host_args, noise, proposal.live, tolerance)
        block = evaluator.new_block(request)
        evaluator.fill(block)
        tables[index] = block.table
        if np.count_nonzero(block.todo):
            unfinished = block.todo if unfinished is None else unfinished | block.todo
    return tables, unfinished


def _salvage_round(
    job: Job,
    program: RoundProgram,
    args: PyTree,
    state: PackedState,
    proposal: Proposal,
    tables: Tables,
    unfinished: np.ndarray,
) -> Result:
    """Return the result of a run whose round was cut short.

    A state takes in points only in order, but workers finish them in any. So the round is told
    twice from `state`: up to its first unfinished point, and then whole, to find the best point.
    """
    num_in_order = int(np.count_nonzero(proposal.live[: unfinished.argmax()]))
    num_finished = proposal.num_live - int(unfinished.sum())
    clean, _ = program.tell(args, state, tables, num_in_order)
    tainted, _ = program.tell(args, state, tables, proposal.num_live)
    return _salvage(
        job, program.unpack(clean), program.unpack(tainted), num_finished - num_in_order
    )


def guard_callbacks(
    advance: Advance, job: Job, context: HostContext, on_calling_thread: bool
) -> Advance:
    """Return an `Advance` that goes back to the start of a slice that was cut short.

    With `on_calling_thread` the functions run on the thread that calls it, which Ctrl-C reaches.
    """
    evaluator = next(iter(context.evaluators.values()))  # one is enough to count the points

    def guarded(args: PyTree, states: Colony, cycles: CycleCount) -> Result:
        def run_slice() -> Result:
            return jax.device_get(advance(args, states, cycles))

        evals_before = evaluator.num_evals
        result = context.serve_during(run_slice) if on_calling_thread else run_slice()
        if not context.has_placeholders:
            return result
        return _salvage(
            job.with_args(_only_run(args)),
            clean=_only_run(states),
            tainted=_only_run(result.state),
            extra_evals=evaluator.num_evals - evals_before,
        )

    return guarded


def _salvage(job: Job, clean: Colony, tainted: Colony, extra_evals: int) -> Result:
    """Return a result that is still `RUNNING`, with a state that can be continued.

    Args:
        job: The job of this run.
        clean: The last state that has seen no placeholder.
        tainted: A later state that has, and whose best point is nevertheless a real one.
        extra_evals: The evaluations that have finished, but that `clean` does not count.
    """
    stored = replace(clean, best=tainted.best)
    if clean.nfev > 0:
        summarised = stored
    else:  # it may be an empty state, which cannot be summarised
        summarised = replace(tainted, nit=clean.nit, stalled=clean.stalled)
    # The run can go on, so neither the count that is reported nor the one that decides the status
    # may reach the budget. For the status it only matters whether there has been any evaluation.
    nfev = np.minimum(clean.nfev + extra_evals, clean.budget - 1).astype(np.int32)
    summarised = replace(summarised, nfev=np.minimum(nfev, 1))
    return replace(_summarise_as_chunk(job, summarised, stored), nfev=nfev[None])


def _summarise_as_chunk(job: Job, summarised: Colony, stored: Colony) -> Result:
    """Return the result of `summarised` with the state `stored`, as a chunk of one in NumPy."""
    result = replace(jax.device_get(_jitted_summarise(job, summarised)), state=stored)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)


def _only_run(chunk: PyTree) -> PyTree:
    """Remove the leading axis from a chunk of one run."""
    return jax.tree.map(lambda leaf: leaf[0], chunk)
