"""`Real`, `Integer`, `Choice` and `Permutation`, by which a problem states its variables."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax.tree_util import KeyPath
from jax.typing import ArrayLike

from jax_meabc import checks
from jax_meabc.model.arrays import as_array, numbers_of
from jax_meabc.model.bounds import check_bounds, choose_float_dtype
from jax_meabc.model.kinds import Kind
from jax_meabc.pytree import Leaf, PyTree, array_module, is_traced

ShapeLike = int | Sequence[int]


class Range(NamedTuple):
    """A variable as bounds. A setting that it does not use is None."""

    low: Leaf
    high: Leaf
    shape: ShapeLike
    step: Leaf = None
    log: Leaf = None
    scale: Leaf = None


@dataclasses.dataclass(frozen=True, eq=False)
class Real:
    """A real number from `low` to `high`, or an array of them.

    Attributes:
        low, high: The bounds. Arrays give each element its own.
        shape: That of the array. By default it is that of the bounds.
        log: Search on a log scale, which suits a range of several decades.
        step: Allow only the multiples of this number.
        scale: The typical size. With it, a bound may be infinite.
    """

    low: ArrayLike
    high: ArrayLike
    _: dataclasses.KW_ONLY
    shape: ShapeLike = ()
    log: bool = False
    step: ArrayLike | None = None
    scale: ArrayLike | None = None

    def __post_init__(self) -> None:
        _settle_shape(self, low=self.low, high=self.high, step=self.step, scale=self.scale)
        _check_flag(self.log)
        if (
            self.step is not None
            and not is_traced(self.step)
            and not np.all(numbers_of(self.step) > 0)
        ):
            raise ValueError("the step of a Real must be above 0; leave it out for any value")

    @property
    def _kind(self) -> Kind:
        return Kind.CONTINUOUS if self.step is None else Kind.GRID

    def _as_range(self) -> Range:
        return Range(self.low, self.high, self.shape, self.step, _if_set(self.log), self.scale)


@dataclasses.dataclass(frozen=True, eq=False)
class Integer:
    """A whole number from `low` to `high`, both included, or an array of them.

    Attributes:
        low, high, shape, log: As for `Real`.
    """

    low: ArrayLike
    high: ArrayLike
    _: dataclasses.KW_ONLY
    shape: ShapeLike = ()
    log: bool = False
    _kind: ClassVar[Kind] = Kind.INTEGER

    def __post_init__(self) -> None:
        _settle_shape(self, low=self.low, high=self.high)
        _check_flag(self.log)
        for end in map(numbers_of, (self.low, self.high)):
            if not is_traced(end) and not np.all(np.isfinite(end) & (end == np.round(end))):
                raise ValueError(
                    f"the bounds of an Integer must be whole numbers, not {end}; for other steps, "
                    "use Real(low, high, step=...)"
                )

    def _as_range(self) -> Range:
        return Range(self.low, self.high, self.shape, 1, _if_set(self.log))


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """An index from 0 to n − 1 with no order, such as a material's, or an array of them.

    Attributes:
        n: The number of options.
        shape: That of the array.
    """

    n: int
    _: dataclasses.KW_ONLY
    shape: ShapeLike = ()
    _kind: ClassVar[Kind] = Kind.CHOICE

    def __post_init__(self) -> None:
        checks.settle(self, n=_checked_count("Choice", self.n))
        _settle_shape(self)

    def _as_range(self) -> Range:
        return Range(0, self.n - 1, self.shape, 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Permutation:
    """An ordering of 0 to n − 1, such as a tour or a sequence of jobs.

    Attributes:
        n: The number of items.
    """

    n: int
    _kind: ClassVar[Kind] = Kind.PERMUTATION

    def __post_init__(self) -> None:
        checks.settle(self, n=_checked_count("Permutation", self.n))

    def _as_range(self) -> Range:
        return Range(0, self.n - 1, (self.n,), 1)


Variable = Real | Integer | Choice | Permutation
Bounds = tuple[PyTree, PyTree, PyTree, PyTree, PyTree]  # lower, upper, granularity, log and scale


def holds_variables(tree: PyTree) -> bool:
    """Return whether any leaf is a `Variable`, or one of their classes by mistake."""
    return any(
        isinstance(leaf, Variable) or (isinstance(leaf, type) and issubclass(leaf, Variable))
        for leaf in jax.tree.leaves(tree)
    )


def as_bounds(variables: PyTree) -> tuple[Bounds, tuple[Kind, ...]]:
    """Return a tree of variables as checked bounds of the same structure, and their kinds."""
    with_paths, structure = jax.tree.flatten_with_path(variables)
    ranges = [_checked_variable(*pair)._as_range() for pair in with_paths]
    count = sum(math.prod(np.atleast_1d(each.shape).tolist()) for each in ranges)
    if count > checks.MAX_VARIABLES:
        raise ValueError(f"there are {count:,} variables; the limit is {checks.MAX_VARIABLES:,}")

    def gather(field: str, unset: float | None = None) -> PyTree:
        values = [getattr(each, field) for each in ranges]
        if all(value is None for value in values):
            return None
        arrays = [
            as_array(f"the {field} of x{jax.tree_util.keystr(path)}", unset if v is None else v)
            for (path, _), v in zip(with_paths, values, strict=True)
        ]
        leaves = [
            array_module(array).broadcast_to(array, each.shape)
            for array, each in zip(arrays, ranges, strict=True)
        ]
        return jax.tree.unflatten(structure, leaves)

    dtype = choose_float_dtype([(each.low, each.high) for each in ranges])
    settings = (gather("step", 0), gather("log", False), gather("scale", np.inf))
    bounds = check_bounds(gather("low"), gather("high"), *settings, dtype)
    return bounds, tuple(variable._kind for _, variable in with_paths)


def _checked_variable(path: KeyPath, leaf: object) -> Variable:
    if not isinstance(leaf, Variable):
        raise TypeError(
            f"x{jax.tree_util.keystr(path)} is {leaf!r:.60}, but each variable must be a "
            "Real(low, high), Integer(low, high), Choice(n) or Permutation(n). To fix one, give "
            "it equal bounds"
        )
    return leaf


def _check_flag(log: Leaf) -> None:
    if np.ndim(log) or numbers_of(log).dtype.kind not in "bi":
        raise TypeError(f"log must be True or False, not {log!r:.60}; split a mixed array in two")


def _if_set(flag: Leaf) -> Leaf:
    return flag if is_traced(flag) or np.any(flag) else None


def _checked_count(name: str, n: object) -> int:
    if np.ndim(n) or isinstance(n, str | dict | set):  # type: ignore[arg-type]
        raise TypeError(
            f"{name} takes the number of items, as in {name}(len(items)); your function then gets "
            "indices to look up"
        )
    return checks.size(f"the n of {name}(n)", n, 1, checks.MAX_VARIABLES)


def _settle_shape(variable: Real | Integer | Choice, **numbers: Leaf) -> None:
    """Store the variable's shape as a tuple, to which all of its `numbers` broadcast."""
    kind = type(variable).__name__
    stated: Leaf = variable.shape if np.ndim(variable.shape) else (variable.shape,)
    shape = tuple(checks.size(f"each size in the shape of {kind}", size, 1) for size in stated)
    shapes = {}
    for name, value in numbers.items():
        if value is not None or name in ("low", "high"):
            array = numbers_of(value)
            if array.dtype.kind not in "fiu":
                raise TypeError(f"the {name} of {kind} must be a real number, not {value!r:.60}")
            shapes[name] = array.shape
    try:
        common = np.broadcast_shapes(shape, *shapes.values())
    except ValueError:
        common = None
    if common is None or (shape and common != shape):
        found = ", ".join(f"{name} {each}" for name, each in ({"shape": shape} | shapes).items())
        raise ValueError(f"the shapes of {kind} do not fit together ({found}); use scalars")
    checks.settle(variable, shape=common)
