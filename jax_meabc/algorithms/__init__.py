"""Recipes: parameters and a list of phases."""

from collections.abc import Callable

from jax_meabc.algorithms.algorithm import Algorithm
from jax_meabc.algorithms.comparators import abc, bsfabc, gabc, hjabc, mabc, oblfabc, sflsde
from jax_meabc.algorithms.memetic import meabc, meabc_plus
from jax_meabc.algorithms.specialised import levenberg_marquardt, meabc_pareto

__all__ = [
    "PAPER",
    "RECIPES",
    "Algorithm",
    "abc",
    "bsfabc",
    "gabc",
    "get",
    "hjabc",
    "levenberg_marquardt",
    "mabc",
    "meabc",
    "meabc_pareto",
    "meabc_plus",
    "oblfabc",
    "sflsde",
]

PAPER = (meabc, abc, gabc, bsfabc, mabc, hjabc, oblfabc, sflsde)
RECIPES: dict[str, Callable[..., Algorithm]] = {
    recipe.__name__: recipe for recipe in (*PAPER, meabc_plus)
}


def get(name: str, **settings: object) -> Algorithm:
    """Return the algorithm called `name`, made with these settings."""
    # `RECIPES` take any problem of one objective. The others each need a problem of their own kind.
    recipes = dict(RECIPES)
    recipes.update(levenberg_marquardt=levenberg_marquardt, meabc_pareto=meabc_pareto)
    if name.lower() not in recipes:
        raise ValueError(f"there is no algorithm {name!r}; choose from {', '.join(recipes)}")
    return recipes[name.lower()](**settings)
