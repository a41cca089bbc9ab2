"""Checks of what the user's functions return, and plain messages for errors in tracing them."""

import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jax_meabc.model.arrays import as_plain
from jax_meabc.model.metadata import annotate
from jax_meabc.pytree import Leaf, PyTree

# JAX raises these when a function needs the value of a tracer.
_CONCRETIZATION_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# Python, NumPy and JAX use these phrases when they refuse a float as an index.
_FLOAT_INDEX_PHRASES = (
    "indexer must",
    "scalar index",
    "indices must",
    "integer type",
    "only integers",
)
INDEX_CURE = (
    "only an Integer, a Choice or a Permutation gives integers; index by any other variable with "
    "k.astype(int)"
)


def is_index_error(error: BaseException) -> bool:
    """Return whether the error is that of a float used as an index."""
    if not isinstance(error, TypeError | IndexError | ValueError):
        return False
    message = str(error).lower()
    return any(phrase in message for phrase in _FLOAT_INDEX_PHRASES)


def traced_call(fn: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """Return `fn(*inputs)`, and restate JAX's errors for the usual mistakes with their remedy."""
    try:
        return fn(*inputs)
    except _CONCRETIZATION_ERRORS as error:
        raise TypeError(
            f"{getattr(fn, '__name__', 'the function')} uses NumPy, math or a Python `if` on "
            "x, which JAX cannot trace; use jax.numpy, or wrap it: jax_meabc.host(fn). To look "
            "a variable up in a table, write jnp.asarray(table)[k.astype(int)]"
        ) from error
    except Exception as error:
        if not is_index_error(error):
            raise
        raise TypeError(f"{INDEX_CURE}, as in jnp.asarray(table)[k.astype(int)]") from error


def _is_real(output: Leaf) -> bool:
    """Return whether the output is a real Python number, or an array of floats or integers."""
    if not hasattr(output, "dtype"):
        return isinstance(output, numbers.Real)
    return any(jnp.issubdtype(output.dtype, kind) for kind in (jnp.floating, jnp.integer))


def _describe(output: PyTree) -> str:
    """Return a phrase that names the output's type, for an error message."""
    if hasattr(output, "dtype"):
        return f"an array of shape {output.shape} and dtype {output.dtype}"
    return "None" if output is None else f"a {type(output).__name__}"


def check_objective(output: PyTree) -> None:
    """Refuse an objective's output unless it is one real number, in any shape."""
    if isinstance(output, float):
        return
    if not _is_real(output) or np.size(output) != 1:
        raise TypeError(
            f"the objective must return one real number, but returned {_describe(output)}; "
            "return a scalar, such as a sum of squares, or set objectives, least_squares or has_aux"
        )


def objective_leaves(output: PyTree, count: int) -> list[Leaf]:
    """Return the arrays that hold the values of `count` objectives, or refuse any other output."""
    if isinstance(output, dict):  # JAX would sort it by its keys
        raise TypeError("return the objectives in a tuple or an array, which has an order")
    leaves = real_leaves(output, "the objective")
    if (found := sum(map(np.size, leaves))) != count:
        raise TypeError(
            f"the problem has objectives={count}, but the objective returned {found} "
            f"number{'s' * (found != 1)}; return one for each objective"
        )
    return leaves


def _plain_leaves(output: PyTree, producer: str, masked: float) -> list[Leaf]:
    """Return the leaves as `as_plain` converts them. None is kept, so that it can be refused."""
    leaves = jax.tree.leaves(output, is_leaf=lambda leaf: leaf is None)
    return [as_plain(f"what {producer} returns", leaf, masked) for leaf in leaves]


def real_leaves(output: PyTree, producer: str) -> list[Leaf]:
    """Return the leaves of an output, or refuse it unless they are all real.

    A masked number counts as NaN. `producer` names the function in the message.
    """
    leaves = _plain_leaves(output, producer, masked=np.nan)
    for leaf in leaves:
        if not _is_real(leaf):
            is_boolean = getattr(leaf, "dtype", type(leaf)) == np.bool_
            hint = "; write a <= b as a - b" if is_boolean else ""
            raise TypeError(
                f"{producer} must return real numbers, but returned {_describe(leaf)}{hint}"
            )
    return leaves


def residual_leaves(output: PyTree) -> list[Leaf]:
    """Return the real arrays of a tree of residuals.

    A complex residual gives its real and its imaginary part, and a masked one counts as 0.
    """
    parts = []
    for leaf in _plain_leaves(output, "the objective", masked=0):
        parts += [leaf.real, leaf.imag] if np.iscomplexobj(leaf) else [leaf]
    return real_leaves(parts, "a least-squares objective")


def mark_masked(output: PyTree) -> np.ndarray:
    """Return which of the real residuals that a `host` function gave are masked."""
    marks = [np.zeros(0, bool)]
    for values, mask, *_ in map(annotate, jax.tree.leaves(output)):
        mark = np.zeros(np.size(values), bool) if mask is None else mask.ravel()
        marks += [mark, mark] if np.iscomplexobj(values) else [mark]
    return np.concatenate(marks)


def split_aux(output: PyTree) -> tuple[PyTree, PyTree]:
    """Return the value and the `aux` of an objective's output, or refuse it unless it is a pair."""
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(
            f"with has_aux=True the objective must return (value, aux), not {_describe(output)}"
        )
    return output[0], output[1]
