"""The problem as the user states it."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc import backend, checks
from jax_meabc.model.arrays import as_masked, as_plain, warn_of_lossy_cast
from jax_meabc.model.bounds import checked_bounds
from jax_meabc.model.from_aux import FromAux
from jax_meabc.model.kinds import Kind, Kinds
from jax_meabc.model.variables import as_bounds, holds_variables
from jax_meabc.pytree import Leaf, PyTree, is_traced, node, plain_types, static

Function = Callable[..., PyTree]
Constraints = Function | Sequence[Function] | None
FUNCTIONS = ("objective", "inequalities", "equalities")  # the fields of `Problem` that hold them
BOUNDS = ("lower", "upper", "granularity", "log", "scale")  # and those of its variables


@node
class Problem:
    """A function to minimise over a box. It is an immutable PyTree, whose leaves are its numbers.

    Functions are called as `f(x)`, or as `f(x, args)` when `args` is given.

    Args:
        objective: Returns one real number, or several with `objectives`. Wrap NumPy or plain
            Python code in `host`. With None, the caller evaluates the points, through `ask` and
            `tell`.
        lower, upper: A `Real`, `Integer`, `Choice` or `Permutation`, or a PyTree of them, with no
            `upper`. Or else the bounds, as arrays or matching PyTrees. `x` has their structure.
        args: A PyTree of data. New values do not recompile.
        inequalities: A function, or several, whose outputs must all be at most 0.
        equalities: A function, or several, whose outputs must all be within `tolerance` of 0.
        granularity: In the bounds' structure: 0 is continuous, 1 integer, 0.5 halves.
        maximize: Seek the largest value. With several objectives, it may be given for each.
        target: Stop at a feasible value that is at least this good.
        noisy: Pass the objective a random key, last. What counts is then its mean.
        tolerance: How far from 0 an equality may be.
        has_aux: The objective returns `(value, aux)`, and `result.aux` belongs to `result.x`.
        least_squares: The objective returns residuals, and the value is the sum of their squares.
        log: In the bounds' structure: true where a positive variable is searched on a log scale.
        scale: In the bounds' structure: a variable's typical size, or infinity for "as the bounds
            say". The search starts within a few scales of 0, and the bounds may be infinite.
        objectives: How many values the objective returns, in an array or a tuple. With several,
            a run finds their trade-offs, in `result.front`.
    """

    objective: Any = static()
    lower: PyTree
    upper: PyTree
    args: PyTree
    inequalities: Constraints = static()
    equalities: Constraints = static()
    granularity: PyTree
    maximize: bool | tuple[bool, ...] = static()  # a tuple if there are several objectives
    target: Array | None
    noisy: bool = static()
    tolerance: Array
    has_aux: bool = static()
    least_squares: bool = static()
    log: PyTree
    scale: PyTree
    objectives: int = static()
    _stated_kinds: tuple[Kind, ...] | None = static()  # None if it has bounds

    def __init__(
        self,
        objective: Function | None,
        lower: PyTree,
        upper: PyTree = None,
        *,
        args: PyTree = None,
        inequalities: Constraints = None,
        equalities: Constraints = None,
        granularity: PyTree = None,
        maximize: bool | Sequence[bool] = False,
        target: ArrayLike | None = None,
        noisy: bool = False,
        tolerance: ArrayLike = 1e-4,
        has_aux: bool = False,
        least_squares: bool = False,
        log: PyTree = None,
        scale: PyTree = None,
        objectives: int = 1,
    ) -> None:
        objectives = checks.size("objectives", objectives, 1, checks.MAX_OBJECTIVES)
        maximize = _checked_senses(maximize, objectives)
        if objectives > 1 and (least_squares or target is not None):
            option = "least_squares" if least_squares else "target"
            raise ValueError(f"{option} has no meaning with several objectives; drop it")
        if least_squares and maximize:
            raise ValueError("a sum of squares can only be minimised; drop maximize")
        bounds, kinds = _checked_variables(lower, upper, granularity, log, scale)
        if not backend.is_staging():  # where that would hide their values from later checks
            bounds = jax.tree.map(jnp.asarray, bounds)
        lower, upper, granularity, log, scale = bounds
        dtype = jax.tree.leaves(lower)[0].dtype
        checks.settle(
            self,
            objective=None if objective is None else _checked_function("objective", objective),
            lower=lower,
            upper=upper,
            args=checked_args(args),
            inequalities=_checked_constraints("inequalities", inequalities),
            equalities=_checked_constraints("equalities", equalities),
            granularity=granularity,
            maximize=maximize,
            target=None if target is None else _checked_target(target, dtype),
            noisy=bool(noisy),
            tolerance=_cast_scalar(checks.real("tolerance", tolerance, 0), dtype),
            has_aux=bool(has_aux),
            least_squares=bool(least_squares),
            log=log,
            scale=scale,
            objectives=objectives,
            _stated_kinds=kinds,
        )
        constraints = as_tuple(self.inequalities) + as_tuple(self.equalities)
        if not has_aux and any(isinstance(fn, FromAux) for fn in constraints):
            raise ValueError(
                "from_aux needs an objective that returns (value, aux); set has_aux=True"
            )

    @property
    def dim(self) -> int:
        """Return the number of variables."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.lower))

    @property
    def dtype(self) -> np.dtype:
        """Return the dtype in which the search runs."""
        return np.dtype(jax.tree.leaves(self.lower)[0].dtype)

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with some arguments changed, checked like a new problem."""
        stated = {field.name: getattr(self, field.name) for field in dataclasses.fields(Problem)}
        del stated["_stated_kinds"]
        if isinstance(self.maximize, tuple) and len(set(self.maximize)) == 1:
            stated["maximize"] = self.maximize[0]  # which suits any number of objectives
        is_restated = holds_variables(changes.get("lower"))
        if self._stated_kinds is None and not is_restated:
            return Problem(**(stated | changes))

        bounds = tuple(stated.pop(name) for name in BOUNDS)
        if is_restated:
            return Problem(**(stated | changes))
        if changed := [name for name in BOUNDS if name in changes]:
            raise TypeError(
                f"this problem has no {changed[0]} of its own; state all its variables again, as "
                "in replace(lower=Real(0, 1))"
            )
        return Problem(lower=_Checked(bounds, self._stated_kinds), **(stated | changes))

    @property
    def _kinds(self) -> Kinds:
        """The kinds of its variables."""
        sizes = tuple(leaf.size for leaf in jax.tree.leaves(self.lower))
        return Kinds.of(sizes, self.granularity is not None, self._stated_kinds)

    @property
    def _point(self) -> PyTree:
        """The structure, shapes and dtypes of the x that the functions get."""
        types = plain_types(self.lower)
        return jax.eval_shape(self._kinds.cast, types) if self._stated_kinds else types


class _Checked(NamedTuple):
    """The variables of an existing problem, on their way into a copy."""

    bounds: tuple[PyTree, ...]
    kinds: tuple[Kind, ...] | None


def _checked_variables(
    lower: PyTree, upper: PyTree, granularity: PyTree, log: PyTree, scale: PyTree
) -> tuple[tuple[PyTree, ...], tuple[Kind, ...] | None]:
    """Return the fields `BOUNDS` and the kinds, whichever way the variables are stated."""
    if isinstance(lower, _Checked):
        return lower
    if holds_variables((lower, upper)):
        if any(other is not None for other in (upper, granularity, log, scale)):
            raise TypeError(
                "variables such as Real(low, high) hold their own bounds, steps and scales; drop "
                "upper, granularity, log and scale, and put several variables in a dict"
            )
        return as_bounds(lower)
    if lower is None or upper is None:
        raise TypeError(
            "Problem needs variables, as in Problem(objective, Real(0, 1, shape=3)), or both "
            "bounds: Problem(objective, lower, upper). For SciPy's [(low, high), ...] pairs, write "
            "`lower, upper = zip(*pairs)` first, or call jax_meabc.minimize(objective, pairs)"
        )
    return checked_bounds(lower, upper, granularity, log, scale), None


def _checked_senses(maximize: bool | Sequence[bool], objectives: int) -> bool | tuple[bool, ...]:
    """Return whether to maximise: a flag for one objective, and else a tuple with one for each."""
    flags = np.asarray(maximize)
    if flags.ndim == 0:
        flags = np.full(objectives, bool(maximize))
    if flags.shape != (objectives,) or not set(flags.tolist()) <= {False, True}:
        raise ValueError(
            f"maximize must be True or False, or one of those for each objective, not "
            f"{maximize!r:.60}; this problem has objectives={objectives}"
        )
    senses = tuple(map(bool, flags))
    return senses if objectives > 1 else senses[0]


def as_tuple(constraints: Constraints) -> tuple[Function, ...]:
    """Return None, one constraint function or several as a tuple of functions."""
    return (constraints,) if callable(constraints) else tuple(constraints or ())


def checked_args(args: PyTree) -> PyTree:
    """Return `args` with leaves that JAX accepts, and warn of any that its casts would corrupt."""
    for path, part in jax.tree.leaves_with_path(args, is_leaf=_is_number_list):
        if _is_number_list(part) and (array := np.array(part)).dtype != object:
            dtype = jax.dtypes.canonicalize_dtype(array.dtype)
            warn_of_lossy_cast(f"args{jax.tree_util.keystr(path)}", array, dtype)
    return jax.tree.map_with_path(_checked_leaf, args)


def _is_number_list(value: object) -> bool:
    """Return whether the value is a plain list of Python numbers."""
    return type(value) is list and all(isinstance(item, int | float) for item in value)


def _checked_leaf(path: jax.tree_util.KeyPath, leaf: Leaf) -> Leaf:
    """Return one leaf of `args` as a number or a plain array, or refuse it."""
    if isinstance(leaf, jax.Array):
        return leaf
    name = f"args{jax.tree_util.keystr(path)}"
    masked = as_masked(name, leaf)
    plain = as_plain(name, masked)
    is_array = isinstance(plain, np.ndarray | np.generic)
    if is_array and plain.dtype.kind in "mM":
        raise TypeError(
            f"{name} holds dates or durations; make numbers of them, such as "
            '(t - t[0]) / np.timedelta64(1, "s")'
        )
    is_numeric = (
        plain.dtype.kind in "biufc" if is_array else isinstance(plain, int | float | complex)
    )
    if not is_numeric:
        raise TypeError(
            f"{name} is a {type(leaf).__name__}, but args may hold only numbers and arrays of "
            "them; pass a table as a dict of its numeric columns, split an Equinox module with "
            "eqx.partition, and bind anything else with functools.partial"
        )
    if np.ma.is_masked(masked):
        warnings.warn(
            f"{name} has masked entries, which reach your functions as NaN; to leave them out "
            "of a fit, return jnp.where(jnp.isnan(y), 0, residuals)",
            RuntimeWarning,
            stacklevel=2,
        )
    if is_array:
        warn_of_lossy_cast(name, plain, jax.dtypes.canonicalize_dtype(plain.dtype))
    return plain


def _checked_function(name: str, fn: object) -> Function:
    """Return `fn` as a hashable function, or refuse it unless it can be called."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, not {fn!r}")
    try:
        hash(fn)
    except TypeError:  # JAX looks compiled code up by the function's hash
        return functools.partial(fn)
    return fn


def _checked_constraints(name: str, functions: Constraints) -> Constraints:
    """Return one checked function, a tuple of them, or None if there is none."""
    if isinstance(functions, Sequence):
        return tuple(_checked_function(name, fn) for fn in functions) or None
    return None if functions is None else _checked_function(name, functions)


def _cast_scalar(value: checks.Scalar, dtype: np.dtype) -> Array:
    """Return a number, traced or not, as a JAX array of `dtype`."""
    return value.astype(dtype) if is_traced(value) else jnp.asarray(np.asarray(value, dtype))


def _checked_target(target: checks.Scalar, dtype: np.dtype) -> Array:
    """Return the target, which may be infinite, in `dtype`. Warn if that changes its meaning."""
    if isinstance(target, jax.Array) and target.shape == () and not is_traced(target):
        target = target.item()  # as from `replace`
    is_infinite = isinstance(target, float) and math.isinf(target)
    if not is_infinite:
        target = checks.real("target", target)
    if dtype == np.float32 and not is_traced(target) and _loses_margin(target):
        warnings.warn(
            f"float32 cannot tell the target {target!r} from {np.float32(target)}; use float64 "
            'bounds, after jax.config.update("jax_enable_x64", True)',
            stacklevel=3,
        )
    return _cast_scalar(target, dtype)


def _loses_margin(target: float) -> bool:
    """Return whether the target is a round number plus a margin that float32 drops.

    An example is 3 + 1e-14. A number counts as round if it has four significant digits.
    """
    in_float32 = np.float32(target)
    round_number = float(f"{in_float32:.4g}")
    has_margin = abs(target - round_number) > 4 * math.ulp(round_number)
    return bool(np.float32(round_number) == in_float32 and has_margin)
