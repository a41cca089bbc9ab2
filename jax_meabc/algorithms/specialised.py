"""The recipes for one kind of problem: least squares, or several objectives."""

from jax.typing import ArrayLike

from jax_meabc.algorithms.algorithm import Algorithm
from jax_meabc.searches.fit.multistart import LevenbergMarquardt
from jax_meabc.searches.pareto.search import DEFAULT_WIDTH, ParetoBees


def levenberg_marquardt(*, effort: ArrayLike = 1.0, sources: int = 2) -> Algorithm:
    """Return Levenberg-Marquardt descents, scans and restarts, for a JAX `least_squares` problem.

    On small fits it is several times quicker than `meabc_plus`, and compiles sooner. A run ends by
    itself once a scan of every variable has found nothing, and restarts have confirmed its best
    value or have long failed to improve it.

    Args:
        effort: A factor on the evidence that the restarts need. With 0 there is only one descent.
        sources: The first descent and the first restarts begin at this many points: those of `x0`,
            and then random ones. Any restart is dropped if it promises too little.
    """
    return Algorithm("levenberg_marquardt", (LevenbergMarquardt(effort),), sources)


def meabc_pareto(size: int = 100, *, width: int = DEFAULT_WIDTH) -> Algorithm:
    """Return a bee colony that finds the Pareto front of a problem with several `objectives`.

    Args:
        size: The most points on the front. A run begins with as many random ones.
        width: The points in a round.
    """
    search = ParetoBees(size, width)
    return Algorithm("meabc_pareto", (search,), search.size)
