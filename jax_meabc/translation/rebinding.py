"""A copy of a function, in which the names of NumPy, `scipy.special` and `math` accept `Array`s.

NumPy's protocols see only a call's own arguments. So they miss `np.array([a, b])`, `math.exp(a)`,
and `np.zeros(n)` that is later written to. The copy has the same code, but other globals and cells.
Functions that it calls by name are copied in turn. Nothing of the user's is changed.
"""

import builtins
import dis
import functools
import types
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jax_meabc.translation.array import Array, call, is_from_jax, unwrap, wrap
from jax_meabc.translation.counterparts import JAX_MODULES, Function, home_of

MODULES = frozenset({*JAX_MODULES, "scipy"})
UNCOPIED_PACKAGES = ("jax", "jax_meabc", "numpy", "scipy")


def rebind(value: Any, copies: dict[int, Any]) -> Any:
    """Return what is to stand for a global. `copies` has the functions met so far, by `id`."""
    if isinstance(value, types.ModuleType):
        return _Module(value) if value.__name__ in MODULES else value
    if isinstance(value, type) or not callable(value):
        return value
    if home_of(value) is not None:
        return _LibraryFunction(value)
    if isinstance(value, functools.partial):
        args = (rebind(each, copies) for each in value.args)
        keywords = {name: rebind(each, copies) for name, each in value.keywords.items()}
        return functools.partial(rebind(value.func, copies), *args, **keywords)
    if isinstance(value, types.MethodType):
        return types.MethodType(rebind(value.__func__, copies), value.__self__)
    if isinstance(value, types.FunctionType) and _may_copy(value):
        return copies.get(id(value)) or _copy(value, copies)
    return value


class _Globals(dict):
    """A function's globals as they are at each use, with stand-ins."""

    def __init__(self, originals: dict[str, Any], copies: dict[int, Any]) -> None:
        own = {name: value for name, value in originals.items() if name.startswith("__")}
        super().__init__(own, __builtins__=BUILTINS)
        self._originals = originals
        self._copies = copies

    def __missing__(self, name: str) -> Any:
        return rebind(self._originals[name], self._copies)


class _Module:
    """A module whose functions accept `Array`s."""

    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return rebind(getattr(self._module, name), {})


class _LibraryFunction:
    """A function of such a module. A ufunc keeps its methods."""

    def __init__(self, fn: Function) -> None:
        self._fn = fn

    def __call__(self, *args: Any, **options: Any) -> Any:
        return call(self._fn, args, options)

    def __getattr__(self, name: str) -> Any:
        if name in ("accumulate", "outer", "reduce"):
            return lambda *args, **options: call(self._fn, args, options, name)
        return getattr(self._fn, name)


class _FloatType(type):
    """The type of a stand-in for `float`, which lets a JAX scalar pass."""

    dtype = np.dtype(float)  # so that it serves in `dtype=float`

    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, float)

    def __call__(cls, value: Any = 0.0) -> Any:
        return value.item() * 1.0 if isinstance(value, Array) else float(value)


def _extreme(builtin: Function, reduce: Function, *args: Any, **options: Any) -> Any:
    """Return Python's `max` or `min`, which would branch on a JAX value."""
    values = list(args[0]) if len(args) == 1 else args
    if options or not is_from_jax(values):
        return builtin(values, **options)
    return wrap(reduce(jnp.asarray(unwrap(values))))


BUILTINS = vars(builtins) | {
    "float": _FloatType("float", (), {}),
    "max": functools.partial(_extreme, max, jnp.max),
    "min": functools.partial(_extreme, min, jnp.min),
}


def _may_copy(fn: types.FunctionType) -> bool:
    """Return false for a library's own function, and for one whose writes a copy would lose."""
    if str(fn.__globals__.get("__name__")).partition(".")[0] in UNCOPIED_PACKAGES:
        return False
    return all(each.opname != "STORE_GLOBAL" for each in _instructions(fn.__code__))


def _copy(fn: types.FunctionType, copies: dict[int, Any]) -> types.FunctionType:
    originals = fn.__closure__ or ()
    cells = tuple(types.CellType() if _holds_code(cell) else cell for cell in originals)
    copy = types.FunctionType(
        fn.__code__, _Globals(fn.__globals__, copies), fn.__name__, None, cells
    )
    copies[id(fn)] = copy  # before its cells are followed, since they may lead back to it

    for cell, original in zip(cells, originals, strict=True):
        if cell is not original:
            cell.cell_contents = rebind(original.cell_contents, copies)
    copy.__defaults__ = tuple(rebind(each, copies) for each in fn.__defaults__ or ())
    copy.__kwdefaults__ = {k: rebind(v, copies) for k, v in (fn.__kwdefaults__ or {}).items()}
    return copy


def _holds_code(cell: types.CellType) -> bool:
    try:
        return callable(cell.cell_contents) or isinstance(cell.cell_contents, types.ModuleType)
    except ValueError:  # it is empty
        return False


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Yield those of the code, and of the functions that it defines."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
