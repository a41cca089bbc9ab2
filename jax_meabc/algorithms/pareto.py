"""The recipe for several objectives."""

from jax_meabc.algorithms.algorithm import Algorithm
from jax_meabc.searches.pareto.search import DEFAULT_WIDTH, ParetoBees


def meabc_pareto(size: int = 100, *, width: int = DEFAULT_WIDTH) -> Algorithm:
    """Return a bee colony that finds the Pareto front of a problem with several `objectives`.

    Args:
        size: The most points on the front. A run begins with as many random ones.
        width: The points in a round.
    """
    search = ParetoBees(size, width)
    return Algorithm("meabc_pareto", (search,), search.size)
