"""Warn of integer arithmetic that can go wrong anywhere within the bounds.

JAX's integers wrap around in silence. That can mislead a search far from its answer, so no check of
the answer would do. Instead, the bounds are taken through each function's jaxpr as `intervals`.
An unknown range gives no warning, and a known one may be too wide, so this is a heuristic.
"""

import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jax_meabc.backend.jaxprs import Atom, shaped_aval
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import Leaf, PyTree, is_traced
from jax_meabc.tracing import intervals
from jax_meabc.tracing.intervals import UNKNOWN, Interval, union
from jax_meabc.tracing.traced_function import TracedFunction
from jax_meabc.tracing.traced_problem import functions

MAX_TRIPS = 16  # chosen: after this many trips of a loop, a range that still grows is extrapolated

# The primitives that can leave the range of an integer dtype, and their names in a message.
OPERATIONS = {
    **dict.fromkeys(("add", "reduce_sum", "cumsum", "scatter-add"), "a sum"),
    **dict.fromkeys(("mul", "reduce_prod", "cumprod"), "a product"),
    **dict.fromkeys(("integer_pow", "square"), "a power"),
    "sub": "a difference",
    "dot_general": "a matrix product",
    "shift_left": "a shift",
    "convert_element_type": "a cast",
}
# Each has one inner jaxpr, which takes the equation's operands.
_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"})
# `jax.numpy` writes a power of two integers as these equations, which square the base six times
# whatever the exponent. The first reads the base, the second the exponent, and the last `jit` gives
# the power.
_POWER = ["eq", "ne", "and", "jit", *6 * ["and", "mul", "jit", "mul", "shift_right_logical"]]


class _Finding(Exception):
    """The first operation that can go wrong, in words."""


def warn_of_overflow(problem: Problem, args: PyTree = None, batch_ndim: int = 0) -> None:
    """Check the functions of a traced problem, with the `args` of a whole batch if it has any."""
    for fn in functions(problem):
        if not (isinstance(fn, TracedFunction) and any(map(_can_overflow, fn.code.equations))):
            continue
        bounds = map(jax.tree.leaves, (problem.lower, problem.upper))
        data = jax.tree.leaves(problem.args if args is None else args)
        inputs = [
            *(Interval.of(array, array) for array in fn.arrays),
            *(Interval.of(number, number) for number in fn.numbers),
            *map(Interval.of, *bounds),
            *(_over_runs(leaf, 0 if args is None else batch_ndim) for leaf in data),
            UNKNOWN,  # the key, if there is noise
        ]
        try:
            with np.errstate(all="ignore"):
                _propagate(fn.code.jaxpr, inputs)
        except _Finding as finding:
            name = getattr(fn.code.original, "__name__", "a function")
            warnings.warn(
                f"within the bounds, {name} may compute {finding}, which JAX gets wrong in "
                "silence; convert the integers first, as in k.astype(float)",
                RuntimeWarning,
                stacklevel=2,
            )


def _can_overflow(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in OPERATIONS or not _is_checked(equation.outvars[0]):
        return False
    new_dtype = equation.params.get("new_dtype")  # a cast may only drop a weak type
    if new_dtype is None:
        return True
    old = equation.invars[0]
    return _is_checked(old) and new_dtype != shaped_aval(old).dtype  # a float saturates instead


def _is_checked(atom: Atom) -> bool:
    """Return whether it is an integer. Hashes and random bits wrap by design, so they are not."""
    dtype = shaped_aval(atom).dtype
    kind = getattr(dtype, "kind", None)
    return kind == "i" or (kind == "u" and dtype.itemsize < 4)


def _over_runs(leaf: Leaf, batch_ndim: int) -> Interval:
    """Return the range of each element over the leading axes."""
    if not batch_ndim or is_traced(leaf) or getattr(leaf.dtype, "kind", "c") == "c":
        return UNKNOWN if batch_ndim else Interval.of(leaf, leaf)
    axes = tuple(range(batch_ndim))
    return Interval.of(np.asarray(leaf).min(axes), np.asarray(leaf).max(axes))


def _propagate(traced: Leaf, inputs: Sequence[Interval]) -> list[Interval]:
    """Return the ranges of a jaxpr's outputs, or raise a `_Finding`."""
    jaxpr: Jaxpr = traced.jaxpr if hasattr(traced, "consts") else traced
    constants = [Interval.of(value, value) for value in getattr(traced, "consts", ())]
    ranges: dict[Var, Interval] = dict(zip(jaxpr.constvars, constants, strict=False))
    ranges.update(zip(jaxpr.invars, inputs, strict=False))

    def read(atom: Atom) -> Interval:
        if isinstance(atom, Literal):
            return Interval.of(atom.val, atom.val)
        is_flag = shaped_aval(atom).dtype == bool
        return Interval(0.0, 1.0) if is_flag else ranges.get(atom, UNKNOWN)

    names = [equation.primitive.name for equation in jaxpr.eqns]
    position = 0
    while position < len(names):
        equation = jaxpr.eqns[position]
        if names[position : position + len(_POWER)] == _POWER:
            exponent = read(jaxpr.eqns[position + 1].invars[0])
            base = read(equation.invars[0])
            if np.any((exponent.low < 0) & ((abs(base.low) != 1) | (base.low != base.high))):
                raise _Finding("a negative power of an integer")
            result = jaxpr.eqns[position + len(_POWER) - 3].outvars[0]
            ranges[result] = intervals.power(base, exponent)
            _check("a power", result, ranges[result])
            position += len(_POWER)
            continue
        results = _apply(equation, list(map(read, equation.invars)))
        for variable, interval in zip(equation.outvars, results, strict=False):
            ranges[variable] = _as_integers(interval) if _is_checked(variable) else interval
        if _can_overflow(equation):
            _check(OPERATIONS[names[position]], equation.outvars[0], ranges[equation.outvars[0]])
        position += 1
    return list(map(read, jaxpr.outvars))


def _as_integers(interval: Interval) -> Interval:
    """Round as a cast does. An infinite bound is never reached, so its end is unknown."""
    return interval.map(lambda end: np.where(np.isinf(end), np.nan, np.trunc(end)))


def _check(operation: str, variable: Var, interval: Interval) -> None:
    if not _is_checked(variable):
        return
    dtype = shaped_aval(variable).dtype
    limits = np.iinfo(dtype)
    for end in (np.fmax.reduce(interval.high, axis=None), np.fmin.reduce(interval.low, axis=None)):
        if end > limits.max or end < limits.min:
            raise _Finding(f"{operation} of integers that reaches {end:.3g} and overflows {dtype}")


def _apply(equation: JaxprEqn, operands: list[Interval]) -> list[Interval]:
    """Return the ranges of an equation's results. Any that are left off are unknown."""
    name = equation.primitive.name
    params = equation.params
    if name in _CALLS:
        return _propagate(_callee(equation), operands)
    if name == "cond":
        return list(map(union, *(_propagate(each, operands[1:]) for each in params["branches"])))
    if name == "scan":
        return _scan(equation, operands)
    if name == "while":  # the number of trips is unknown, so only the first is checked
        _propagate(params["body_jaxpr"], operands[params["cond_nconsts"] :])
        return []
    return intervals.apply(equation, operands)


def _callee(equation: JaxprEqn) -> Leaf:
    """Return the jaxpr of a call, with its constants if it has any."""
    closed = (value for value in equation.params.values() if hasattr(value, "consts"))
    return next(closed, None) or next(iter(jaxprs_in_params(equation.params)))


def _scan(equation: JaxprEqn, operands: list[Interval]) -> list[Interval]:
    """Follow a loop's first trips, and then let its carry grow as in the last of those."""
    body = equation.params["jaxpr"]
    length = equation.params["length"]

    def count_unmapped(outer: Sequence[Atom], inner: Sequence[Leaf]) -> int:
        return sum(
            shaped_aval(atom).ndim == aval.ndim for atom, aval in zip(outer, inner, strict=True)
        )

    num_carried = count_unmapped(equation.outvars, body.out_avals)
    first_mapped = count_unmapped(equation.invars, body.in_avals)
    shared = operands[: first_mapped - num_carried]
    carry = operands[len(shared) : first_mapped]
    rows = [operand.hull() for operand in operands[first_mapped:]]

    previous = carry
    stacked = []
    for trip in range(min(length, MAX_TRIPS + 1)):
        if trip == MAX_TRIPS:
            growth = length - 1 - MAX_TRIPS
            carry = [
                Interval(*(b + growth * (b - a) for a, b in zip(before, after, strict=True)))
                for before, after in zip(previous, carry, strict=True)
            ]
        previous = carry
        results = _propagate(body, [*shared, *carry, *rows])
        carry = results[:num_carried]
        stacked.append([result.hull() for result in results[num_carried:]])
    return [*carry, *map(union, *stacked)] if stacked else carry
