"""MA-ES against the equations of Beyer and Sendhoff (2017) and Hansen's tutorial, in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import block_bits, cube, evaluated, search_context

from jax_meabc.searches import MatrixAdaptation
from jax_meabc.searches.maes.distribution import Gaussian, Parameters, default_parameters
from jax_meabc.searches.maes.search import ENDED


def tutorial_parameters(n, size):
    """The weights by rank, μ_eff, c_σ, d_σ, c_1 and c_μ, of the tutorial, with pycma's damping."""
    raw = np.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    better, worse = raw[raw > 0], raw[raw < 0]
    mu_eff = better.sum() ** 2 / (better**2).sum()
    mu_eff_worse = worse.sum() ** 2 / (worse**2).sum()
    c_sigma = min(0.5, (mu_eff + 2) / (n + mu_eff + 5))
    kappa = max(1, 3 * (1 - 0.5 ** (n / 9)))
    d_sigma = 1 + 2 * max(0, kappa * np.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma
    speedup = 1 if n <= 100 else (n + 2) / 3
    c_1 = speedup * 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, speedup * 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((n + 2) ** 2 + mu_eff))
    alpha = min(1 + c_1 / c_mu, 1 + 2 * mu_eff_worse / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu))
    weights = np.where(raw > 0, raw / better.sum(), alpha * raw / -worse.sum())
    return weights, mu_eff, c_sigma, d_sigma, c_1, c_mu


def naive_generation(mean, sigma, matrix, path, z):
    """One generation, whose samples `z` are sorted from best to worst."""
    size, n = z.shape
    weights, mu_eff, c_sigma, d_sigma, c_1, c_mu = tutorial_parameters(n, size)
    positive = np.maximum(weights, 0)
    mean = mean + sigma * matrix @ (positive @ z)
    path = (1 - c_sigma) * path + np.sqrt(mu_eff * c_sigma * (2 - c_sigma)) * positive @ z
    identity = np.eye(n)
    factor = identity + c_1 / 2 * (np.outer(path, path) - identity)
    for weight, sample in zip(weights, z, strict=True):
        length = 1 if weight > 0 else n / (sample @ sample)
        factor += c_mu / 2 * weight * (length * np.outer(sample, sample) - identity)
    expected_norm = np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    sigma *= np.exp(c_sigma / d_sigma * (np.linalg.norm(path) / expected_norm - 1))
    return mean, sigma, matrix @ factor, path


def generation(gaussian, z, ranks):
    size, n = z.shape
    params = Parameters(*jnp.array(default_parameters(n, size)))
    sums = gaussian.weighted_sums(z, gaussian.transform(z), jnp.int32(ranks), params)
    return gaussian.update(sums, params, jnp.ones(n))


@pytest.mark.parametrize(("n", "size"), [(2, 8), (3, 40), (20, 12), (101, 38)])
def test_a_generation_follows_the_equations(n, size):
    rng = np.random.default_rng(n)
    is_diagonal = n > 100
    matrix = np.diag(rng.uniform(0.5, 2, n)) if is_diagonal else rng.normal(size=(n, n))
    mean, path = rng.normal(size=(2, n))
    z = rng.normal(size=(size, n))
    ranks = rng.permutation(size)

    def stored(matrix):
        return np.diag(matrix) if is_diagonal else matrix.T

    before = Gaussian(*map(jnp.array, (mean, 0.3, stored(matrix), path)))
    np.testing.assert_allclose(before.std, 0.3 * np.sqrt(np.diag(matrix @ matrix.T)))
    mean, sigma, matrix, path = naive_generation(mean, 0.3, matrix, path, z[np.argsort(ranks)])
    for ours, naive in zip(
        generation(before, z, ranks), (mean, sigma, stored(matrix), path), strict=True
    ):
        np.testing.assert_allclose(ours, naive, atol=2e-6)  # the weights are in float32


def test_the_matrix_update_is_the_covariance_update_of_cma_es_to_first_order():
    n, size = 20, 12
    rng = np.random.default_rng(0)
    root = rng.normal(size=(n, n))
    z = rng.normal(size=(size, n))
    weights, mu_eff, c_sigma, _, c_1, c_mu = tutorial_parameters(n, size)
    y = z @ root.T
    path = np.sqrt(c_sigma * (2 - c_sigma) * mu_eff) * np.maximum(weights, 0) @ y
    normalised = weights * np.where(weights > 0, 1, n / (z**2).sum(axis=1))
    covariance = root @ root.T
    change = c_1 * np.outer(path, path) + c_mu * (y.T * normalised) @ y
    change -= (c_1 + c_mu * weights.sum()) * covariance

    before = Gaussian(jnp.zeros(n), jnp.array(0.3), jnp.array(root.T), jnp.zeros(n))
    after = generation(before, z, np.arange(size))
    error = after.matrix.T @ after.matrix - covariance - change
    assert np.linalg.norm(error) < 0.05 * np.linalg.norm(change)


def test_on_a_quadratic_it_learns_the_inverse_hessian():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    root = np.logspace(0, 2, 4)[:, None] * rotation  # the Hessian's condition number is 10⁴
    context = search_context(cube(lambda x: jnp.sum((root @ x) ** 2), 4))
    search = MatrixAdaptation()

    def iterate(seed, state):
        state, x = search.ask(state, block_bits(context, seed), context)
        return search.tell(state, evaluated(context, x), context)[0]

    state = jax.lax.fori_loop(0, 120, iterate, search.init(context))
    assert state.age == 120
    assert np.linalg.cond(root @ state.gaussian.matrix.T) < 4  # it is 100 at the start
    np.testing.assert_allclose(state.estimate_minimizer(context.box), 0, atol=1e-4)


def test_each_restart_doubles_the_population_up_to_640():
    context = search_context()
    search = MatrixAdaptation()

    def restart(state, seed):
        state, _ = search.ask(state, block_bits(context, seed), context)
        return state._replace(block=jnp.int32(ENDED)), (state.num_blocks, state.is_from_best)

    _, (num_blocks, is_from_best) = jax.lax.scan(restart, search.init(context), jnp.arange(9))
    assert (context.block_size * num_blocks).tolist() == [8, 16, 32, 64, 128, 256, 512, 640, 640]
    assert is_from_best.tolist() == [True] + 8 * [False]
