"""The recipe behind `curve_fit`."""

from jax.typing import ArrayLike

from jax_meabc.algorithms.algorithm import Algorithm
from jax_meabc.searches.fit.multistart import LevenbergMarquardt


def levenberg_marquardt(*, effort: ArrayLike = 1.0, sources: int = 2) -> Algorithm:
    """Return Levenberg-Marquardt descents with restarts, for a JAX `least_squares` problem.

    On small fits it is several times quicker than `meabc_plus`, and compiles sooner. A run ends by
    itself once restarts have confirmed its best value, or have long failed to improve it.

    Args:
        effort: A factor on the evidence that it needs before it ends.
        sources: The first descents begin at this many points: those of `x0`, and then random ones.
            Like any restart, all but the first are dropped if they promise too little.
    """
    return Algorithm("levenberg_marquardt", (LevenbergMarquardt(effort),), sources)
