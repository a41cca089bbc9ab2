"""Run a batch from Python: in chunks, on every core, and in slices short enough to interrupt."""

import concurrent.futures
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jax_meabc.colony import Colony
from jax_meabc.model.checks import MAX_EVALS
from jax_meabc.model.host import original_errors
from jax_meabc.pytree import PyTree, replace
from jax_meabc.runtime.ledger import Ledger
from jax_meabc.runtime.plan import Plan
from jax_meabc.runtime.program import program
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Status

SLICE_SECONDS = 0.15

Watcher = Callable[[Ledger], None]


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Driver:
    """Advances `states` to their ends, into `ledger`. Slicing changes no result."""

    def __init__(self, plan: Plan, job: Job, args: PyTree, states: Colony, ledger: Ledger) -> None:
        self._plan, self._ledger, self._inputs = plan, ledger, (args, states)
        self._runs = len(states.nfev)
        self._job = plan.place(job, by_run=False)
        self._cycles = 1  # in a slice; follows the measured pace
        self._stop = threading.Event()
        self._program = program(plan, self._job, *self._load(range(1)), self._slice())

    def _slice(self) -> Any:
        cycles = np.int32(self._cycles)
        return self._plan.place(cycles, by_run=False) if len(self._plan.devices) > 1 else cycles

    def _load(self, runs: range) -> tuple[PyTree, Colony]:
        """A chunk's inputs, padded with runs that have no budget and so do nothing."""
        rows = np.arange(runs.start, runs.start + self._plan.chunk)
        last = runs.stop - 1
        args, states = jax.tree.map(lambda leaf: leaf[np.minimum(rows, last)], self._inputs)
        states = replace(states, budget=np.where(rows <= last, states.budget, 0))
        if len(self._plan.devices) > 1 or args is not None:
            return self._plan.place((args, states), by_run=True)
        return args, states

    def _finish(self, runs: range, after_slice: Callable[[], None]) -> None:
        args, states = self._load(runs)
        done = self._inputs[1].nit[runs.start : runs.stop]
        while not self._stop.is_set():
            start = time.perf_counter()
            with original_errors():
                result = self._program(self._job, args, states, self._slice())
                report = self._plan.fetch(self._ledger.wanted(result))
            self._ledger.write(runs, report)
            made = max(int((report.nit[: len(runs)] - done).max()), 1)
            pace = made / (time.perf_counter() - start)
            self._cycles = int(np.clip(pace * SLICE_SECONDS, 1, MAX_EVALS))
            states, done = result.state, report.nit[: len(runs)]  # type: ignore[assignment]
            after_slice()
            if not (report.status == Status.RUNNING).any():
                return

    def _chunks(self, workers: int) -> list[range]:
        """Full chunks first and smaller ones last, so that the workers end together."""
        chunks, start = [], 0
        while start < self._runs:
            size = self._plan.chunk
            if workers > 1 and not self._plan.vectorized:
                size = min(size, math.ceil((self._runs - start) / (2 * workers)))
            chunks.append(range(start, min(start + size, self._runs)))
            start += size
        return chunks

    def run(self, workers: int, watchers: Sequence[Watcher]) -> None:
        """Finish every run. The watchers are called now and then, on the calling thread."""

        def watch() -> None:
            for watcher in watchers:
                watcher(self._ledger)

        chunks = self._chunks(workers)
        if min(workers, len(chunks)) == 1:
            for runs in chunks:
                self._finish(runs, watch)
        else:
            self._run_on_threads(chunks, workers, watch)

    def _run_on_threads(self, chunks: list[range], workers: int, watch: Callable[[], None]) -> None:
        x64, queue = jax.config.jax_enable_x64, iter(chunks)
        # A thread does not inherit the caller's settings, so it gets the program that they give.
        inputs = (self._job, *self._load(range(1)), self._slice())
        self._program = self._program.lower(*inputs).compile()

        def work() -> None:
            with jax.enable_x64(x64):
                for runs in queue:
                    if self._stop.is_set():
                        return
                    self._finish(runs, lambda: None)

        with concurrent.futures.ThreadPoolExecutor(workers) as pool:
            try:
                busy = {pool.submit(work) for _ in range(workers)}
                while busy:
                    ended, busy = concurrent.futures.wait(busy, SLICE_SECONDS)
                    for worker in ended:
                        worker.result()
                    watch()
            finally:
                self._stop.set()
