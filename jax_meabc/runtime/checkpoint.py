"""States on disk. docs/scaling.md describes the format."""

import os
import time
from typing import Any

import jax

from jax_meabc.algorithms import Algorithm
from jax_meabc.colony import Colony
from jax_meabc.files import PathLike, read_archive, write_archive
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import replace
from jax_meabc.runtime.ledger import Ledger
from jax_meabc.solver.job import Job
from jax_meabc.solver.loop import layout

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


def load(path: PathLike, problem: Problem, algorithm: Algorithm | None = None) -> Colony:
    """Read a state that was saved from this problem and algorithm."""
    return jax.device_put(_read(path, Job.of(problem, algorithm))[1])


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

    def __init__(self, path: PathLike, seconds: float, identity: str) -> None:
        self._path, self._seconds, self._identity = path, seconds, identity
        self._saved = time.monotonic()

    def restore(self, job: Job) -> Colony | None:
        """The saved states, if the file exists. One from another call is refused."""
        if not os.path.exists(self._path):
            return None
        header, states = _read(self._path, job)
        if header.get("call") != self._identity:
            raise ValueError(
                f"{self._path} belongs to a job with other keys, data or settings; choose another "
                "path, delete it, or continue it with load and resume"
            )
        return states

    def write(self, states: Colony) -> None:
        if jax.process_index() == 0:
            _write(self._path, states, call=self._identity)
        self._saved = time.monotonic()

    def __call__(self, ledger: Ledger) -> None:
        if time.monotonic() - self._saved >= self._seconds:
            self.write(ledger.states())
