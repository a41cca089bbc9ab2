"""What the user's functions may return."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _is_real(output: Any) -> bool:
    if not hasattr(output, "dtype"):
        return isinstance(output, numbers.Real)
    return any(jnp.issubdtype(output.dtype, kind) for kind in (jnp.floating, jnp.integer))


def _describe(output: Any) -> str:
    if hasattr(output, "dtype"):
        return f"an array of shape {output.shape} and dtype {output.dtype}"
    return "None" if output is None else f"a {type(output).__name__}"


def check_objective(output: Any) -> None:
    """Accept one real number, in any shape."""
    if isinstance(output, float):
        return
    if not _is_real(output) or np.size(output) != 1:
        raise TypeError(
            f"the objective must return one real number, but returned {_describe(output)}; "
            "return a scalar, such as a sum of squares"
        )


def constraint_leaves(output: Any) -> list[Any]:
    """Accept real numbers, in any tree."""
    leaves = jax.tree.leaves(output, is_leaf=lambda leaf: leaf is None)
    for leaf in leaves:
        if not _is_real(leaf):
            raise TypeError(
                f"a constraint must return real numbers, but returned {_describe(leaf)}; "
                "write a <= b as a - b"
            )
    return leaves
