"""`meabc_plus` and the gradient phase."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import cube, keys, rosenbrock

import jax_meabc as jm
from jax_meabc import phases


def alone(phase):
    return jm.Algorithm("alone", (phase,))


@pytest.mark.slow
def test_a_rotated_ill_conditioned_bowl_that_defeats_meabc():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    scaled = np.logspace(0, 3, 8)[:, None] * rotation
    problem = cube(lambda x: jnp.sum(jnp.sum(scaled * (x - 1), axis=1) ** 2), 8, target=1e-8)
    assert jm.run_batch(keys(8), problem, jm.meabc_plus(), max_evals=15_000).success.all()
    assert not jm.run_batch(keys(8), problem, max_evals=15_000).success.any()


@pytest.mark.slow
def test_success_history_restarts_its_way_to_rastrigins_optimum():
    result = jm.run_batch(keys(8), jm.problems.get("f14", 5), alone(phases.SuccessHistory()))
    assert result.success.all()


@pytest.mark.slow
def test_the_sound_wave_is_fitted_as_often_as_the_paper_reports():
    assert jm.run_batch(keys(60), jm.problems.get("E2"), jm.meabc_plus()).success.mean() >= 0.79


@pytest.mark.slow
def test_a_thousand_dimensions_need_no_square_matrix():
    result = jm.run(0, cube(dim=1000), jm.meabc_plus(), max_evals=20_000)
    assert result.fun < 0.05 * 1000 * 5**2 / 12  # of the mean over the box
    assert max(leaf.size for leaf in jax.tree.leaves(result.state)) < 50_000


def test_the_budget_flows_to_the_search_that_gains():
    def search(name, factor):
        def turn(colony, key, task):
            colony, _ = colony.evaluate_one(task, 0.5 + factor * (colony.best.x - 0.5))
            return colony.remember(**{name: colony.memory[name] + 1})

        return phases.Custom(turn, 1)

    algorithm = alone(phases.Portfolio((search("idle", 1.1), search("useful", 0.99)), (1.0, 1.0)))
    state = jm.init(0, cube(), algorithm).remember(idle=0, useful=0)
    state = jax.lax.fori_loop(0, 300, lambda _, state: jm.step(state, cube(), algorithm), state)
    assert 0 < 4 * state.memory["idle"] < state.memory["useful"]


@pytest.mark.slow
def test_lbfgs_solves_rosenbrock_in_30_dimensions():
    problem = jm.Problem(rosenbrock, -5 * np.ones(30), 10, target=1e-8)
    result = jm.run_batch(keys(100), problem, jm.meabc_plus(optax.lbfgs()), max_evals=20_000)
    assert result.success.sum() >= 95


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.05),
        optax.lbfgs(),
        optax.chain(optax.sgd(9.0), optax.scale_by_backtracking_linesearch(30)),
    ],
    ids=["adam", "lbfgs", "backtracking"],
)
@pytest.mark.slow
def test_descent_counts_every_point_and_keeps_to_box_and_grid(optimizer):
    seen = []

    def objective(x):
        jax.debug.callback(seen.append, x)
        nan_slope = jnp.sqrt(0 * x[3])
        return jnp.sum((x[:3] - jnp.array([0.7, 9, 1.4])) ** 2) + nan_slope

    problem = cube(objective, 4, granularity=[0, 0, 1, 0])
    result = jm.run(
        0, problem, alone(phases.Gradient(optimizer)), max_evals=600, x0=[1, 3, 1, 0], history=9
    )
    jax.effects_barrier()
    seen = np.array(seen)
    assert len(seen) == result.nfev <= 600
    assert ((seen >= -2) & (seen <= 3)).all()
    assert (seen[:, 2] % 1 == 0).all()
    assert (np.diff(result.history) <= 0).all()
    np.testing.assert_allclose(result.x[:3], [0.7, 3, 1], atol=0.02)


def test_a_host_objective_has_no_gradient():
    with pytest.raises(TypeError, match="no gradient"):
        jm.run(0, cube(jm.host(np.sum)), jm.meabc(optimizer=optax.adam(0.1)))


@pytest.mark.slow
def test_descents_that_only_return_to_the_minimum_give_up_most_rounds():
    result = jm.run_batch(keys(8), cube(dim=30), jm.meabc_plus(), max_evals=20_000)
    full_rounds = (result.nfev - result.njev) / 38
    assert (result.fun < 1e-20).all()
    assert (result.njev < 0.3 * full_rounds).all()


@pytest.mark.slow
def test_fifty_evaluations_of_a_rough_bowl_beat_five_hundred_random_points():
    centre = np.array([0.3, 0.7, 0.4, 0.6, 0.25])

    def bowl(x):
        return ((x - centre) ** 2).sum(axis=-1)

    problem = jm.Problem(lambda x: jnp.round(bowl(x), 3), np.zeros(5), 1.0)
    result = jm.run_batch(keys(40), problem, jm.meabc_plus(autodiff=False), max_evals=50)
    by_chance = bowl(np.random.default_rng(0).random((40, 500, 5))).min(axis=1)
    assert np.median(bowl(result.x)) < np.median(by_chance)
