"""Refuse a stored state or result that another problem or optimizer made.

There are two spot checks, and neither calls a `host` function. An *audit* evaluates the problem
again at the stored points. *Probes* are the problem's outputs at a few fixed points, which a file
stores so that they can be compared later.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.backend import as_host_arrays
from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import Points
from jax_meabc.evaluation.task import Task
from jax_meabc.model.problem import Problem
from jax_meabc.phases.phase import parts
from jax_meabc.pytree import PyTree, merge_batch_axes, replace
from jax_meabc.searches.gradient import Gradient
from jax_meabc.searches.optax_adapter import reference_trajectory
from jax_meabc.solver import audit
from jax_meabc.solver.job import Job
from jax_meabc.solver.loop import sequential_map

WARM_START_CURE = (
    "to start warm from its sources, pass x0=np.clip(state.sources.x, lower, upper) to run, "
    "with state = load(path, problem, algorithm, check=False) if it is in a file"
)
NUM_FIXED_PROBES = 4  # few, because every save evaluates them
OPTIMIZER_RTOL = 1e-3  # loose enough to let an optimizer's path differ by rounding

# As JSON: the points "x", the "outputs" there, and the paths of any "optimizers" on a quadratic.
Probes = dict[str, list[Any]]


def check_states(source: str, job: Job, args: PyTree, states: Colony) -> None:
    """Refuse states unless every run passes the audit. `source` names them in the error."""
    in_bounds, values_match = audit_states(job, args, states)
    refuse_mismatch(source, in_bounds, values_match)


def refuse_mismatch(source: str, in_bounds: ArrayLike, values_match: ArrayLike) -> None:
    """Raise the error for a failed audit, unless both findings are true throughout."""
    if not np.all(in_bounds):
        raise ValueError(
            f"{source} holds points outside this problem's box or grid; {WARM_START_CURE}"
        )
    if not np.all(values_match):
        raise ValueError(
            f"{source} holds values that this problem does not give, so it belongs to another "
            f"objective, constraint or args; {WARM_START_CURE}"
        )


def audit_states(job: Job, args: PyTree, states: Colony) -> audit.Verdict:
    """Return, for each run, whether its points are in bounds and have the stored values.

    The batch may have any shape, and the answer has one axis of runs.
    """
    states = replace(states, history=None)
    if job.problem.objectives == 1:  # the audit reads the memory only for a front
        states = replace(states, memory={})
    args, states = merge_batch_axes(as_host_arrays((args, states)), states.nfev.shape)
    return jax.device_get(_audit_runs(job.anonymous, args, states))


@jax.jit
def _audit_runs(job: Job, args: PyTree, states: Colony) -> audit.Verdict:
    """Audit each run. Only the first has a noisy objective checked, which can cost a whole run."""

    def audit_run(args: PyTree, state: Colony, is_first: Array) -> audit.Verdict:
        return audit.verdict(job.with_args(args), state, is_first)

    return sequential_map(audit_run)(args, states, np.arange(len(states.nfev)) == 0)


def matches_results(job: Job, x: ArrayLike, fun: ArrayLike, violation: ArrayLike) -> bool:
    """Return whether the rows of `x` are in bounds, and have these values and violations."""
    return bool(_audit_results(job.problem, x, fun, violation))


@jax.jit
def _audit_results(problem: Problem, x: Array, fun: Array, violation: Array) -> Array:
    """Audit points that are given as a `Result` gives them, and not as a state does."""
    task = Task.of(problem)
    points = Points(task.box.encode(x), task.sign * fun, violation)
    in_bounds, values_match = audit.check_points(task, points)
    return jnp.logical_and(in_bounds, values_match)


def probe_values(job: Job, *best: np.ndarray | Array) -> Probes:
    """Return what the job gives at some fixed points and at `best`, to store in a file."""
    x = np.vstack([_fixed_probe_points(job.problem), *best])
    nothing_stored = np.full(audit.probe_shape(job.problem, x), np.nan, x.dtype)
    outputs, _ = audit.probe_outputs(job.problem, x, nothing_stored)
    return {"x": x.tolist(), "outputs": outputs.tolist(), "optimizers": _probe_optimizers(job)}


def matches_probes(job: Job, stored: Probes) -> bool:
    """Return whether the job still gives what `probe_values` returned, to within rounding."""
    problem = job.problem
    x = np.array(stored["x"], problem.dtype)
    outputs = np.array(stored["outputs"], problem.dtype)
    stored_paths = stored["optimizers"]
    paths = _probe_optimizers(job)
    if (
        x.shape[1] != problem.dim
        or outputs.shape != audit.probe_shape(problem, x)
        or len(stored_paths) != len(paths)
    ):
        return False
    _, outputs_match = audit.probe_outputs(problem, x, outputs)
    return bool(outputs_match) and np.allclose(stored_paths, paths, rtol=OPTIMIZER_RTOL)


@jax.jit
def _fixed_probe_points(problem: Problem) -> Array:
    """Spread points over the box by a Kronecker sequence: k·α mod 1, with irrational α."""
    box = Task.of(problem).box
    alpha = np.cbrt(np.arange(box.dim) + 2.5)  # no half-integer has a rational cube root
    unit_points = np.arange(1, NUM_FIXED_PROBES + 1)[:, None] * alpha % 1
    return box.project(box.from_unit(jnp.asarray(unit_points, box.dtype)))


def _probe_optimizers(job: Job) -> list[float]:
    """Return the paths that the algorithm's optax optimizers take on a fixed quadratic, joined."""
    searches = [part for part in parts(job.algorithm.phases) if isinstance(part, Gradient)]
    dtype = job.problem.dtype
    return [
        number for search in searches for number in reference_trajectory(search.optimizer, dtype)
    ]
