"""Dominance and the choice of survivors, against naive NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_meabc import backend
from jax_meabc.searches.pareto.selection import (
    AUGMENTATION,
    THINNING_PASSES,
    Members,
    count_dominators,
    select_survivors,
)
from jax_meabc.solver.indicator import r2_indicator


def members(values, violation=None):
    violation = np.zeros(len(values)) if violation is None else violation
    return Members(jnp.zeros((len(values), 1)), jnp.array(values), jnp.array(violation))


def naive_dominators(values, violation):
    def dominates(i, j):
        if violation[i] != violation[j]:
            return violation[i] < violation[j]
        return all(values[i] <= values[j]) and (any(values[i] < values[j]) or i < j)

    return [sum(dominates(i, j) for i in range(len(values))) for j in range(len(values))]


def naive_thinning(values, size):
    z = (values - values.min(axis=0)) / np.ptp(values, axis=0)
    extremes = (z + AUGMENTATION * z.sum(axis=1, keepdims=True)).argmin(axis=0)
    kept = list(range(len(z)))

    def nearest_rival(i):
        return min((np.linalg.norm(np.maximum(z[j] - z[i], 0)), j) for j in kept if j != i)

    for passes_left in range(THINNING_PASSES, 0, -1):
        least = sorted(set(kept) - set(extremes), key=nearest_rival)[: len(kept) - size]
        spared = [i for n, i in enumerate(least) if nearest_rival(i)[1] in least[:n]]
        dropped = set(least) - set(spared if passes_left > 1 else [])
        kept = [i for i in kept if i not in dropped]
    return kept


def tied_points(rng, objectives):
    values = rng.integers(0, 4, (30, objectives)).astype(float)
    violation = rng.choice([0, 0, 0, 1.0, 2.0], 30)
    failed = rng.random(30) < 0.1
    values[failed] = violation[failed] = np.inf
    return values, violation


@pytest.mark.parametrize("objectives", [2, 3, 8])
def test_dominators_and_that_a_non_dominated_point_goes_only_for_room(objectives):
    rng = np.random.default_rng(objectives)
    count, select = jax.jit(count_dominators), jax.jit(select_survivors, static_argnums=1)
    for _ in range(20):
        values, violation = tied_points(rng, objectives)
        expected = np.array(naive_dominators(values, violation))
        np.testing.assert_array_equal(count(members(values, violation)), expected)
        kept = np.array(select(members(values, violation), 12).indices)
        assert len(set(kept)) == 12
        assert expected[kept].max() <= np.delete(expected, kept).min()


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("objectives", [2, 5])
def test_a_front_is_thinned_whatever_its_scales(objectives, accelerator):
    rng = np.random.default_rng(objectives)
    select = jax.jit(backend.platform_mode(accelerator)(lambda pool: select_survivors(pool, 15)))
    for _ in range(5):
        values = abs(rng.normal(size=(30, objectives)))
        values /= np.linalg.norm(values, axis=1, keepdims=True)  # so that none is dominated
        scaled = (values + 3) * np.logspace(-200, 200, objectives)
        assert select(members(scaled)).indices.tolist() == naive_thinning(values, 15)


def test_of_two_close_points_one_stays():
    first = np.repeat(np.linspace(0, 1, 8), 2) + np.tile([0, 1e-3], 8)
    kept = select_survivors(members(np.column_stack([first, 1 - first])), 8).indices
    np.testing.assert_array_equal(kept // 2, np.arange(8))


def test_ranks_put_the_later_of_equals_first():
    values = np.random.default_rng(0).choice([0, 1e-30, 1, 1 + 2e-7, np.inf], 40).astype("f4")
    order = np.lexsort((-np.arange(40), values))
    np.testing.assert_array_equal(backend.rank_nonnegative(jnp.array(values))[order], np.arange(40))


def test_r2_has_its_closed_form_and_ranks_an_empty_front_last():
    ends, middle, empty = [[0, 9.0], [1, 0]], [[0.5, 4.5], [np.nan] * 2], [[np.nan] * 2] * 2
    scores = r2_indicator(np.array([ends, middle, empty]))
    # E min(w, 1 − w) is 1/4, and E max(w, 1 − w) / 2 is 3/8.
    np.testing.assert_allclose(scores, [1 / 4, 3 / 8, np.inf], atol=0.02)
