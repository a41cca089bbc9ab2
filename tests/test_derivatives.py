"""Derivatives of solutions, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_meabc as jm


def solve(problem):
    return jm.run(0, problem, jm.gabc(), max_evals=10_000)  # the rules ignore the algorithm


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_closure_and_an_active_bound(jacobian):
    def solution(a, upper):
        result = solve(jm.Problem(lambda x: (x - a) ** 2 + a**2, -3.0, upper))
        return result.fun, result.x

    found = jax.jit(jax.vmap(jacobian(solution, (0, 1)), (None, 0)))(1.5, jnp.array([3.0, 1.0]))
    np.testing.assert_allclose(found, [[[3, 4], [0, -1]], [[1, 0], [0, 1]]], atol=1e-5)


def test_a_closure_outside_jit():
    slope = jax.grad(lambda a: solve(jm.Problem(lambda x: (x - a) ** 2 + a**2, -3.0, 3.0)).fun)
    assert slope(1.5) == pytest.approx(3, abs=1e-5)


def test_args_with_coupled_stepped_and_bound_variables_maximised():
    """With n = 2 and y on its lower bound, x = (a·n − y) / 2."""

    def objective(v, a):
        return -((2 * v["x"] + v["y"] - a * v["n"]) ** 2) - 9 * v["y"] - 9 * (v["n"] - a) ** 2

    def solution(a, floor):
        lower, upper = {"x": -5, "y": floor, "n": 0}, {"x": 5, "y": 4, "n": 5}
        steps = {"x": 0, "y": 0, "n": 1}
        result = solve(
            jm.Problem(objective, lower, upper, args=a, granularity=steps, maximize=True)
        )
        return [result.fun, result.x["x"], result.x["y"], result.x["n"]]

    found = jax.jit(jax.jacrev(solution, (0, 1)))(2.2, 1.0)
    np.testing.assert_allclose(found, [[-3.6, -9], [1, -0.5], [0, 1], [0, 0]], atol=1e-5)


def test_an_active_constraint_or_a_kink_gives_nan_never_zero():
    def minimum(a, limit, kink):
        def objective(x):
            return (x - 2 * a) ** 2 + kink * abs(x - a) + a

        return solve(jm.Problem(objective, -9.0, 9.0, inequalities=lambda x: x - limit)).fun

    cases = jnp.array([[5.0, 1.0, 5.0], [0.0, 0.0, 7.0]])
    slopes = np.array(jax.jit(jax.vmap(jax.grad(minimum, (0, 1)), (None, 0, 0)))(1.0, *cases))
    np.testing.assert_allclose(slopes[:, 0], [1, 0], atol=1e-5)
    assert np.isnan(slopes[:, 1:]).all()


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (jm.host(lambda x, a: (x - a) ** 2), {}, "host function"),
        (lambda x, a: (x - a) ** 2, {"equalities": lambda x, a: x - a}, "equality"),
        (lambda x, a, key: (x - a) ** 2, {"noisy": True}, "noisy"),
    ],
)
def test_unsupported_problems_are_refused(objective, options, message):
    with pytest.raises(TypeError, match=message):
        jax.grad(lambda a: solve(jm.Problem(objective, -3.0, 3.0, args=a, **options)).fun)(1.0)


def test_a_plain_run_needs_no_derivative_of_the_objective():
    @jax.custom_jvp
    def objective(x):
        return x**2

    objective.defjvp(lambda *_: pytest.fail("the objective was differentiated"))
    assert "cholesky" not in jax.jit(solve).lower(jm.Problem(objective, -1, 1)).as_text()
