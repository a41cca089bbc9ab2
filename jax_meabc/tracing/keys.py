"""Cache keys that say what a jaxpr computes.

Equal keys must mean equal behaviour. Whatever is not understood here is therefore compared by
identity, which at worst compiles once too often.
"""

import dataclasses
import dis
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jax_meabc.backend.jaxprs import Atom
from jax_meabc.pytree import Leaf, as_numpy, is_traced

# These parameters of an equation hold its derivative rules. JAX makes them anew for each trace, and
# runs them only when differentiating. So keys leave them out, and `custom_rules.py` covers them.
RULE_PARAMS = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
_MAX_DEPTH = 6  # chosen: how far to follow closures within closures, which may refer to themselves

# The jaxprs of jax.numpy's own functions recur in every trace. Those of a `snapshot` never change.
_inner_jaxpr_keys: weakref.WeakKeyDictionary[Jaxpr | ClosedJaxpr, Hashable]
_inner_jaxpr_keys = weakref.WeakKeyDictionary()


def jaxpr_key(traced: Jaxpr | ClosedJaxpr) -> Hashable:
    """Return a key of a `snapshot`: of its operations, types and constants, but not its names."""
    jaxpr = getattr(traced, "jaxpr", traced)
    # Variables are numbered in the order of their definition, so that their names do not count.
    numbering: dict[Var, int] = {}

    def define(variables: Sequence[Var]) -> Hashable:
        for variable in variables:
            numbering.setdefault(variable, len(numbering))
        return tuple(variable.aval for variable in variables)

    def operands_key(atoms: Sequence[Atom]) -> Hashable:
        return tuple(
            (atom.aval, _array_key(atom.val)) if isinstance(atom, Literal) else numbering[atom]
            for atom in atoms
        )

    def equation_key(equation: JaxprEqn) -> Hashable:
        operands = operands_key(equation.invars)
        params = _params_key(equation.params)
        return equation.primitive, operands, params, equation.ctx, define(equation.outvars)

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    equations = tuple(map(equation_key, jaxpr.eqns))
    outputs = operands_key(jaxpr.outvars)
    constants = tuple(map(_array_key, getattr(traced, "consts", ())))
    return inputs, equations, outputs, constants


def _params_key(params: Mapping[str, object]) -> Hashable:
    """Return a key for all the parameters of an equation, except its derivative rules."""
    return tuple(
        (name, parameter_key(value)) for name, value in params.items() if name not in RULE_PARAMS
    )


def parameter_key(value: object) -> Hashable:
    """Return a key for an equation's parameter, which may hold jaxprs, arrays or functions."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if value not in _inner_jaxpr_keys:
            _inner_jaxpr_keys[value] = jaxpr_key(value)
        return _inner_jaxpr_keys[value]
    if isinstance(value, tuple | list):
        return type(value), tuple(map(parameter_key, value))
    if isinstance(value, np.ndarray | jax.Array):
        return _array_key(value)
    return _object_key(value, depth=0)


def _array_key(array: Leaf) -> Hashable:
    """Return a key of an array's dtype, shape and bytes. A tracer is compared by identity."""
    if is_traced(array):
        return IdentityKey(array)
    values = as_numpy(array)
    return values.dtype, values.shape, hashlib.blake2b(values.tobytes()).digest()


def _object_key(value: object, depth: int) -> Hashable:
    """Return a key for an object that a callback will read when it runs.

    A mutable object may change before then, so it is compared by identity and not by content.
    """
    if depth > _MAX_DEPTH:
        return IdentityKey(value)
    if isinstance(value, types.FunctionType):
        return FunctionKey(value, depth)
    if type(value) is tuple:
        return tuple(_object_key(item, depth) for item in value)
    if type(value) is functools.partial:
        return _object_key((value.func, value.args, tuple(value.keywords.items())), depth + 1)
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        fields = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        return IdentityKey(type(value)), _object_key(fields, depth + 1)
    try:
        hash(value)
    except TypeError:
        return IdentityKey(value)
    return IdentityKey(type(value)), value


class IdentityKey:
    """A key that equals only a key of the very same object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IdentityKey) and other.value is self.value


class FunctionKey:
    """A key for a Python function that the program will call: its code and its closure.

    The closure is read at each comparison, because its variables may have changed since the key was
    made. One that the function assigns to is compared by identity, as no other can take the writes.
    """

    def __init__(self, fn: types.FunctionType, depth: int) -> None:
        self.fn = fn
        self.depth = depth

    def __hash__(self) -> int:
        return hash(self.fn.__code__)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FunctionKey):
            return False
        return other.fn is self.fn or self._take_snapshot() == other._take_snapshot()

    def _take_snapshot(self) -> Hashable:
        """Return a key of the function's code, globals, closure and defaults, as they are now."""
        fn = self.fn
        assigned = _find_assigned_nonlocals(fn.__code__)
        cells = zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True)
        try:
            captured = [
                IdentityKey(cell) if name in assigned else cell.cell_contents
                for name, cell in cells
            ]
        except ValueError:  # a variable that has no value yet
            return IdentityKey(fn)
        if str(fn.__module__).startswith("jax."):  # JAX's wrappers never write to their dicts
            captured = [tuple(item.items()) if type(item) is dict else item for item in captured]
        defaults = (fn.__defaults__, tuple((fn.__kwdefaults__ or {}).items()))
        values_key = _object_key((*captured, *defaults), self.depth + 1)
        return fn.__code__, IdentityKey(fn.__globals__), values_key


@functools.lru_cache(maxsize=256)
def _find_assigned_nonlocals(code: types.CodeType) -> frozenset[str]:
    """Return the `nonlocal` variables that the code, or a function within it, assigns to."""
    names = {
        instruction.argval
        for instruction in dis.get_instructions(code)
        if instruction.opname in ("STORE_DEREF", "DELETE_DEREF")
    }
    nested = (_find_assigned_nonlocals(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return frozenset(code.co_freevars) & names.union(*nested)
