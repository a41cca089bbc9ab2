"""The initial sources that are drawn near the best of the earlier ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, block_bits, cube, search_context

import jax_meabc as jm
from jax_meabc.evaluation.points import Points
from jax_meabc.solver.first_sample import draw_near_best

BEES = jm.Algorithm("bees", (jm.searches.Portfolio((jm.searches.Bees(),), (1,)),))


def blocks_near(x, values, number, problem):
    context = search_context(problem, width=4000)
    sources = Points(jnp.asarray(x, float), jnp.asarray(values), None)
    block = draw_near_best(sources, jnp.int32(number), block_bits(context, 0), context.box)
    return np.asarray(context.box.project(block))


@pytest.mark.parametrize("number", [1, 4])
def test_a_block_is_normal_about_the_weighted_mean_of_the_four_best(number):
    x = np.random.default_rng(0).uniform(0.45, 0.55, (6, 2))
    values = [3.0, np.inf, 1.0, 4.0, 2.0, 5.0]
    block = blocks_near(x, values, number, jm.Problem(jnp.sum, np.zeros(2), 1.0))
    weights = np.log(4.5) - np.log([1, 2, 3, 4])
    mean = np.average(x[[2, 4, 0, 3]], axis=0, weights=weights)
    np.testing.assert_allclose(block.mean(axis=0), mean, atol=0.008)
    np.testing.assert_allclose(block.std(axis=0), 0.2 / np.sqrt(number), rtol=0.05)


def test_a_choice_is_the_best_sources_or_else_uniform():
    problem = jm.Problem(jnp.sum, jm.Choice(5, shape=8))
    block = blocks_near(np.tile([[0], [4]], 8), [1.0, 0.0], 1, problem)
    frequencies = np.bincount(block.astype(int).ravel()) / block.size
    np.testing.assert_allclose(frequencies, [0.05, 0.05, 0.05, 0.05, 0.8], atol=0.01)


def test_a_run_that_is_resumed_before_its_first_point_is_the_same():
    problem = cube()
    resumed = jm.resume(jm.init(0, problem, BEES), problem, BEES, max_evals=40)
    whole = jm.run(0, problem, BEES, max_evals=40)
    assert_same(resumed.state.sources, whole.state.sources, rtol=1e-14)  # two programs round apart


def test_the_sources_keep_their_own_values_and_the_callers_starts():
    problem = cube(lambda x: jnp.sum((x - 1) ** 2))
    starts = np.random.default_rng(0).uniform(-2, 0, (10, 3))

    def sources(x0):
        run = jax.vmap(lambda seed: jm.run(seed, problem, BEES, x0=x0, max_evals=25))
        return run(jnp.arange(50)).state.sources

    found = sources(starts)
    np.testing.assert_allclose(found.x[0, :10], starts)
    np.testing.assert_allclose(found.value, ((found.x - 1) ** 2).sum(axis=-1))
    # Rows 10 to 15 fill the last block of starts, and are uniform.
    assert np.median(found.value[:, 16:]) < 0.5 * np.median(found.value[:, 10:16])
