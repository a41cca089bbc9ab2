"""The distinct answers of a batch of runs."""

import dataclasses
import operator

import jax
import jax.numpy as jnp
import numpy as np

from jax_meabc import checks
from jax_meabc.evaluation.task import Task, has_noisy_constraints
from jax_meabc.model.kinds import UNORDERED
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import PyTree, is_traced
from jax_meabc.solver.result import Result, Status, format_point

MAX_PRINTED_ROWS = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Minima:
    """The distinct feasible answers of a batch, best first. Each array has a row for each.

    Attributes:
        x, fun: The best point of each, in the structure of the bounds, and its value.
        count: The runs that ended at each.
        unseen: The Good-Turing estimate of the chance that one more run ends at a feasible answer
            that is not listed: the fraction of the runs that ended alone. NaN if none is listed.
    """

    x: PyTree
    fun: np.ndarray
    count: np.ndarray
    unseen: float

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        if not len(self):
            return "no run ended at a feasible answer"
        lines = [f"{'fun':>17} {'count':>6}  x"]
        for row in range(min(len(self), MAX_PRINTED_ROWS)):
            x = format_point(jax.tree.map(operator.itemgetter(row), self.x))
            lines.append(f"{self.fun[row]:>17.10g} {self.count[row]:>6,}  {x}")
        if len(self) > MAX_PRINTED_ROWS:
            lines.append(f"and {len(self) - MAX_PRINTED_ROWS:,} more")
        lines.append(f"estimated chance that one more run ends elsewhere: {self.unseen:.1%}")
        return "\n".join(lines)


def minima(result: Result, problem: Problem, radius: float = 0.01) -> Minima:
    """Group the runs of a batch by where they ended.

    The best run that is left takes all others within `radius` of it, until none is left. An answer
    is where a run stopped, which is a minimum only if the run had converged.

    Args:
        result: From `run_batch`, or from `run` under `vmap`. All its runs must be of one problem.
        problem: That problem.
        radius: The most by which each variable may differ, as a fraction of its range, which is on
            a log scale if the variable is. Choices and permutations must be equal.

    >>> from jax_meabc import run_batch
    >>> problem = Problem(lambda x: (x**2 - 1) ** 2, -2.0, 2.0)
    >>> len(minima(run_batch(range(20), problem, max_evals=2000), problem))
    2
    """
    _check_arguments(result, problem)
    radius = checks.real("radius", radius, 0)
    if np.ndim(radius) or radius > 1:
        raise ValueError(f"radius is one fraction of the box, from 0 to 1, not {radius}")
    fun = np.ravel(result.fun)
    x = jax.tree.map(
        lambda leaf, bound: np.asarray(leaf).reshape(len(fun), *bound.shape),
        result.x,
        problem.lower,
    )
    is_doubtful = np.isin(np.ravel(result.status), [Status.UNBOUNDED, Status.UNCERTAIN])
    if problem.target is None or has_noisy_constraints(problem):  # a run cut short hides its doubt
        is_cut_short = np.isin(np.ravel(result.status), [Status.RUNNING, Status.TIME])
        is_doubtful |= is_cut_short & ~np.ravel(result.success)
    left = np.flatnonzero(np.isfinite(fun) & (np.ravel(result.violation) == 0) & ~is_doubtful)
    left = left[np.argsort(-fun[left] if problem.maximize else fun[left], kind="stable")]

    box = Task.of(problem).box
    columns = [leaf.reshape(len(fun), -1) for leaf in jax.tree.leaves(x)]
    points = np.asarray(box.encode(jnp.concatenate(columns, axis=1, dtype=box.dtype)))
    reach = np.where(box.kinds.mask(*UNORDERED), 0, radius * np.asarray(box.width))
    leaders = []
    counts = []
    while len(left):
        is_near = np.all(abs(points[left] - points[left[0]]) <= reach, axis=1)
        leaders.append(left[0])
        counts.append(int(is_near.sum()))
        left = left[~is_near]

    rows = np.array(leaders, int)
    unseen = counts.count(1) / int(np.count_nonzero(result.nfev)) if counts else np.nan
    return Minima(
        jax.tree.map(lambda leaf: leaf[rows], x), fun[rows], np.array(counts, int), unseen
    )


def _check_arguments(result: Result, problem: Problem) -> None:
    if not (isinstance(result, Result) and isinstance(problem, Problem)):
        raise TypeError(
            f"minima takes a Result and its Problem, not {type(result).__name__} and "
            f"{type(problem).__name__}"
        )
    if is_traced(result, problem):
        raise TypeError("the number of minima is not fixed, so call minima outside jit and vmap")
    if result.front is not None:
        raise ValueError("minima is for one objective; with several, read result.front")
    batch_shape = np.shape(result.status)
    if not batch_shape:
        raise ValueError("minima compares the runs of a batch, but this is one; use run_batch")
    expected = jax.tree.map(lambda bound: batch_shape + bound.shape, problem.lower)
    found = jax.tree.map(np.shape, result.x)
    if found != expected or result.maximize != problem.maximize:
        raise ValueError(
            "the result's variables, or its direction, are not those of this problem; pass the "
            "problem that made it"
        )
