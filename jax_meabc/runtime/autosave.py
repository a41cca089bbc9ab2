"""Save a batch while it goes on, and find it again when the same call is repeated."""

import contextlib
import os
import threading
import time
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jax_meabc.colony import Colony
from jax_meabc.host_calls.context import HostContext
from jax_meabc.pytree import PyTree, split_batch_axes
from jax_meabc.runtime.result_buffer import Callback, ResultBuffer
from jax_meabc.solver.job import Job
from jax_meabc.storage import fingerprint, validation
from jax_meabc.storage.archives import Arrays, PathLike
from jax_meabc.storage.checkpoint import read_checkpoint, write_checkpoint
from jax_meabc.storage.former_recipes import former_recipes

MIN_TIMER_SECONDS = 0.05  # the shortest wait, which keeps the timer from spinning


def digest_call(
    job: Job, args: PyTree, roots: np.ndarray | Array, starts: np.ndarray | Array
) -> list[str]:
    """Return the digest that identifies a call in a checkpoint, and then those of older formats."""
    former = [Job.of(job.problem, each).algorithm for each in former_recipes(job.algorithm)]
    return fingerprint.of_call(job, (job.algorithm, *former), args, roots, starts)


class Autosaver:
    """The checkpoint file of one call, which is written every `interval` seconds.

    A file is accepted with any of `call_digests`, and written with the first.
    """

    def __init__(self, path: PathLike, interval: float, job: Job, call_digests: list[str]) -> None:
        self._path = path
        self._interval = float(interval)
        self._job = job.anonymous
        self._call_digests = call_digests
        self._last_saved = time.monotonic()
        self._lock = threading.Lock()
        self._restored_journals: Arrays = {}
        self._probes: validation.Probes | None = None

    def restore(self, args: PyTree, batch_shape: tuple[int, ...]) -> Colony | None:
        """Return the saved states, or None if there is no file. Refuse those of another call."""
        if not os.path.exists(self._path):
            return None
        header, states, self._restored_journals = read_checkpoint(self._path, self._job)
        probes = header.get("witness")  # which format 1 lacks
        is_same_call = (
            header.get("call") in self._call_digests
            and states.nfev.shape == batch_shape
            and (probes is None or validation.matches_probes(self._job, probes))
        )
        if not is_same_call:
            raise ValueError(
                f"{self._path} belongs to a job with other keys, functions, data or settings; "
                f"choose another path, or delete it; {validation.WARM_START_CURE}"
            )
        validation.check_states(str(self._path), self._job, args, states)
        return states

    @contextlib.contextmanager
    def saving(
        self, results: ResultBuffer, context: HostContext, batch_shape: tuple[int, ...]
    ) -> Iterator[Callback]:
        """Save on entry and on exit, and yield a callback that saves whenever that is due."""
        ended = threading.Event()

        def save_if_due(results: ResultBuffer) -> None:
            if self._seconds_until_due() <= 0:
                self._save(results, context, batch_shape)

        def save_on_timer() -> None:
            """Save new evaluations when a slice of `host` calls outlasts the interval."""
            saved_counts = None
            while not ended.wait(max(self._seconds_until_due(), MIN_TIMER_SECONDS)):
                counts = [evaluator.num_evals for evaluator in context.evaluators.values()]
                if counts != saved_counts and self._seconds_until_due() <= 0:
                    with contextlib.suppress(OSError):  # the next `save_if_due` will raise it
                        self._save(results, context, batch_shape, update_probes=False)
                    saved_counts = counts

        context.import_journals(self._restored_journals)
        self._save(results, context, batch_shape)  # a bad path fails now, and not after hours
        timer = threading.Thread(target=save_on_timer, daemon=True)
        if context.evaluators:
            timer.start()
        try:
            yield save_if_due
        finally:
            ended.set()
            if context.evaluators:
                timer.join()
            self._save(results, context, batch_shape)

    def _seconds_until_due(self) -> float:
        """Return the time until the next save, which is negative if that is overdue."""
        return self._interval - (time.monotonic() - self._last_saved)

    def _save(
        self,
        results: ResultBuffer,
        context: HostContext,
        batch_shape: tuple[int, ...],
        update_probes: bool = True,
    ) -> None:
        """Write the file, if this is the first process. Only `update_probes` evaluates anything."""
        with self._lock:
            if jax.process_index() == 0:
                # The journals come first, because a slice that ends meanwhile clears them.
                journals = context.export_journals()
                states = results.copy_states()
                if update_probes:
                    self._probes = validation.probe_values(self._job, states.best.x[0])
                states = split_batch_axes(states, batch_shape)
                write_checkpoint(
                    self._path, states, journals, call=self._call_digests[0], witness=self._probes
                )
            self._last_saved = time.monotonic()
