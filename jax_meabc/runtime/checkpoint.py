"""States on disk. docs/scaling.md describes the format."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jax_meabc.algorithms import Algorithm
from jax_meabc.colony import Colony
from jax_meabc.files import PathLike, read_archive, write_archive
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import PyTree, by_path, replace
from jax_meabc.runtime import migration, restoring
from jax_meabc.runtime.desk import Desk
from jax_meabc.runtime.ledger import Ledger
from jax_meabc.solver.job import Job
from jax_meabc.solver.loop import layout
from jax_meabc.solver.recorded import recorded_job

FORMAT, VERSION = "jax-meabc checkpoint", 2
JOURNAL = "journal."  # the start of the names of arrays that are no part of the state


def _write(path: PathLike, state: Colony, journals: dict[str, Any], **details: Any) -> None:
    header = {"format": FORMAT, "version": VERSION, "algorithm": state.algorithm, **details}
    write_archive(path, header, by_path(state) | {JOURNAL + k: v for k, v in journals.items()})


def save(path: PathLike, state: Colony) -> None:
    """Write the state of a run or a batch. A failed write leaves the previous file whole."""
    if not isinstance(state, Colony):
        raise TypeError(
            f"save takes a state, such as result.state, not {type(state).__name__}; a large "
            "batch keeps its states only with keep_state=True"
        )
    _write(path, state, {})


def load(
    path: PathLike, problem: Problem, algorithm: Algorithm | None = None, *, check: bool = True
) -> Colony:
    """Read a state that was saved from this problem and algorithm.

    With `check`, the problem must give the values that the state holds. Runs may have had `args`
    of their own, so for a problem with `args` that is left to `resume`.
    """
    job = recorded_job(Job.of(problem, algorithm))
    states = _read(path, job)[1]
    if check:
        inside, agrees = restoring.verdicts(job, None, states)
        # A mapped batch may have had other bounds or closures, but should match in some run.
        restoring.refuse_foreign(str(path), inside.any(), problem.args is not None or agrees.any())
    return jax.device_put(states)


def _read(path: PathLike, job: Job) -> tuple[Any, Colony, dict[str, Any]]:
    header, arrays = read_archive(path, FORMAT, VERSION)
    if (made_by := header.get("algorithm")) != job.algorithm.name:
        raise ValueError(f"{path} was made by {made_by}, not {job.algorithm.name}; pass that one")
    shapes = layout(job, arrays["history"].shape[-1] if "history" in arrays else 0)
    paid = [name for name in arrays if name.startswith(JOURNAL)]
    journals = {name.removeprefix(JOURNAL): arrays.pop(name) for name in paid}
    if header["version"] == 1:
        states = matched(migration.completed(arrays, job.anonymous), shapes, str(path))
        return header, migration.proposed(states, job.anonymous), journals
    return header, matched(arrays, shapes, str(path)), journals


def matched(arrays: dict[str, Any], shapes: Colony, source: str) -> Colony:
    """The named arrays as a state, if they have the layout `shapes` behind their batch axes."""
    expected, advice = by_path(shapes), "pass the problem and algorithm that made it"
    if odd := arrays.keys() ^ expected.keys():
        raise ValueError(f"{source} and this job differ in having {min(odd)!r}; {advice}")
    for name, like in expected.items():
        found, shape = arrays[name], arrays["nfev"].shape + like.shape
        if (found.shape, found.dtype) != (shape, like.dtype):
            raise ValueError(
                f"{source} holds {name} with dtype {found.dtype} and shape {found.shape}, but "
                f"this job needs {like.dtype} and {shape}; {advice}"
            )
    return jax.tree.unflatten(jax.tree.structure(shapes), [arrays[name] for name in expected])


def check_layout(state: Colony, job: Job) -> None:
    """Refuse a state whose parts are not those of `job`."""
    matched(by_path(replace(state, history=None)), layout(job, 0), "the state")


class Checkpoints:
    """Saves a run or a batch every `seconds`, and finds it again when the same call is repeated.

    `identities` are those of the call: today's, then any under which a released version saved it.
    """

    def __init__(self, path: PathLike, seconds: float, job: Job, identities: list[str]) -> None:
        self._path, self._seconds, self._identities = path, seconds, identities
        self._job, self._saved, self._lock = job.anonymous, time.monotonic(), threading.Lock()
        self._journals: dict[str, Any] = {}
        self._witness: Any = None

    def restore(self, args: PyTree, batch: tuple[int, ...]) -> Colony | None:
        """The saved states, if the file exists. One from another call is refused."""
        if not os.path.exists(self._path):
            return None
        header, states, self._journals = _read(self._path, self._job)
        witness = header.get("witness")  # which format 1 lacks
        is_ours = header.get("call") in self._identities and states.nfev.shape == batch
        if not (is_ours and (witness is None or restoring.bears_out(self._job, witness))):
            raise ValueError(
                f"{self._path} belongs to a job with other keys, functions, data or settings; "
                f"choose another path, or delete it; {restoring.WARM_START}"
            )
        restoring.refuse_foreign(str(self._path), *restoring.verdicts(self._job, args, states))
        return states

    @contextlib.contextmanager
    def keeping(
        self, ledger: Ledger, desk: Desk, batch: tuple[int, ...]
    ) -> Iterator[Callable[[Ledger], None]]:
        """Save now, when due, and at the end. The watcher that this yields sees when it is due."""

        def write(looks: bool = True) -> None:
            with self._lock:
                if jax.process_index() == 0:
                    journals, states = desk.journals(), ledger.states()
                    if looks:
                        self._witness = restoring.witness(self._job, states.best.x[0])
                    states = jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), states)
                    _write(
                        self._path,
                        states,
                        journals,
                        call=self._identities[0],
                        witness=self._witness,
                    )
                self._saved = time.monotonic()

        def watch(_: Ledger) -> None:
            if time.monotonic() - self._saved >= self._seconds:
                write()

        def tick() -> None:  # for the times when one evaluation outlasts the interval
            seen = None
            while not ended.wait(max(self._saved + self._seconds - time.monotonic(), 0.05)):
                paid = [caller.paid for caller in desk.callers.values()]
                if paid != seen and time.monotonic() - self._saved >= self._seconds:
                    with contextlib.suppress(OSError):  # the next write of `watch` will raise it
                        write(looks=False)
                    seen = paid

        desk.restore(self._journals)
        write()  # a path that cannot be written fails now, not after hours
        ended, ticker = threading.Event(), threading.Thread(target=tick, daemon=True)
        if desk.callers:
            ticker.start()
        try:
            yield watch
        finally:
            ended.set()
            if desk.callers:
                ticker.join()
            write()
