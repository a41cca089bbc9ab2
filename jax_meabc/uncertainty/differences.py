"""Derivatives of residuals by finite differences, with an estimate of their error.

A difference D(h) of second order has a truncation error of order h², and an error of order ε/h
from the function's own noise ε. Neither is known beforehand, so D is formed on a geometric
sequence of steps, and the step is chosen at which it differs least from its two neighbours. This
is the quasi-optimality criterion of Tikhonov and Glasko (1965). It is a heuristic: no finite set
of values bounds a derivative.
"""

import bisect
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

Numbers = TypeVar("Numbers", np.ndarray, Array)

# Irrational, so that the differences of rounded values do not agree exactly by chance.
STEP_RATIO = math.pi
# About ε^(2/3) in float64, which is the least relative error of a second-order difference.
TARGET_ERROR = 1e-10
# Chosen by judgement: an error bar from a worse derivative would mislead.
USABLE_ERROR = 0.1
# Differences across a jump disagree by at least their own size. This leaves a margin below 1.
JUMP_ERROR = 0.75
# One step raises the truncation error by STEP_RATIO². A smaller rise may be a fluctuation.
ERROR_RISE = 10.0


class Derivative(NamedTuple):
    """A column of the Jacobian.

    Attributes:
        value: ∂r/∂xⱼ.
        error: The estimated norm of its error, relative to its own norm.
        noise: The estimated norm of the noise in the residuals.
    """

    value: np.ndarray
    error: float
    noise: float


def norm(xp: ModuleType, a: Numbers) -> Numbers:
    """Return Euclidean norms along the last axis, scaled so that no square leaves the range."""
    largest = xp.max(abs(a), axis=-1, initial=0)
    unit = xp.where(largest > 0, largest, 1)
    return unit * xp.linalg.norm(a / unit[..., None], axis=-1)


def compute_step_range(
    xp: ModuleType, x: Numbers, lower: Numbers, upper: Numbers
) -> tuple[Numbers, Numbers]:
    """Return the least step that gives distinct nodes, and the greatest that the bounds allow."""
    finfo = np.finfo(x.dtype)
    min_step = xp.maximum(2 * finfo.eps * abs(x), finfo.tiny / finfo.eps)
    return min_step, xp.maximum(upper - x, x - lower) / 2


def place_nodes(
    xp: ModuleType, x: Numbers, step: Numbers, lower: Numbers, upper: Numbers
) -> Numbers:
    """Return x ± h, or, if a bound is in the way, x + h and x + 2h towards the farther bound."""
    is_central = (x - step >= lower) & (x + step <= upper)
    step = xp.where(upper - x >= x - lower, step, -step)
    nodes = xp.stack([x + step, xp.where(is_central, x - step, x + 2 * step)])
    return xp.clip(nodes.astype(x.dtype), lower, upper)


def differentiate_parabola(offsets: Numbers, changes: Numbers) -> Numbers:
    """Return the derivative at 0 of the parabola through (0, 0), (a, Δa) and (b, Δb).

    It is (b Δa/a − a Δb/b) / (b − a). The offsets a and b are those of the nodes as they were
    rounded, so that rounding adds no error.
    """
    a, b = offsets
    return b / (b - a) * (changes[0] / a) - a / (b - a) * (changes[1] / b)


def measure_disagreement(xp: ModuleType, estimate: Numbers, *others: Numbers) -> Numbers:
    """Return the greatest of ‖other − estimate‖ / ‖estimate‖, or infinity if that is undefined."""
    ratio = norm(xp, xp.stack(others) - estimate[None]).max(axis=0) / norm(xp, estimate)
    return xp.where(xp.isnan(ratio), xp.inf, ratio)


def differentiate(
    residuals_at: Callable[[np.ndarray], np.ndarray],
    residuals: np.ndarray,
    x: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Derivative:
    """Differentiate a Python function of one variable at `x`, where its value is `residuals`.

    The search starts at the step that changes the residuals by their root mean square. That is
    about one standard error, and so the scale on which the covariance assumes a linear model. It
    goes to shorter steps and then to longer ones, each time until the error has clearly risen.

    The derivative is 0 if the function is constant next to `x` and only jumps farther away. It is
    NaN in any other case where no step is usable, as with output of very few digits.
    """
    min_step, max_step = compute_step_range(np, x, lower, upper)
    max_step = max(max_step, min_step)
    steps = np.exp(np.arange(math.log(min_step), math.log(max_step), math.log(STEP_RATIO)))
    nodes = place_nodes(np, x, steps, lower, upper)

    @functools.cache
    def change_at(side: int, k: int) -> np.ndarray:
        return residuals_at(nodes[side, k]) - residuals

    def difference_at(k: int) -> np.ndarray:
        offsets = nodes[:, k] - np.float64(x)
        return differentiate_parabola(offsets, np.stack([change_at(0, k), change_at(1, k)]))

    def exceeds_rms(k: int) -> bool:
        """Return whether step k changes the residuals by over their RMS, or gives NaN."""
        return not norm(np, change_at(0, k)) * math.sqrt(len(residuals)) <= norm(np, residuals)

    inner = range(1, len(steps) - 1)  # the steps that have two neighbours
    start = bisect.bisect_left(inner, True, key=exceeds_rms)
    unknown = Derivative(np.full_like(residuals, np.nan), math.inf, 0.0)
    best = unknown
    is_constant = False
    shorter = inner[:start][::-1]
    longer = inner[start:]
    for indices, is_shortening in ((shorter, True), (longer, False)):
        for k in indices:
            value = difference_at(k)
            if is_shortening and not value.any():  # shorter steps would show nothing either
                is_constant = True
                break
            neighbours = (difference_at(k - 1), difference_at(k + 1))
            error = float(measure_disagreement(np, value, *neighbours))
            if error < best.error:
                best = Derivative(value, error, noise=float(error * norm(np, value) * steps[k]))
            if best.error <= TARGET_ERROR:
                return best
            if best.error < USABLE_ERROR and error > ERROR_RISE * best.error:
                break
    if is_constant and best.error > JUMP_ERROR:
        return Derivative(np.zeros_like(residuals), 0.0, 0.0)
    return best if best.error < USABLE_ERROR else unknown
