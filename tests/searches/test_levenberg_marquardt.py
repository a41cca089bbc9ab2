"""The recipe of `curve_fit`, part by part and through `run`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal
from support import assert_same, cube, keys

import jax_meabc as jm
from jax_meabc.evaluation.derivatives import linearize_residuals
from jax_meabc.evaluation.points import Points
from jax_meabc.searches.fit import descent, evidence, restarts

RECIPE = jm.levenberg_marquardt()


def valley(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def test_the_first_step_solves_marquardts_equations():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(9, 3))
    y = 0.1 * rng.normal(size=9)
    task = jm.Task.of(cube(lambda x: design @ x - y, least_squares=True))
    x = jnp.full(3, 0.1)
    after, decrease = descent.Descent.init(x).advance(descent.Point.at(x, task), False, task.box)
    r = design @ x - y
    normal = design.T @ design
    scaling = np.diag(normal) + descent.SCALING_FLOOR * (r @ r) / 50
    step = -np.linalg.solve(normal + descent.FIRST_DAMPING * np.diag(scaling), design.T @ r)
    np.testing.assert_allclose(after.trial, x + step, rtol=1e-12)
    assert decrease == pytest.approx(float(-2 * r @ design @ step))


def test_an_infinite_slope_in_one_scalar_leaves_the_others_derivatives():
    t = np.arange(3.0)
    lower = {"a": 0, "b": 1e-3}
    problem = jm.Problem(
        lambda p: jnp.sqrt(p["a"]) + p["b"] * t, lower, 9, least_squares=True, log={"a": 0, "b": 1}
    )
    _, slopes = linearize_residuals(jm.Task.of(problem), jnp.array([0, np.log(2)]))
    np.testing.assert_allclose(slopes[1], 2 * t)


def test_independent_starts_cover_each_range():
    box = jm.Task.of(cube()).box
    best = Points(jnp.full(3, 0.123), jnp.ones(()), None)
    starts, is_independent = jax.vmap(
        lambda number, key: restarts.draw_start(best, number, jnp.uint32([0, 5]), key, box)
    )(jnp.arange(400), keys(400))
    np.testing.assert_array_equal(is_independent, (starts != 0.123).all(axis=1))
    assert (starts != 0.123).any(axis=1).all()
    ends = np.sort(np.vstack([starts[is_independent], box.lower, box.upper]), axis=0)
    assert np.diff(ends, axis=0).max() < 0.3


@pytest.mark.parametrize("correlation", [-0.2, 0.3, 0.99])
def test_the_doubt_is_the_likelihood_ratio_of_autocorrelated_residuals(correlation):
    r = signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=60))
    task = jm.Task.of(cube(lambda x: r + 0 * x[0], least_squares=True))
    point = descent.Point.at(jnp.zeros(3), task)
    found = evidence.Evidence.for_new_best(point, 0, task.box).doubt
    rho = max(r[1:] @ r[:-1] / (r @ r), 0)
    assert found == pytest.approx(min((1 - rho**2) ** (-len(r) / 2), evidence.MAX_DOUBT), rel=0.2)


def test_an_exact_fit_ends_at_once_and_a_saved_run_goes_on_unchanged(tmp_path):
    problem = cube(valley, least_squares=True)
    whole = jm.run(0, problem, RECIPE)
    assert (whole.status, whole.njev) == (jm.Status.EXACT, whole.nfev - 2)
    assert whole.state.memory["LevenbergMarquardt"].evidence.num_confirmations == 0
    np.testing.assert_allclose(whole.x, 1, rtol=1e-13)
    jm.save(tmp_path / "run", jm.run(0, problem, RECIPE, max_evals=7).state)
    state = jm.load(tmp_path / "run", problem, RECIPE)
    assert_same(jm.resume(state, problem, RECIPE, max_evals=200_000).state, whole.state)


@pytest.mark.slow
@pytest.mark.each_jax
@pytest.mark.parametrize("vectorize", [False, True])
def test_a_batch_with_an_integer_and_a_reverse_mode_rule(vectorize):
    t = np.linspace(0, 3, 30)
    scale = jax.custom_vjp(lambda a: 2 * a)
    scale.defvjp(lambda a: (2 * a, None), lambda _, cotangent: (2 * cotangent,))
    problem = jm.Problem(
        lambda p, y: scale(p[0]) * jnp.sin(p[1] * t) - y,
        [0, 1],
        [3, 9],
        granularity=[0, 1],
        least_squares=True,
    )
    frequencies = np.arange(1, 9)
    data = 3 * np.sin(frequencies[:, None] * t)
    recipe = jm.levenberg_marquardt(effort=4)  # at effort 1, one run in fifty misses its frequency
    result = jm.run_batch(keys(8), problem, recipe, args=data, vectorize=vectorize)
    np.testing.assert_allclose(result.x, np.stack([np.full(8, 1.5), frequencies], axis=1))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (cube(), "is not least_squares"),
        (cube(valley, least_squares=True, inequalities=jnp.sum), "has constraints"),
        (cube(jm.host(np.sin), least_squares=True), "host objective"),
    ],
)
def test_it_refuses_what_it_cannot_solve(problem, message):
    with pytest.raises(TypeError, match=f"{message}.*use meabc_plus"):
        jm.run(0, problem, RECIPE)
