"""What `meabc_plus` made in earlier formats. Stored digests and study folders are of those."""

import jax
import numpy as np

from jax_meabc import searches
from jax_meabc.algorithms import Algorithm, meabc, meabc_plus
from jax_meabc.phases.phase import Phase, parts
from jax_meabc.pytree import PyTree, replace
from jax_meabc.storage.fingerprint import settings_of

NUM_FORMER = 4


def former_recipes(algorithm: Algorithm) -> tuple[Algorithm, ...]:
    """Return what the call that makes `algorithm` made in formats 1 and 2, and in two of 3."""
    portfolio = algorithm.phases[0]
    if algorithm.name != "meabc_plus" or not isinstance(portfolio, searches.Portfolio):
        return (algorithm,) * NUM_FORMER
    gradients = [part for part in portfolio.searches if isinstance(part, searches.Gradient)]
    optimizer = gradients[0].optimizer if gradients else None
    autodiff = [part.autodiff for part in parts(portfolio) if isinstance(part, searches.Newton)]
    current = meabc_plus(optimizer, width=portfolio.width, autodiff=next(iter(autodiff), None))
    if _settings_in_float32(algorithm.phases) != _settings_in_float32(current.phases):
        return (algorithm,) * NUM_FORMER

    def recipe(entries: list[tuple[Phase, float]], **options: PyTree) -> Algorithm:
        members, shares = zip(*[(gradient, 3.0) for gradient in gradients], *entries, strict=True)
        return replace(algorithm, phases=(searches.Portfolio(members, shares, **options),))

    format_1: list[tuple[Phase, float]] = [
        (searches.MatrixAdaptation(), 5.0),
        (searches.Restarting((*meabc().phases, searches.Graft())), 3.5),
        (searches.SuccessHistory(), 3.0),
    ]
    format_2: list[tuple[Phase, float]] = [
        (searches.MatrixAdaptation(), 8.0),
        (searches.Bees(), 3.0),
        (searches.SuccessHistory(), 1.5),
        (searches.Newton(), 1.0),
        (searches.Racing(), 3.0),
    ]
    format_3 = replace(portfolio, common_keys=False)
    without_discrete_bees = replace(
        format_3, searches=portfolio.searches[:-1], shares=portfolio.shares[:-1]
    )
    return (
        recipe(format_1, width=portfolio.width),
        recipe(format_2, credit_bonus=20.0, width=portfolio.width),
        replace(algorithm, phases=(without_discrete_bees,)),
        replace(algorithm, phases=(format_3,)),
    )


def _settings_in_float32(settings: PyTree) -> object:
    return settings_of(jax.tree.map(np.float32, settings))
