"""Check a trace against a plain call of the user's function.

A trace can mean something else than NumPy does, with no error. In `head = y[:5]; head *= 2`, NumPy
changes y through the view, and JAX does not. Agreement at a point is evidence, and no proof.
"""

from collections.abc import Callable

import jax
import numpy as np

from jax_meabc.pytree import PyTree

# Both are chosen.
RELATIVE_TOLERANCE = 1e-5  # of the largest value, since the function may compute in float32
ROUNDING_ULPS = 100  # where terms cancel, moving x by this much shows how much they can round


def agrees_with_plain_call(
    traced: Callable[[np.ndarray], PyTree], x: np.ndarray, plain: PyTree
) -> bool:
    """Return whether `traced(x)` is `plain`, but for rounding, wherever both are finite."""

    def flatten(output: PyTree) -> np.ndarray:
        return np.concatenate(jax.tree.leaves(jax.device_get(output)), axis=None) * 1.0

    expected = flatten(plain)
    found = flatten(traced(x))
    if found.shape != expected.shape:
        return False
    with np.errstate(all="ignore"):
        is_finite = np.isfinite(expected) & np.isfinite(found)
        gap = np.max(abs(found - expected), where=is_finite, initial=0)
        allowed = RELATIVE_TOLERANCE * np.max(abs(expected), where=is_finite, initial=0)
        for j in range(len(x)):
            if gap <= allowed:
                break
            moved = x.copy()
            moved[j] *= 1 + ROUNDING_ULPS * np.finfo(x.dtype).eps
            allowed += np.max(abs(flatten(traced(moved)) - found), where=is_finite, initial=0)
    return not gap > allowed
