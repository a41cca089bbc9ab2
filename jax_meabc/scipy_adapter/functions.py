"""Whether a function that was written for SciPy can be compiled."""

import random
from typing import Any

import jax
import numpy as np

from jax_meabc.model.host import Host
from jax_meabc.model.problem import Function
from jax_meabc.model.recording import is_repeatable, record
from jax_meabc.pytree import plain_types
from jax_meabc.runtime.hosting import host

RETRACES = 6  # a draw from a generator of the user's own shows only if two traces differ


def _global_draws() -> Any:
    """The state of Python's and NumPy's global generators."""
    _, words, *rest = np.random.get_state()
    return random.getstate(), np.asarray(words).tobytes(), rest


def _compiles(fn: Function, like: np.ndarray) -> bool:
    """Whether `fn` can be traced, and a trace would freeze none of its random draws."""
    inputs, before = plain_types((like,)), _global_draws()
    try:
        first = record(fn, inputs)
    except (TypeError, IndexError):  # the base classes of JAX's tracing errors
        return False
    return before == _global_draws() and is_repeatable(fn, inputs, first, RETRACES)


def runnable(fn: Function, like: np.ndarray) -> Function:
    """`fn` itself if it is a JAX function, else `fn` on the host.

    Being traceable is not enough: a NumPy function often is, and is quicker left uncompiled. So
    the test is a real call, and only a function that then returns a JAX array is compiled.
    """
    if isinstance(fn, Host):
        return fn
    try:
        uses_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fn(like.copy())))
    except AttributeError:  # such as x.at, which only JAX's arrays have
        try:
            jax.eval_shape(lambda x: fn(x), like)
        except (TypeError, IndexError, AttributeError):
            pass
        else:
            return fn if _compiles(fn, like) else host(lambda x: fn(jax.numpy.asarray(x)))
        raise
    return fn if uses_jax and _compiles(fn, like) else host(fn)
