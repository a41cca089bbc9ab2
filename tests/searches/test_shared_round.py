"""Wide rounds, which MA-ES shares with the other searches."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group
from support import assert_same, cube, rosenbrock

import jax_meabc as jm
from jax_meabc.searches.maes.distribution import default_parameters

WIDE = jm.meabc_plus(width=32)


def population_of(problem, algorithm):
    return len(jax.eval_shape(lambda: jm.init(0, problem, algorithm)).memory["MatrixAdaptation"].z)


@pytest.mark.parametrize(
    ("dim", "width", "population"),
    [(3, 15, 15), (3, 16, 8), (20, 45, 45), (20, 46, 23), (20, 1024, 896), (200, 1024, 821)],
)
def test_a_round_is_shared_if_a_descents_points_fit_in_half(dim, width, population):
    assert population_of(cube(dim=dim), jm.meabc_plus(width=width, autodiff=False)) == population


def test_descents_with_gradients_need_only_an_eighth_of_a_round():
    assert population_of(cube(dim=200), jm.meabc_plus(width=64)) == 56
    assert population_of(cube(dim=200), jm.meabc_plus(width=63)) == 63
    assert population_of(cube(None, dim=200), jm.meabc_plus(width=64)) == 64


def test_noise_discrete_variables_and_a_users_search_get_whole_rounds():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Own(jm.searches.SuccessHistory):
        pass

    members = (jm.searches.MatrixAdaptation(), Own())
    own = jm.Algorithm("own", (jm.searches.Portfolio(members, (1, 1), width=32),))
    assert population_of(cube(), own) == 32
    assert population_of(cube(lambda x, key: x.sum(), noisy=True), WIDE) == 32
    assert population_of(jm.Problem(jnp.sum, jm.Integer(0, 9, shape=3)), WIDE) == 32


def test_the_damping_is_that_of_pycma():
    """Version 4.6.0 has c_σ = 0.5 and d_σ = 9.11497 for this size."""
    parameters = default_parameters(100, 1024)
    assert parameters.path_decay == 0.5
    assert parameters.sigma_rate == pytest.approx(0.5 / 9.11497, rel=1e-5)


@pytest.mark.slow
def test_a_round_with_derivatives_is_full_and_a_pause_within_one_changes_nothing():
    problem = cube(rosenbrock, 8)
    whole = jm.run(0, problem, WIDE, max_evals=300 * 32)
    assert whole.nit == 150  # of two rounds
    assert whole.njev > 10
    assert whole.fun < 1e-12
    paused = jm.run(0, problem, WIDE, max_evals=5 * 32 + 3)
    assert_same(jm.resume(paused.state, problem, WIDE, max_evals=300 * 32), whole)


@pytest.mark.slow
@pytest.mark.parametrize("autodiff", [None, False])
def test_a_constrained_fit_is_solved(autodiff):
    """The nearest point of the unit ball to c is c / ‖c‖."""
    centre = np.arange(1.0, 5.0)
    problem = cube(lambda x: x - centre, 4, least_squares=True, inequalities=lambda x: x @ x - 1)
    result = jm.run(0, problem, jm.meabc_plus(width=32, autodiff=autodiff), max_evals=120 * 32)
    np.testing.assert_allclose(result.x, centre / np.linalg.norm(centre), atol=1e-4)


@pytest.mark.slow
def test_minimize_ends_at_the_minimum_of_a_function_with_kinks():
    rotation = ortho_group.rvs(4, random_state=0)
    result = jm.minimize(
        lambda x: abs((x - 1) @ rotation).sum(), [(-2, 3)] * 4, algorithm=WIDE, rng=0
    )
    assert result.success
    assert result.fun < 1e-5


@pytest.mark.slow
def test_a_wide_round_solves_a_rotated_rastrigin_in_about_the_rounds_of_cma_es():
    """With a population of 1,024, pycma takes about 106."""
    rotation = ortho_group.rvs(20, random_state=0)

    def rastrigin(x):
        z = (x - 1.5) @ rotation
        return jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z)))

    problem = cube(rastrigin, 20, target=1e-4)
    result = jm.run_batch(range(3), problem, jm.meabc_plus(width=1024), max_evals=150 * 1024)
    assert result.success.sum() >= 2
