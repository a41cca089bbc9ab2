"""The range of each value in a jaxpr, by interval arithmetic (Moore 1966).

An interval holds all that an element can be, but may hold more: x − x does not give 0. NaN stands
for an end that is unknown, as after any operation that has no rule here.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from jax_meabc.backend.jaxprs import shaped_aval
from jax_meabc.pytree import Leaf, is_key, is_traced

MAX_ELEMENTS = 2**16  # chosen: a larger array has one interval for all its elements, to save time


class Interval(NamedTuple):
    """The ends for each element of an array, in float64. They may be scalars, which all share."""

    low: Leaf
    high: Leaf

    @classmethod
    def of(cls, low: Leaf, high: Leaf) -> "Interval":
        """Return the interval between two arrays, which is unknown if they are traced."""
        if is_traced(low, high) or is_key(low) or np.iscomplexobj(low) or not np.size(low):
            return UNKNOWN
        ends = cls(np.asarray(low), np.asarray(high))
        ends = ends.hull() if np.size(low) > MAX_ELEMENTS else ends
        return ends.map(lambda end: np.asarray(end, float))

    def map(self, fn: Callable[[Leaf], Leaf]) -> "Interval":
        """Apply a function that never decreases."""
        return Interval(fn(self.low), fn(self.high))

    def hull(self) -> "Interval":
        """Return one interval that holds every element."""
        return Interval(np.min(self.low), np.max(self.high))


UNKNOWN = Interval(np.nan, np.nan)


def union(*intervals: Interval) -> Interval:
    """Return, for each element, the least interval that holds all of these."""
    lows, highs = zip(*intervals, strict=True)
    return Interval(functools.reduce(np.minimum, lows), functools.reduce(np.maximum, highs))


def _over_corners(fn: Callable[[Leaf, Leaf], Leaf], a: Interval, b: Interval) -> Interval:
    """Return the range of a function that is monotonic in each argument."""
    corners = [fn(x, y) for x in a for y in b]
    return union(*map(Interval, corners, corners))


def _absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _divide(a: Interval, b: Interval) -> Interval:
    return _over_corners(np.divide, a, b.map(lambda end: np.where(b.low * b.high > 0, end, np.nan)))


def _remainder(a: Interval, b: Interval) -> Interval:
    size = _absolute(b).high
    return Interval(np.where(a.low >= 0, 0, -size), size)


def _integer_power(a: Interval, exponent: int) -> Interval:
    if exponent < 0:
        return UNKNOWN
    return (a if exponent % 2 else _absolute(a)).map(lambda end: end**exponent)


def power(base: Interval, exponent: Interval) -> Interval:
    """Return the range of an integer to a power that is a natural number."""
    largest = np.maximum(_absolute(base).high, 1) ** exponent.high
    return Interval(np.where(base.low >= 0, 0, -largest), largest)


_ELEMENTWISE: dict[str, Callable[..., Interval]] = {
    "add": functools.partial(_over_corners, np.add),
    "sub": functools.partial(_over_corners, np.subtract),
    "mul": functools.partial(_over_corners, np.multiply),
    "max": functools.partial(_over_corners, np.maximum),
    "min": functools.partial(_over_corners, np.minimum),
    "shift_left": functools.partial(_over_corners, lambda a, bits: a * 2.0**bits),
    "div": _divide,
    "rem": _remainder,
    "abs": _absolute,
    "neg": lambda a: Interval(-a.high, -a.low),
    "square": lambda a: _integer_power(a, 2),
    "sign": lambda a: a.map(np.sign),
    "floor": lambda a: a.map(np.floor),
    "ceil": lambda a: a.map(np.ceil),
    "round": lambda a: Interval(np.ceil(a.low - 0.5), np.floor(a.high + 0.5)),
    "select_n": lambda _, *cases: union(*cases),
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), lambda a: a),
}
# Every element of their results is one of their first operand's.
_SELECTIONS = frozenset(
    {"dynamic_slice", "gather", "reduce_max", "reduce_min", "cummax", "cummin", "rev", "tile"}
)
# Or one of any operand's.
_MIXTURES = frozenset({"concatenate", "stack", "pad", "dynamic_update_slice", "scatter"})


def apply(equation: JaxprEqn, operands: Sequence[Interval]) -> list[Interval]:
    """Return the intervals of the results of an equation that holds no jaxpr."""
    name = equation.primitive.name
    params = equation.params
    shapes = [shaped_aval(atom).shape for atom in (*equation.invars, *equation.outvars)]
    if max(map(math.prod, shapes), default=0) > MAX_ELEMENTS:
        operands = [operand.hull() for operand in operands]
    unknown = [UNKNOWN] * len(equation.outvars)
    if not all(map(math.prod, shapes)):
        return unknown
    if name in _ELEMENTWISE:
        return [_ELEMENTWISE[name](*operands)]
    if name == "integer_pow":
        return [_integer_power(operands[0], params["y"])]
    if name in _SELECTIONS:
        return [operands[0].hull()]
    if name in _MIXTURES:
        return [union(*(operand.hull() for operand in operands))]
    if name == "scatter-add":  # any of the updates may land on one element
        updates = union(operands[2], Interval(0.0, 0.0))
        total = _sum(updates, shapes[2], tuple(range(len(shapes[2]))))
        return [_ELEMENTWISE["add"](operands[0], total)]
    if name == "sort":
        return [operand.hull() for operand in operands]
    if name == "iota":
        return [Interval(0.0, shapes[0][params["dimension"]] - 1.0)]
    if name in ("argmax", "argmin"):
        return [Interval(0.0, shapes[0][params["axes"][0]] - 1.0)]
    if name == "dot_general":
        return [_contract(operands[0], operands[1], shapes, params["dimension_numbers"])]
    if name in _REDUCTIONS:
        return [_REDUCTIONS[name](operands[0], shapes[0], tuple(params["axes"]))]
    if name in _ACCUMULATIONS:  # a partial result is the whole, with identities for the rest
        reduce, identity = _ACCUMULATIONS[name]
        terms = union(operands[0], Interval(identity, identity))
        return [reduce(terms, shapes[0], (params["axis"],)).hull()]
    if name in _REARRANGEMENTS:
        if not np.ndim(operands[0].low):
            return [operands[0]] * len(unknown)
        move = functools.partial(_REARRANGEMENTS[name], **params)
        lows, highs = (move(np.broadcast_to(end, shapes[0])) for end in operands[0])
        return list(map(Interval, lows, highs))
    return unknown


def _sum(a: Interval, shape: tuple[int, ...], axes: tuple[int, ...]) -> Interval:
    if not np.ndim(a.low):
        return a.map(lambda end: end * math.prod(shape[axis] for axis in axes))
    return a.map(lambda end: np.broadcast_to(end, shape).sum(axes))


def _product(a: Interval, shape: tuple[int, ...], axes: tuple[int, ...]) -> Interval:
    largest = np.ceil(np.exp(_sum(_absolute(a).map(np.log), shape, axes).high))
    return Interval(np.where(np.min(a.low) >= 0, 0, -largest), largest)


_REDUCTIONS = {"reduce_sum": _sum, "reduce_prod": _product}
_ACCUMULATIONS = {"cumsum": (_sum, 0.0), "cumprod": (_product, 1.0)}


def _contract(a: Interval, b: Interval, shapes: list[tuple[int, ...]], numbers: Leaf) -> Interval:
    """Return the range of a matrix product, with each factor in turn replaced by its hull."""
    (a_axes, b_axes), _ = numbers
    by_a = _sum(_ELEMENTWISE["mul"](a, b.hull()), shapes[0], tuple(a_axes)).hull()
    by_b = _sum(_ELEMENTWISE["mul"](b, a.hull()), shapes[1], tuple(b_axes)).hull()
    return Interval(np.maximum(by_a.low, by_b.low), np.minimum(by_a.high, by_b.high))


def _broadcast(a: Leaf, shape: Leaf, broadcast_dimensions: Leaf, **_: object) -> list[Leaf]:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return [np.broadcast_to(np.expand_dims(a, tuple(new_axes)), shape)]


def _slice(a: Leaf, start_indices: Leaf, limit_indices: Leaf, strides: Leaf) -> list[Leaf]:
    return [a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]]


# Each takes an array and the equation's parameters, and returns a list of results.
_REARRANGEMENTS: dict[str, Callable[..., Sequence[Leaf]]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda a, dimensions: [a.squeeze(dimensions)],
    "transpose": lambda a, permutation: [a.transpose(permutation)],
    "reshape": lambda a, new_sizes, dimensions, **_: [
        (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)
    ],
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}
