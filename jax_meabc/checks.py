"""Checks of scalar settings, and the size limits."""

import math
import numbers
from typing import Any

import numpy as np

from jax_meabc.pytree import T, is_traced

# A Python number, or an array of shape () that may be traced. Only the checks can tell which.
Scalar = Any

# The limits are chosen, so that an absurd size gets a clear error and does not exhaust the memory.
MAX_EVALS = 2_000_000_000  # the counters are int32
MAX_VARIABLES = 10_000_000
MAX_OBJECTIVES = 32  # each is unrolled in the comparison of two points
MAX_SOURCES = 10_000  # ranking and the onlookers' draw are quadratic in this
MAX_COLONY_NUMBERS = 500_000_000  # points times variables
MAX_HISTORY = 1_000_000  # entries in one run's history
MAX_RUNS = 100_000_000  # in one batch
MAX_RESULT_BYTES = 2**36  # of one batch


def _to_float(name: str, value: Scalar) -> float:
    """Return one real number as a float, or NaN if it is traced. Refuse anything else."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    if not hasattr(value, "dtype") or np.dtype(value.dtype).kind not in "fiu":
        raise TypeError(f"{name} must be a number, not {value!r}")
    if value.shape != ():
        raise ValueError(
            f"{name} must be one number, not an array of shape {value.shape}; "
            "to try several, map the call over them with jax.vmap"
        )
    return math.nan if is_traced(value) else float(value)


def real(name: str, value: Scalar, low: float = -math.inf, high: float = math.inf) -> Scalar:
    """Return `value` as a float, or refuse it unless it is finite and in [`low`, `high`].

    A traced value is returned as it is, with only its type checked.
    """
    number = _to_float(name, value)
    if is_traced(value):
        return value
    if not (math.isfinite(number) and low <= number <= high):
        raise ValueError(f"{name} must be a finite number in [{low:g}, {high:g}], not {number:g}")
    return number


def count(name: str, value: Scalar, low: int, high: int = MAX_EVALS) -> Scalar:
    """Return `value` as an int, or refuse it unless it is whole and in [`low`, `high`].

    A traced value is returned as it is, with only its type checked.
    """
    number = _to_float(name, value)
    if is_traced(value):
        return value
    if not (number.is_integer() and low <= number <= high):
        raise ValueError(f"{name} must be a whole number from {low} to {high:,}, not {value}")
    return int(number)


def known(name: str, value: T) -> T:
    """Return a setting that fixes the program's shapes, or refuse it if it is traced."""
    if is_traced(value):
        raise TypeError(f"{name} sets array sizes, so it cannot be traced; pass a Python number")
    return value


def size(name: str, value: Scalar, low: int, high: int = MAX_EVALS) -> int:
    """Return a whole number that fixes the program's shapes, checked by `known` and `count`."""
    return int(count(name, known(name, value), low, high))


def settle(settings: object, **checked: object) -> None:
    """Store checked values on a frozen object, from its constructor."""
    vars(settings).update(checked)
