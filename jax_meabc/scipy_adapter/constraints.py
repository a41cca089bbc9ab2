"""SciPy's constraint objects, as the inequalities and equalities of a `Problem`."""

import contextlib
import dataclasses
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
from jax import Array

from jax_meabc.evaluation.host import Host
from jax_meabc.host_calls.wrapper import host
from jax_meabc.model.arrays import as_array
from jax_meabc.model.problem import Function
from jax_meabc.pytree import array_module
from jax_meabc.scipy_adapter.functions import choose_jax_or_host

# By default an equality holds to the smaller of these two tolerances.
ABSOLUTE_TOLERANCE = 1e-4  # the default of `Problem`
RELATIVE_TOLERANCE = 1e-6  # of the equality's range over the box
MIN_TOLERANCE = 1e-300  # it keeps an equality's scale finite

# A `LinearConstraint`, a `NonlinearConstraint`, a `Bounds` or a dict. They are told apart by their
# attributes, because `scipy.optimize` is slow to import.
SciPyConstraint: TypeAlias = Any
Vector: TypeAlias = np.ndarray | Array  # NumPy's on the host, and JAX's in a compiled function


@dataclasses.dataclass(frozen=True, eq=False)
class RangeConstraint:
    """The constraint lower ≤ fn(x) ≤ upper, to which each of SciPy's kinds reduces.

    Attributes:
        fn: A JAX function, or a `host` function.
        lower, upper: For each row of `fn`, or one for all. A row is an equality if they are equal.
    """

    fn: Function
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def from_scipy(
        cls, constraint: SciPyConstraint, x0: np.ndarray, vectorized: bool
    ) -> "RangeConstraint":
        """Convert one constraint. Its function is tried at `x0`, to choose where it runs."""
        if isinstance(constraint, dict) and constraint.get("type") in ("eq", "ineq"):
            fn = choose_jax_or_host(lambda x: constraint["fun"](x, *constraint.get("args", ())), x0)
            # SciPy's "ineq" means fun(x) ≥ 0.
            return cls(fn, np.zeros(1), np.full(1, 0.0 if constraint["type"] == "eq" else np.inf))
        if not (hasattr(constraint, "lb") and hasattr(constraint, "ub")):
            raise TypeError(
                "constraints must be LinearConstraint, NonlinearConstraint or Bounds objects from "
                f"scipy.optimize, or its dicts, not {constraint!r:.60}"
            )
        if np.any(constraint.keep_feasible):
            raise ValueError("keep_feasible is not supported: infeasible points are evaluated too")
        lower, upper = np.broadcast_arrays(
            *(
                np.ravel(as_array("a constraint's limits", end))
                for end in (constraint.lb, constraint.ub)
            )
        )
        if np.any(lower > upper):
            raise ValueError(f"a constraint has lb = {lower} above ub = {upper}; swap them")
        fn = _extract_function(constraint, x0, vectorized)
        return cls(fn, lower.astype(float), upper.astype(float))

    def evaluate(self, x: Vector) -> Vector:
        """Return fn(x) as a vector of floats, with a direct call even to a `host` function."""
        output = (self.fn.fn if isinstance(self.fn, Host) else self.fn)(x)
        xp = array_module(x)
        return xp.ravel(xp.asarray(as_array("what a constraint returns", output), float))

    def compute_violation(self, x: np.ndarray) -> np.ndarray:
        """Return by how much each row is violated, with no tolerance. NaN stays NaN."""
        value = self.evaluate(x.copy())
        with np.errstate(invalid="ignore"):
            below = np.where(value >= self.lower, 0, self.lower - value)
            above = np.where(value <= self.upper, 0, value - self.upper)
            return below + above

    def to_inequalities(self) -> list[Function]:
        """Return a function for fn − upper ≤ 0 and lower − fn ≤ 0, or none if no row has either.

        A row that is an equality, or that is unbounded on that side, gives the constant −1.
        """
        is_inequality = self.lower < self.upper
        upper = np.where(is_inequality, self.upper, np.inf)
        lower = np.where(is_inequality, self.lower, -np.inf)
        sides = [(sign, end) for sign, end in ((1, upper), (-1, lower)) if np.isfinite(end).any()]

        def residuals(x: Vector) -> list[Vector]:
            value = self.evaluate(x)
            where = array_module(x).where
            return [
                where(np.isfinite(end), sign * (value - np.nan_to_num(end, posinf=0, neginf=0)), -1)
                for sign, end in sides
            ]

        return [self._wrap_like_fn(residuals)] if sides else []

    def to_equalities(self, samples: np.ndarray, tolerance: float | None) -> list[Function]:
        """Return a function for fn − lower = 0, or none if no row is an equality.

        The other rows give the constant 0. A `Problem` has one tolerance for all equalities, so
        unless the user gives it, each row is scaled to suit its range over the `samples`.
        """
        is_equality = self.lower == self.upper
        if not np.any(is_equality):
            return []
        rhs = np.where(is_equality, self.lower, 0)
        scale = 1.0 if tolerance is not None else self._compute_row_scales(samples)

        def residuals(x: Vector) -> Vector:
            return array_module(x).where(is_equality, scale * (self.evaluate(x) - rhs), 0)

        return [self._wrap_like_fn(residuals)]

    def _wrap_like_fn(self, residuals: Function) -> Function:
        """Put `residuals` on the host if `fn` runs there."""
        return host(residuals) if isinstance(self.fn, Host) else residuals

    def _compute_row_scales(self, samples: np.ndarray) -> np.ndarray | float:
        """Return the factors that turn each row's own tolerance into `ABSOLUTE_TOLERANCE`."""
        values = []
        for x in samples:
            with contextlib.suppress(ArithmeticError, ValueError):  # x may be outside fn's domain
                values.append(self.evaluate(x.copy()))
        if not values:
            return 1.0
        spread = np.fmax.reduce(values) - np.fmin.reduce(values)
        tolerances = np.where(spread > 0, RELATIVE_TOLERANCE * spread, ABSOLUTE_TOLERANCE)
        return ABSOLUTE_TOLERANCE / np.clip(tolerances, MIN_TOLERANCE, ABSOLUTE_TOLERANCE)


def _extract_function(constraint: SciPyConstraint, x0: np.ndarray, vectorized: bool) -> Function:
    """Return the function that a constraint object bounds: its `fun`, x ↦ Ax, or x itself."""
    if hasattr(constraint, "fun") and vectorized:
        return choose_jax_or_host(lambda x: constraint.fun(x[:, None]), x0)
    if hasattr(constraint, "fun"):
        return choose_jax_or_host(constraint.fun, x0)
    if not hasattr(constraint, "A"):  # a `Bounds`
        return lambda x: x
    matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
    matrix = np.asarray(matrix, float)
    if matrix.shape[1] != len(x0):
        raise ValueError(
            f"a LinearConstraint has {matrix.shape[1]} columns for {len(x0)} variables"
        )
    return lambda x: (matrix * x[None]).sum(axis=1)


def convert_constraints(
    constraints: SciPyConstraint | Collection[SciPyConstraint], x0: np.ndarray, vectorized: bool
) -> list[RangeConstraint]:
    """Convert one constraint, or any collection of them. A dict is one constraint."""
    is_many = isinstance(constraints, Collection) and not isinstance(constraints, dict)
    return [
        RangeConstraint.from_scipy(constraint, x0, vectorized)
        for constraint in (constraints if is_many else [constraints])
        if constraint is not None
    ]
