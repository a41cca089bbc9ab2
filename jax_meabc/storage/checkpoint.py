"""Save states to checkpoint files, and load them.

A checkpoint is an archive with an array for each leaf of the state, under a name such as
`sources.x`. A batch adds its axes in front of each. Arrays whose names start with `journal.` hold
evaluations of `host` functions that the state does not include yet.
"""

import os

import jax
from jax.typing import ArrayLike

from jax_meabc.algorithms import Algorithm
from jax_meabc.colony import Colony
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import replace
from jax_meabc.solver.initialization import state_shapes
from jax_meabc.solver.job import Job
from jax_meabc.solver.traced_job import trace_job
from jax_meabc.storage import migration, validation
from jax_meabc.storage.archives import Arrays, Header, PathLike, read_archive, write_archive
from jax_meabc.storage.names import stored_leaves

FORMAT = "jax-meabc checkpoint"
VERSION = 4  # `migration.py` converts the earlier ones
JOURNAL_PREFIX = "journal."


def save(path: PathLike, state: Colony) -> None:
    """Write the state of a run or a batch to a file, for `load` to read.

    Args:
        path: The file, a NumPy `.npz` archive without pickle. Its folder must exist. A file that
            is already there is replaced, but stays whole if the write fails.
        state: A `result.state`, or a state from `init`, `step` or `tell`.
    """
    if not isinstance(state, Colony):
        raise TypeError(
            f"save takes a state, such as result.state, not {type(state).__name__}; a large "
            "batch keeps its states only with keep_state=True"
        )
    write_checkpoint(path, state, journals={})


def load(
    path: PathLike, problem: Problem, algorithm: Algorithm | None = None, *, check: bool = True
) -> Colony:
    """Read the state of a run or a batch from a file.

    Args:
        path: A file from `save`, or from the `checkpoint` argument of `run` or `run_batch`.
        problem: The problem that made the state.
        algorithm: The algorithm that made the state. The default is that of `run`.
        check: Whether to check that the stored points lie within the bounds, and that the problem
            gives the stored values there. `host` functions are not called for this. Runs may have
            had `args` of their own, so for a problem with `args` the values are left to `resume`.

    Returns:
        The state, which `resume` continues.

    Raises:
        ValueError: If the file is damaged, has a newer format, or belongs to another problem or
            algorithm.
    """
    job = trace_job(job_for_file(path, problem, algorithm))
    _, states, _ = read_checkpoint(path, job)
    if check:
        in_bounds, values_match = validation.audit_states(job, None, states)
        # A mapped batch may have had other bounds or closures, but should match in some run.
        validation.refuse_mismatch(
            str(path), in_bounds.any(), problem.args is not None or values_match.any()
        )
    return jax.device_put(states)


def job_for_file(
    path: PathLike | None,
    problem: Problem,
    algorithm: Algorithm | None,
    patience: ArrayLike | None = None,
) -> Job:
    """Return the job of a call. Its default algorithm may follow a checkpoint at `path`."""
    job = Job.of(problem, algorithm, patience)
    # Only a constrained problem had another default, so no other file need be read twice.
    is_unconstrained = problem.inequalities is None and problem.equalities is None
    if algorithm is not None or is_unconstrained or path is None or not os.path.exists(path):
        return job
    header, _ = read_archive(path, FORMAT, VERSION)
    return Job.of(problem, None, patience, header.get("algorithm"))


def write_checkpoint(path: PathLike, state: Colony, journals: Arrays, **details: object) -> None:
    """Write a state and the journals of its `host` functions, with `details` in the header."""
    header = {"format": FORMAT, "version": VERSION, "algorithm": state.algorithm, **details}
    journal_arrays = {JOURNAL_PREFIX + name: array for name, array in journals.items()}
    write_archive(path, header, stored_leaves(state) | journal_arrays)


def read_checkpoint(path: PathLike, job: Job) -> tuple[Header, Colony, Arrays]:
    """Return a file's header, its states in the current format, and its journals."""
    header, arrays = read_archive(path, FORMAT, VERSION)
    made_by = header.get("algorithm")
    if made_by != job.algorithm.name:
        raise ValueError(f"{path} was made by {made_by}, not {job.algorithm.name}; pass that one")
    marks = arrays["history"].shape[-1] if "history" in arrays else 0
    shapes = state_shapes(job, marks)
    journal_names = [name for name in arrays if name.startswith(JOURNAL_PREFIX)]
    journals = {name.removeprefix(JOURNAL_PREFIX): arrays.pop(name) for name in journal_names}
    if header["version"] == VERSION:
        return header, _assemble_state(arrays, shapes, str(path)), journals
    arrays, repairs = migration.upgrade_arrays(arrays, job.anonymous, header["version"])
    states = migration.repair(_assemble_state(arrays, shapes, str(path)), job.anonymous, repairs)
    return header, states, migration.upgrade_journals(journals, job)


def check_layout(state: Colony, job: Job) -> None:
    """Refuse a state whose arrays, the history apart, are not those that `job` needs."""
    _assemble_state(stored_leaves(replace(state, history=None)), state_shapes(job, 0), "the state")


def _assemble_state(arrays: Arrays, shapes: Colony, source: str) -> Colony:
    """Return the named arrays as a state, if they have the layout `shapes` after any batch axes.

    `source` says in an error where the arrays came from.
    """
    expected = stored_leaves(shapes)
    cure = "pass the problem and algorithm that made it"
    unmatched = arrays.keys() ^ expected.keys()
    if unmatched:
        raise ValueError(f"{source} and this job differ in having {min(unmatched)!r}; {cure}")
    batch_shape = arrays["nfev"].shape
    for name, like in expected.items():
        found = arrays[name]
        shape = batch_shape + like.shape
        if found.shape != shape or found.dtype != like.dtype:
            raise ValueError(
                f"{source} holds {name} with dtype {found.dtype} and shape {found.shape}, but "
                f"this job needs {like.dtype} and {shape}; {cure}"
            )
    return jax.tree.unflatten(jax.tree.structure(shapes), [arrays[name] for name in expected])
