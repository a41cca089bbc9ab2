"""Tell a sum of squares that has underflowed from that of an exact fit."""

import warnings
from collections.abc import Callable

import jax
import numpy as np

from jax_meabc.colony import Colony
from jax_meabc.model.arrays import X64_CURE
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Result

# Two points are far apart if they differ by this fraction of some variable's range.
FAR_FRACTION = 0.01


def warn_of_underflow(job: Job, result: Result, fetch_states: Callable[[], Colony]) -> None:
    """Warn if a fit ended with a tiny value, and a source far from its point is tiny as well.

    This is a heuristic. An exact fit has a tiny value at its solution alone, whereas data that
    are too small for the dtype give tiny values over a whole region. So does a problem with a
    whole region of exact solutions, which in float32 can be mistaken for underflow.
    """
    finfo = np.finfo(result.fun.dtype)
    # Only below this could terms that are flushed to 0 matter to the sum.
    suspects = result.success & (result.fun < finfo.tiny / finfo.eps)
    if not suspects.any():
        return
    states = fetch_states()
    value = states.sources.value[suspects]
    x = states.sources.x[suspects]
    best = states.best.x[suspects][:, None]
    # Far from the solution the value is larger, so the threshold is 1/ε above that for `best`.
    is_tiny = value < finfo.tiny / finfo.eps**2
    if value.dtype == np.float64:  # no data are that small, so 0 is one of many exact solutions
        is_tiny &= value > 0
    if not (is_tiny & (x != best).any(axis=-1)).any():  # before the cost of making the box
        return
    width = np.asarray(jax.device_get(job).task.box.width)
    is_far = (abs(x - best) > FAR_FRACTION * width).any(axis=-1)
    if (is_tiny & is_far).any():
        cure = f", or {X64_CURE}" if value.dtype == np.float32 else ""
        warnings.warn(
            f"the squares of the residuals seem to underflow in {value.dtype}, so the fit may be "
            f"wrong; divide the residuals by the size of the data{cure}",
            RuntimeWarning,
            stacklevel=2,
        )
