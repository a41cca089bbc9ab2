"""A jaxpr whose constants can no longer change.

A jaxpr's NumPy constants share their memory with the user's arrays, and JAX keeps the jaxpr of a
jitted function. If such an array changed in place, a program could be compiled from other numbers
than its key was made of. So both come from one copy.
"""

import weakref
from typing import NamedTuple, TypeVar

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jax_meabc.backend.jaxprs import Atom
from jax_meabc.pytree import Leaf

AnyJaxpr = TypeVar("AnyJaxpr", Jaxpr, ClosedJaxpr)
Copies = list[tuple[np.ndarray, np.ndarray]]  # each live array, and the copy that was made of it


class _Snapshot(NamedTuple):
    """A jaxpr with `copies` in place of its NumPy constants, or None if it has no such constant."""

    jaxpr: Jaxpr | ClosedJaxpr | None
    copies: Copies


# While its constants stay the same, a jaxpr keeps its snapshot, and so its place in JAX's caches.
_snapshots: weakref.WeakKeyDictionary[Jaxpr | ClosedJaxpr, _Snapshot] = weakref.WeakKeyDictionary()


def snapshot(jaxpr: AnyJaxpr) -> AnyJaxpr:
    """Return the jaxpr with a copy of each NumPy constant as it is now, in inner jaxprs too."""
    return _copy_jaxpr(jaxpr, [])


def _copy_jaxpr(traced: Leaf, copies: Copies) -> Leaf:
    """Return the snapshot of a `Jaxpr` or a `ClosedJaxpr`, and add its arrays to `copies`."""

    def copy_array(value: Leaf) -> Leaf:
        if not isinstance(value, np.ndarray):
            return value
        copies.append((value, np.array(value)))
        return copies[-1][1]

    def copy_atom(atom: Atom) -> Atom:
        is_array = isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)
        return Literal(copy_array(atom.val), atom.aval) if is_array else atom  # type: ignore[union-attr]

    def copy_equation(equation: JaxprEqn) -> JaxprEqn:
        count = len(copies)
        operands = list(map(copy_atom, equation.invars))
        params = {name: _copy_parameter(value, copies) for name, value in equation.params.items()}
        return equation.replace(invars=operands, params=params) if len(copies) > count else equation

    jaxpr = traced.jaxpr if hasattr(traced, "consts") else traced
    jaxpr = jaxpr.replace(
        eqns=list(map(copy_equation, jaxpr.eqns)), outvars=list(map(copy_atom, jaxpr.outvars))
    )
    if not hasattr(traced, "consts"):
        return jaxpr
    return traced.replace(jaxpr=jaxpr, consts=list(map(copy_array, traced.consts)))


def _copy_parameter(value: object, copies: Copies) -> object:
    """Return an equation's parameter with a snapshot of each jaxpr in it."""
    if type(value) is tuple:  # such as the branches of a `cond`
        return tuple(_copy_parameter(item, copies) for item in value)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    known = _snapshots.get(value)
    if known is None or any(live.tobytes() != copy.tobytes() for live, copy in known.copies):
        inner: Copies = []
        copied = _copy_jaxpr(value, inner)
        known = _Snapshot(copied if inner else None, inner)
        _snapshots[value] = known
    copies += known.copies
    return value if known.jaxpr is None else known.jaxpr
