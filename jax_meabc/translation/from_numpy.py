"""The entry point `from_numpy`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_meabc.evaluation.host import Host
from jax_meabc.translation.array import Array, is_from_jax, unwrap, wrap
from jax_meabc.translation.counterparts import Function, raising_refusals
from jax_meabc.translation.rebinding import rebind


def from_numpy(f: Function) -> Function:
    """Return `f`, which is written with NumPy and `scipy.special`, as a JAX function.

    It can then be compiled and differentiated. As in any JAX function, Python's side effects happen
    only while it is traced, and random draws are frozen. Given no JAX array, it calls `f` itself.
    docs/numpy.md says what is translated.

    Raises:
        TypeError: From a call with JAX arrays, if that meets something that cannot be translated.

    >>> def bowl(x):
    ...     return np.sum(np.cosh(x - 1))
    >>> print(jax.grad(from_numpy(bowl))(jnp.ones(2)))
    [0. 0.]
    """
    if isinstance(f, Host) or not callable(f):
        raise TypeError(f"from_numpy takes a plain Python function, not {f!r:.60}")
    return Translation(f)


@dataclasses.dataclass(frozen=True)
class Translation:
    """What `from_numpy` returns. Unlike a closure it can be pickled, and equals its like."""

    __wrapped__: Function  # a name by which `inspect` finds its signature

    def __hash__(self) -> int:
        return hash(self.__name__)  # the function itself may have no hash

    @property
    def __name__(self) -> str:
        return getattr(self.__wrapped__, "__name__", "function")

    def __call__(self, *args: Any, **options: Any) -> Any:
        f = self.__wrapped__
        if is_from_jax((args, options)):
            f = rebind(f, {})
            args, options = jax.tree.map(wrap, (args, options))
        with raising_refusals():
            return jax.tree.map(_as_output, f(*args, **options))


def _as_output(leaf: Any) -> Any:
    is_number = isinstance(leaf, Array | np.ndarray | np.number | float | complex)
    return jnp.asarray(unwrap(leaf)) if is_number else leaf
