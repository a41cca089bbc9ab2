"""What a run returns, and how that is printed."""

import collections
import enum
from types import EllipsisType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.colony import Colony
from jax_meabc.pytree import PyTree, is_traced, node, replace, static
from jax_meabc.solver.indicator import r2_indicator
from jax_meabc.text import printable

# How much of a point is printed.
MAX_PRINTED_NUMBERS = 12  # of one array
MAX_PRINTED_LEAVES = 8

AxisIndex = ArrayLike | slice | list[int] | EllipsisType | None


class Status(enum.IntEnum):
    """Why a run ended. `MESSAGES` puts each code in words."""

    TARGET = 0
    BUDGET = 1
    PATIENCE = 2
    NOT_FINITE = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    INVALID = 6
    RUNNING = 7
    TIME = 8
    AGREED = 9
    EXACT = 10
    NO_DATA = 11
    STALLED = 12
    UNCERTAIN = 13
    UNFINISHED = 14
    FLAT = 15


MESSAGES = {
    Status.TARGET: "reached the target",
    Status.BUDGET: "used up max_evals",
    Status.PATIENCE: "stopped improving for `patience` cycles",
    Status.NOT_FINITE: "the objective was NaN or infinite at every point tried",
    Status.INFEASIBLE: "found no feasible point; x violates the constraints least",
    Status.UNBOUNDED: "the objective is infinitely good at x, or improves without bound",
    Status.INVALID: "did not start: a traced bound, budget, target, setting or state is invalid",
    Status.RUNNING: "stopped before its end",
    Status.TIME: "used up max_seconds",
    Status.AGREED: "independent restarts agreed on the best value",
    Status.EXACT: "the residuals are 0, but for rounding",
    Status.NO_DATA: "did not start: there are fewer finite points than free parameters",
    Status.STALLED: "stalled short of a minimum; centre x, and bring the data near 1 in size",
    Status.UNCERTAIN: "the samples do not show that x meets its noisy constraints on average",
    Status.UNFINISHED: "used up max_evals before its scans ended; narrow the bounds, or raise it",
    Status.FLAT: "no parameter had an effect at any point tried; give bounds or a better start",
}


def describe_status(status: ArrayLike, messages: dict[Status, str] = MESSAGES) -> Any:
    """Return a `Status` code in words, or an array of codes as an array of strings."""
    return np.array([messages[code] for code in Status], object)[np.asarray(status)]


@node
class Front:
    """The trade-offs that a run has found between several objectives.

    Attributes:
        x, fun: Points in the structure of the bounds, and their values, on a leading axis. They
            are in ascending order of the first objective.
        count: The first `count` rows are feasible, and none of them dominates another. The rest
            are padding: NaN, or the least integer.
    """

    x: PyTree
    fun: Array
    count: Array


@node
class Result:
    """The outcome of a run, or of a batch with a leading axis on every leaf.

    Attributes:
        x, fun: The best point, in the structure of the bounds, and its value. With several
            objectives, the most balanced member of the front, and its values.
        nfev, nit: The evaluations and cycles made.
        success: Whether `x` is finite, feasible and, if there is a target, at it.
        status: A `Status` code; `message` puts it in words.
        violation: By how much `x` breaks the constraints, in total.
        history: The best feasible value at each mark of the budget; infinite before any.
        state: What `resume` and `save` take. None if a batch did not keep it.
        maximize: Whether the problem sought the largest value.
        aux: With `has_aux=True`, what the objective returned beside its value at `x`.
        njev: How many of the `nfev` evaluations also took JAX's derivatives.
        front: With several objectives, their trade-offs; else None.
        stderr: The standard error of `fun`, if `meabc_plus` has measured that under noise, and NaN
            until it has. Otherwise None.
        algorithm: The name of the algorithm.
    """

    x: PyTree
    fun: Array
    nfev: Array
    nit: Array
    success: Array
    status: Array
    violation: Array
    history: Array
    state: Colony | None
    maximize: bool | tuple[bool, ...] = static()
    aux: PyTree = None
    njev: Array | None = None
    front: Front | None = None
    stderr: Array | None = None
    algorithm: str = static(default="")

    @property
    def message(self) -> Any:
        """The status in words: a string, or an array of them for a batch."""
        return describe_status(self.status)

    def __getitem__(self, index: AxisIndex | tuple[AxisIndex, ...]) -> "Result":
        """Select runs of a batch, as NumPy would index its leading axes."""
        if np.ndim(self.status) == 0:
            raise TypeError("this is the result of one run; read its fields, such as result.x")
        if isinstance(index, int) and not -len(self.fun) <= index < len(self.fun):
            raise IndexError(f"there is no run {index} in a batch of {len(self.fun)}")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def best(self) -> "Result":
        """Return the best run of a batch: the least violation, then the best value.

        Fronts are compared by the R2 indicator, over the ranges that they span together.
        """
        if self.front is None:
            value = -np.ravel(self.fun) if self.maximize else np.ravel(self.fun)
        else:
            fronts = np.where(self.maximize, -1, 1) * np.asarray(self.front.fun)
            value = r2_indicator(fronts.reshape(-1, *fronts.shape[-2:]))
        first = np.lexsort((value, np.ravel(self.violation)))[0]
        index = np.unravel_index(first, np.shape(self.status))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)

    def __repr__(self) -> str:
        # JAX also fills trees with tracers, shapes and tangents, which make no summary.
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return f"Result(fun={self.fun!r}, ...)"
        if np.size(self.fun) == 0 or np.dtype(self.status.dtype).kind != "i":
            return f"Result(x={self.x!r}, fun={self.fun!r}, ...)"
        rows = _describe_batch(self) if np.ndim(self.status) else _describe_run(self)
        if self.algorithm:
            rows["algorithm"] = self.algorithm
        width = max(map(len, rows))
        return "\n".join(f"{name:>{width}}: {text}" for name, text in rows.items())

    __str__ = __repr__


def missing_value(dtype: np.dtype) -> float:
    """Return NaN, or for integers the least one, as what a run that never started has found."""
    return np.iinfo(dtype).min if dtype.kind == "i" else np.nan


def mask_unstarted(result: Result) -> Result:
    """Return one run's result, with NaN for its numbers if the run never started."""
    numbers = {name: getattr(result, name) for name in ("x", "fun", "violation", "history")}
    masked = jax.tree.map(
        lambda leaf: jnp.where(result.nfev > 0, leaf, missing_value(leaf.dtype)), numbers
    )
    return replace(result, **masked)


def _format_array(array: ArrayLike) -> str:
    """Return an array on one line, abridged if it is long."""
    return np.array2string(
        np.asarray(array), precision=7, threshold=MAX_PRINTED_NUMBERS, max_line_width=10**6
    )


def format_point(x: PyTree) -> str:
    """Return a point on one line, with the name of each leaf if it is a tree."""
    if hasattr(x, "shape"):
        return _format_array(x)
    parts = [
        f"{printable(jax.tree_util.keystr(path, simple=True, separator='.'))} = "
        f"{_format_array(leaf)}"
        for path, leaf in jax.tree.leaves_with_path(x)
    ]
    if len(parts) > MAX_PRINTED_LEAVES:
        parts = [*parts[:MAX_PRINTED_LEAVES], "..."]
    return ", ".join(parts)


def _describe_front(front: Front) -> str:
    """Return the size of one run's front, and the range of each objective on it."""
    fun = np.asarray(front.fun)[: int(front.count)]
    if not len(fun):
        return "empty"
    ranges = ", ".join(f"{values.min():.4g} to {values.max():.4g}" for values in fun.T)
    return f"{len(fun):,} point{'s' * (len(fun) > 1)}, over {ranges}"


def _describe_solution(run: Result, prefix: str = "") -> dict[str, str]:
    """Return the printed rows, by label, for a run's value, point and any violation."""
    fun = f"{float(run.fun):.10g}" if run.front is None else _format_array(run.fun)
    if run.stderr is not None:
        fun += f" ± {float(run.stderr):.2g}"
    rows = {f"{prefix}fun": fun, f"{prefix}x": format_point(run.x)}
    if run.front is not None:
        rows[f"{prefix}front"] = _describe_front(run.front)
    if run.violation > 0:
        rows["violation"] = f"{float(run.violation):.3g}"
    return rows


def _describe_run(run: Result) -> dict[str, str]:
    """Return the printed rows, by label, for one run."""
    return {
        "success": f"{bool(run.success)} ({run.message})",
        **_describe_solution(run),
        "nfev": f"{int(run.nfev):,} in {int(run.nit):,} cycles",
    }


def _describe_batch(batch: Result) -> dict[str, str]:
    """Return the printed rows, by label, for a batch."""
    success = np.ravel(batch.success)
    endings = collections.Counter(np.ravel(batch.message))
    median = {} if batch.front else {"median fun": f"{np.median(np.asarray(batch.fun)):.10g}"}
    return {
        "success": f"{success.sum():,} of {success.size:,} runs ({success.mean():.1%})",
        **_describe_solution(batch.best(), "best "),
        **median,
        "mean nfev": f"{np.mean(np.asarray(batch.nfev)):,.0f}",
        "endings": "; ".join(f"{count:,} {message}" for message, count in endings.most_common()),
    }
