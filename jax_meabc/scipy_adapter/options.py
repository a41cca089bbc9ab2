"""The options of `differential_evolution` that set up its search, and their nearest meaning."""

import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jax_meabc import checks
from jax_meabc.model.arrays import as_array
from jax_meabc.model.bounds import checked_starts
from jax_meabc.model.problem import Problem
from jax_meabc.scipy_adapter.problem import map_from_unit, project

# These two are SciPy's.
DEFAULT_POPSIZE = 15  # members for each variable
MIN_MEMBERS = 5

IGNORED_OPTIONS = ("strategy", "mutation", "recombination", "polish")
# For each name that `init` may be, its sampler in `scipy.stats.qmc`.
SAMPLERS = {
    "latinhypercube": "LatinHypercube",
    "sobol": "Sobol",
    "halton": "Halton",
    "random": None,
}
# SciPy's table for Sobol's points ends there. Its permutations for Halton's take 12 GB there, and
# grow with the square of the number of variables.
MAX_SAMPLER_VARIABLES = {"sobol": 21_201, "halton": 10_000}

# Whatever `np.random.default_rng` takes, a `RandomState`, the module `np.random`, or a JAX key.
RandomSource: TypeAlias = Any
Init: TypeAlias = str | ArrayLike | None  # a name from `SAMPLERS`, or the population itself


def resolve_seed(rng: RandomSource, seed: RandomSource) -> int | np.integer | jax.Array:
    """Return a seed or key. As in SciPy, the default source is NumPy's global generator."""
    if rng is not None and seed is not None:
        raise TypeError("pass rng or seed, not both")
    source = seed if rng is None else rng
    if source is None or source is np.random:
        return int(np.random.randint(2**63, dtype=np.int64))
    if isinstance(source, jax.Array | int | np.integer):
        return source
    if isinstance(source, np.random.RandomState):
        return int(source.randint(2**31))
    return int(np.random.default_rng(source).integers(2**63))


def check_unused(others: Mapping[str, object], polish: object, updating: str) -> None:
    """Refuse options that SciPy does not have, and warn of those of its own that are ignored."""
    names = {*others, "polish"} if callable(polish) else set(others)
    if unknown := sorted(names.difference(IGNORED_OPTIONS)):
        raise TypeError(
            f"minimize does not support {', '.join(unknown)}; see help(jax_meabc.minimize)"
        )
    if updating not in ("immediate", "deferred"):
        raise ValueError(f'updating must be "immediate" or "deferred", not {updating!r}')
    if names:
        warnings.warn(
            f"minimize ignores {', '.join(sorted(names))}: its searches tune their own operators",
            stacklevel=4,  # past `minimize` and its wrapper
        )


def count_members(space: Problem, popsize: int | None, init: Init) -> int:
    """Return the size that SciPy's population would have."""
    if init is not None and not isinstance(init, str):
        shape = np.shape(init)
        if len(shape) != 2 or shape[1] != space.dim or shape[0] < 2:
            raise ValueError(f"init must have the shape (points, {space.dim}), not {shape}")
        return shape[0]
    num_free = max(int(np.sum(np.asarray(space.lower) < np.asarray(space.upper))), 1)
    per_variable = checks.size("popsize", DEFAULT_POPSIZE if popsize is None else popsize, 1)
    return max(per_variable * num_free, MIN_MEMBERS)


def check_population_size(space: Problem, init: Init, sources: int) -> None:
    """Refuse a first population that is too large, before any of it is drawn."""
    if sources * space.dim > checks.MAX_COLONY_NUMBERS:
        raise ValueError(
            f"a population of {sources:,} points of {space.dim:,} variables is over the limit of "
            f"{checks.MAX_COLONY_NUMBERS:,} numbers; leave out popsize, or use fewer sources"
        )
    if isinstance(init, str) and space.dim > MAX_SAMPLER_VARIABLES.get(init, space.dim):
        raise ValueError(
            f'init="{init}" takes at most {MAX_SAMPLER_VARIABLES[init]:,} variables, not '
            f'{space.dim:,}; use "latinhypercube" or "random"'
        )


def draw_starts(
    space: Problem, init: Init, x0: ArrayLike | None, sources: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the starting points: those of `init`, with the first ones replaced by those of `x0`.

    For a random start this is only one point, at which the functions are tried. The run draws
    the rest.
    """
    given = (
        np.zeros((0, space.dim))
        if x0 is None
        else checked_starts(x0, space.lower, space.upper, space._kinds)
    )
    if init is not None and not isinstance(init, str):
        points = np.asarray(as_array("init", init), float)
    elif init is not None and init not in SAMPLERS:
        raise ValueError(f"init must be an array or one of {', '.join(SAMPLERS)}, not {init!r}")
    elif sampler_name := SAMPLERS[init or "random"]:
        from scipy.stats import qmc  # here, because it is slow to import

        with warnings.catch_warnings(action="ignore"):  # that Sobol's points come in powers of 2
            sampler = getattr(qmc, sampler_name)(space.dim, seed=rng)
            points = map_from_unit(space, sampler.random(sources))
    else:
        points = map_from_unit(space, rng.random((1, space.dim)))
    return project(space, np.concatenate([given, points[len(given) :]]))
