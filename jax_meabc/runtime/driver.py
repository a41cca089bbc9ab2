"""Advance a batch from Python: in chunks, on every core, in slices short enough to interrupt."""

import collections
import concurrent.futures
import functools
import math
import operator
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from jax_meabc.colony import Colony
from jax_meabc.host_calls.context import OBJECTIVE, HostContext
from jax_meabc.host_calls.wrapper import unwrap_host_errors
from jax_meabc.pytree import PyTree, T, replace
from jax_meabc.runtime import host_loop
from jax_meabc.runtime.plan import Plan, is_debugging
from jax_meabc.runtime.program import (
    SLICE_SECONDS,
    Advance,
    CycleCount,
    SpeedEstimate,
    chunk_program,
)
from jax_meabc.runtime.result_buffer import ResultBuffer
from jax_meabc.runtime.sequential_program import sequential_program
from jax_meabc.runtime.underflow import may_have_underflowed, warn_of_underflow
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Result, Status
from jax_meabc.tracing.traced_problem import calls_host

Callback = Callable[[ResultBuffer], None]  # gets the results so far

# With fewer evaluations of a cheap objective in a chunk, the call costs as much as the work.
MIN_CHUNK_EVALS = 40_000


class Schedule(NamedTuple):
    """How the work is spread over threads and time.

    Attributes:
        workers: The most threads that advance chunks.
        max_seconds: The time limit for the whole batch, or None.
        max_slice_cycles: The most cycles that a run makes in one slice.
    """

    workers: int
    max_seconds: float | None
    max_slice_cycles: int


class _Chunk(NamedTuple):
    """A chunk that waits for its next slice.

    Attributes:
        runs: The indices of its runs in the batch.
        inputs: Their args and latest states. None until the chunk is first loaded.
    """

    runs: range
    inputs: tuple[PyTree, Colony] | None = None


class Driver:
    """Advances a batch and writes to `results` after each slice. Slicing changes no result.

    `args` and `states` have one leading axis of runs. `job` comes from `context.register`.
    The constructor compiles the program, so that `run` can time the search alone.
    """

    def __init__(
        self,
        plan: Plan,
        schedule: Schedule,
        job: Job,
        args: PyTree,
        states: Colony,
        results: ResultBuffer,
        context: HostContext,
    ) -> None:
        self._plan = plan
        self._schedule = schedule
        self._job = plan.place(job, by_run=False)
        self._args = args
        self._initial_states = states
        self._results = results
        self._context = context

        # For each leaf of the inputs, an array on the device that all chunks share, or None.
        can_share = len(states.nfev) > plan.chunk_size > 1 and not plan.packed
        place = plan.place_if_broadcast if can_share else lambda _: None
        self._shared_leaves = jax.tree.map(place, (args, states))

        first, *others = self._split_into_chunks()
        first_inputs = self._load(first)
        self._queue = collections.deque([_Chunk(first, first_inputs), *map(_Chunk, others)])
        self._num_threads = min(schedule.workers, len(self._queue))
        self._advance, self._speed = self._compile(*first_inputs)

    def run(self, callbacks: Sequence[Callback]) -> None:
        """Finish every run. The callbacks are called about once a slice, on the calling thread."""

        def call_back() -> None:
            for callback in callbacks:
                callback(self._results)

        if self._schedule.max_seconds is not None:
            self._context.stop.deadline = time.monotonic() + self._schedule.max_seconds
        if self._num_threads == 1:
            self._work(after_slice=call_back)
            return
        work = in_current_x64_mode(self._work)
        with concurrent.futures.ThreadPoolExecutor(self._num_threads) as pool:
            try:
                busy = {pool.submit(work, lambda: None) for _ in range(self._num_threads)}
                while busy:
                    ended, busy = concurrent.futures.wait(busy, SLICE_SECONDS)
                    for thread in ended:
                        thread.result()  # raises what the thread raised
                    call_back()
            except BaseException as error:
                self._context.stop.error = error  # which ends the threads that the pool waits for
                raise

    def _work(self, after_slice: Callable[[], None]) -> None:
        """Advance chunks from the queue, a slice at a time, until none is left or it must stop."""
        while not self._should_stop():
            try:
                runs, inputs = self._queue.popleft()
            except IndexError:
                return
            args, states = inputs or self._load(runs)
            states = self._advance_one_slice(runs, args, states)
            if (self._results.rows.status[runs.start : runs.stop] == Status.RUNNING).any():
                unfinished = _Chunk(runs, (args, states))
                if self._schedule.max_seconds is None:
                    self._queue.appendleft(unfinished)
                else:  # the chunks take turns, so that every run gets its share of the time
                    self._queue.append(unfinished)
            after_slice()

    def _should_stop(self) -> bool:
        """Return whether to start no more slices. Processes have their own clocks, so they vote."""
        is_set = self._context.stop.is_set()
        if self._schedule.max_seconds is None:
            return is_set
        return self._plan.is_set_anywhere(is_set)

    def _advance_one_slice(self, runs: range, args: PyTree, states: Colony) -> Colony:
        """Advance a chunk for about `SLICE_SECONDS`, store its results, and return its states."""
        start = time.perf_counter()
        plan = self._plan
        results = self._results
        rows = slice(runs.start, runs.stop)
        num_running = np.count_nonzero(results.rows.status[rows] == Status.RUNNING)
        sequential_runs = 1 if plan.vectorized else math.ceil(num_running / len(plan.devices))
        cycles = int(
            min(self._speed.cycles_per_slice(sequential_runs), self._schedule.max_slice_cycles)
        )
        # Before its first slice, a resumed run has its count only in its state.
        nit_before = np.maximum(results.rows.nit[rows], self._initial_states.nit[rows])

        with unwrap_host_errors():
            result = self._advance(args, states, self._place_cycles(cycles))
            fetched = plan.fetch(results.select_stored(result))
        results.write(runs, fetched)

        made = np.maximum(fetched.nit[: len(runs)] - nit_before, 0)
        in_turn = int(made.max()) if plan.vectorized else int(made.sum()) // len(plan.devices)
        self._speed.update(max(in_turn, 1), time.perf_counter() - start, made.max() >= cycles)

        states = cast(Colony, result.state)
        if self._job.problem.least_squares:
            self._check_underflow(fetched, states)
        evaluators = self._context.evaluators
        if OBJECTIVE in evaluators:
            results.paid = evaluators[OBJECTIVE].num_evals
        if evaluators:
            run_args = self._job.problem.args if args is None else args
            self._context.prune(runs.start, fetched.x, run_args)
        return states

    def _check_underflow(self, result: Result, states: Colony) -> None:
        """Warn if a fit that has ended well owes its tiny sum of squares to underflow."""
        suspects = np.asarray(result.success & (result.status != Status.RUNNING))
        suspects &= may_have_underflowed(np.asarray(result.fun))
        if suspects.any():
            warn_of_underflow(self._job, self._plan.fetch(states), suspects)

    def _split_into_chunks(self) -> list[range]:
        """Return full chunks first and smaller ones last, so that the threads end together."""
        num_runs = len(self._initial_states.nfev)
        workers = self._schedule.workers
        budget = max(int(self._initial_states.budget.max()), 1)
        min_size = min(MIN_CHUNK_EVALS // budget, math.ceil(num_runs / workers))
        chunks = []
        start = 0
        while start < num_runs:
            size = self._plan.chunk_size
            if workers > 1 and not self._plan.vectorized:
                half_share = math.ceil((num_runs - start) / (2 * workers))
                size = min(size, max(min_size, half_share))
            chunks.append(range(start, min(start + size, num_runs)))
            start += size
        return chunks

    def _load(self, runs: range) -> tuple[PyTree, Colony]:
        """Return a chunk's args and states, padded with runs that have no budget and do nothing.

        Under a `packed` plan only the args are padded.
        """
        rows = np.arange(runs.start, runs.start + self._plan.chunk_size)
        last = runs.stop - 1
        is_full = len(runs) == len(rows)
        index = slice(runs.start, runs.stop) if is_full else np.minimum(rows, last)
        if self._plan.packed:
            args = jax.tree.map(operator.itemgetter(index), self._args)
            states = jax.tree.map(lambda leaf: leaf[runs.start : runs.stop], self._initial_states)
            return self._plan.place(args, by_run=True), states
        args, states = jax.tree.map(
            lambda leaf, shared: leaf[index] if shared is None else shared,
            (self._args, self._initial_states),
            self._shared_leaves,
        )
        states = replace(states, budget=np.where(rows <= last, states.budget, 0))
        if len(self._plan.devices) > 1:
            return self._plan.place((args, states), by_run=True)
        return self._plan.place(args, by_run=True), states

    def _place_cycles(self, cycles: int) -> CycleCount:
        """Return a number of cycles in the form that the program takes."""
        count = np.int32(cycles)
        return self._plan.place(count, by_run=False) if len(self._plan.devices) > 1 else count

    def _compile(self, args: PyTree, states: Colony) -> tuple[Advance, SpeedEstimate]:
        """Return the function that advances such a chunk, and the estimate that sizes a slice."""
        plan = self._plan
        job = self._job
        context = self._context
        if plan.packed:
            advance, speed = sequential_program(plan, job, args, states)
            return in_current_x64_mode(advance), speed
        debugging = is_debugging()
        if context.evaluators and not debugging and self._can_drive_rounds():
            # That loop ends a slice by the clock, so it needs no estimate.
            advance = host_loop.drive_rounds(plan, job, context, args, states)
            return advance, SpeedEstimate(math.inf)

        cycles = self._place_cycles(1)
        program, speed = chunk_program(plan, job, args, states, cycles)
        # Compile for wherever the data are now, if another thread will call or a clock will run.
        if plan.on_mesh and (context.evaluators or self._schedule.max_seconds) and not debugging:
            program = cast(jax.stages.Wrapped, program).lower(job, args, states, cycles).compile()
        advance = in_current_x64_mode(functools.partial(program, job))
        if context.evaluators:
            on_calling_thread = self._num_threads == 1 and not debugging
            advance = host_loop.guard_callbacks(advance, job, context, on_calling_thread)
        if context.evaluators or job.on_host:
            speed = SpeedEstimate()  # the cached one may be that of another Python function
        return advance, speed

    def _can_drive_rounds(self) -> bool:
        """Return whether Python can call all `host` functions itself, between one run's rounds."""
        return (
            self._job.algorithm.search is not None
            and self._plan.chunk_size == 1
            and not self._plan.on_mesh
            and not any(map(calls_host, self._job.jax_functions))
        )


def in_current_x64_mode(function: Callable[..., T]) -> Callable[..., T]:
    """Bind `function` to this thread's 64-bit mode, which other threads do not inherit."""
    x64 = jax.config.jax_enable_x64

    def call(*inputs: object) -> T:
        with jax.enable_x64(x64):
            return function(*inputs)

    return call
