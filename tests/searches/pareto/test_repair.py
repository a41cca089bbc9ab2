"""Candidates are moved onto the constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import search_context

import jax_meabc as jm
from jax_meabc.evaluation.derivatives import constraint_columns
from jax_meabc.pytree import replace
from jax_meabc.searches.pareto.repair import Repairs


def two_ends(x):
    return x[0], x[1]


def repair(problem, starts, num_blocks):
    """The last point of each start's repair, and the evaluations that it took."""
    context = search_context(problem, width=len(starts))
    task = replace(context.task, detailed=True)

    @jax.jit
    def advance(repairs, x, may_begin):
        constraints = constraint_columns(task.measure(x, None))
        repairs = repairs.update(x, constraints, jnp.full(len(x), may_begin), task)
        is_active = repairs.steps_left > 0
        return repairs, jnp.where(is_active[:, None], task.box.project(repairs.probe(task)), x)

    repairs, x = advance(Repairs.idle(context), jnp.asarray(starts), True)
    evals = 0
    for _ in range(num_blocks):
        evals += repairs.steps_left > 0
        repairs, x = advance(repairs, x, False)
    return np.asarray(x), np.asarray(evals)


def test_one_step_after_the_differences_is_the_projection_onto_a_simplex():
    problem = jm.Problem(two_ends, np.zeros(6), 1.0, objectives=2, equalities=lambda x: x.sum() - 1)
    starts = np.random.default_rng(0).random((8, 6))
    x, evals = repair(problem, starts, 12)
    for start, found in zip(starts, x, strict=True):
        shift = scipy.optimize.brentq(lambda t, s=start: np.maximum(s - t, 0).sum() - 1, -1, 1)
        np.testing.assert_allclose(found, np.maximum(start - shift, 0), atol=1e-5)
    assert np.all(evals == 7)


def test_a_curved_inequality_is_met_just_inside():
    options = {"objectives": 2, "inequalities": lambda x: x @ x - 1}
    starts = np.random.default_rng(0).uniform(0.7, 1.2, (8, 3))
    x, _ = repair(jm.Problem(two_ends, np.full(3, -2.0), 2.0, **options), starts, 30)
    radii = np.linalg.norm(x, axis=1)
    assert np.all((radii > 0.99) & (radii <= 1))
    np.testing.assert_allclose(x, starts / np.linalg.norm(starts, axis=1)[:, None], atol=0.01)


def test_an_equality_that_cannot_be_met_is_given_up():
    problem = jm.Problem(two_ends, np.zeros(2), 1.0, objectives=2, equalities=lambda x: x.sum() - 3)
    x, evals = repair(problem, np.full((8, 2), 0.5), 10)
    assert np.all(x == 1)
    assert np.all(evals <= 4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_front_on_a_sphere_is_its_whole_quarter_circle(dtype):
    options = {"objectives": 2, "equalities": lambda x: x @ x - 1}
    problem = jm.Problem(two_ends, np.full(5, -2, dtype), np.full(5, 2, dtype), **options)
    for run in jax.device_get(jm.run_batch(range(5), problem, max_evals=25_000)):
        assert run.front.count == 100
        assert abs((run.front.x**2).sum(axis=1) - 1).max() <= 1.01e-4
        assert np.median(np.linalg.norm(run.front.fun, axis=1)) > 0.995
        angles = np.arctan2(*-run.front.fun.T)
        # An end is flat in one objective, so selection leaves it sparse.
        assert np.diff(np.sort([0, *angles, np.pi / 2])).max() < 0.15
