"""States on disk. docs/scaling.md describes the format."""

import os
import time
from typing import Any

import jax
import numpy as np

from jax_meabc.algorithms import Algorithm
from jax_meabc.colony import Colony
from jax_meabc.files import PathLike, read_archive, write_archive
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import PyTree, replace
from jax_meabc.runtime import restoring
from jax_meabc.runtime.ledger import Ledger
from jax_meabc.solver.job import Job
from jax_meabc.solver.loop import layout
from jax_meabc.solver.recorded import recorded_job

FORMAT, VERSION = "jax-meabc checkpoint", 1


def _named(state: Colony) -> dict[str, Any]:
    named = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in named}


def _write(path: PathLike, state: Colony, **details: Any) -> None:
    header = {"format": FORMAT, "version": VERSION, "algorithm": state.algorithm, **details}
    write_archive(path, header, _named(state))


def save(path: PathLike, state: Colony) -> None:
    """Write the state of a run or a batch. A failed write leaves the previous file whole."""
    if not isinstance(state, Colony):
        raise TypeError(
            f"save takes a state, such as result.state, not {type(state).__name__}; a large "
            "batch keeps its states only with keep_state=True"
        )
    _write(path, state)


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


def _read(path: PathLike, job: Job) -> tuple[Any, Colony]:
    header, arrays = read_archive(path, FORMAT, VERSION)
    if (made_by := header.get("algorithm")) != job.algorithm.name:
        raise ValueError(f"{path} was made by {made_by}, not {job.algorithm.name}; pass that one")
    shapes = layout(job, arrays["history"].shape[-1] if "history" in arrays else 0)
    return header, matched(arrays, shapes, str(path))


def matched(arrays: dict[str, Any], shapes: Colony, source: str) -> Colony:
    """The named arrays as a state, if they have the layout `shapes` behind their batch axes."""
    expected, advice = _named(shapes), "pass the problem and algorithm that made it"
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
    matched(_named(replace(state, history=None)), layout(job, 0), "the state")


class Checkpoints:
    """Saves a batch every `seconds`, and finds it again when the same call is repeated."""

    def __init__(self, path: PathLike, seconds: float, job: Job, identity: str) -> None:
        self._path, self._seconds, self._job, self._identity = path, seconds, job, identity
        self._saved = time.monotonic()

    def restore(self, args: PyTree) -> Colony | None:
        """The saved states, if the file exists. One from another call is refused."""
        if not os.path.exists(self._path):
            return None
        header, states = _read(self._path, self._job)
        witness = header.get("witness")  # which the first files lack
        if header.get("call") != self._identity or not (
            witness is None or restoring.bears_out(self._job, witness)
        ):
            raise ValueError(
                f"{self._path} belongs to a job with other keys, functions, data or settings; "
                f"choose another path, or delete it; {restoring.WARM_START}"
            )
        restoring.refuse_foreign(str(self._path), *restoring.verdicts(self._job, args, states))
        return states

    def write(self, states: Colony) -> None:
        if jax.process_index() == 0:
            first = np.reshape(states.best.x, (-1, self._job.problem.dim))[0]
            witness = restoring.witness(self._job, first)
            _write(self._path, states, call=self._identity, witness=witness)
        self._saved = time.monotonic()

    def __call__(self, ledger: Ledger) -> None:
        if time.monotonic() - self._saved >= self._seconds:
            self.write(ledger.states())
