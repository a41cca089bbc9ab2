"""The losses, the decomposition of J and the printed numbers, each against a direct formula."""

import jax.numpy as jnp
import numpy as np
import pytest

from jax_meabc.fitting.losses import Poisson, Robust
from jax_meabc.fitting.report import format_value
from jax_meabc.uncertainty.decomposition import decompose_by_gram_schmidt, invert

RHO = {
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


@pytest.mark.parametrize("name", RHO)
def test_a_robust_loss_and_its_curvature(name):
    def half_loss(d):
        return 2 * RHO[name]((d / 2) ** 2)

    d = np.array([-30, -1.5, 0, 0.01, 0.7, 2.5])
    loss = Robust(name, 2.0)
    np.testing.assert_allclose(loss.residuals(jnp.array(d), d, d) ** 2, 2 * half_loss(d), 1e-10)
    curvature = (half_loss(d + 1e-3) - 2 * half_loss(d) + half_loss(d - 1e-3)) / 1e-6
    np.testing.assert_allclose(loss.information(jnp.array(d), d), curvature.clip(0), atol=1e-6)


@pytest.mark.parametrize("t", [-0.999, -0.051, -0.049, 1e-3, 0.049, 0.051, 30])
def test_the_deviance_on_both_sides_of_its_series(t):
    y = jnp.array([7.0])
    expected = np.sign(t) * np.sqrt(14 * (np.longdouble(t) - np.log1p(np.longdouble(t))))
    assert Poisson().residuals(y * t, y * (1 + t), y)[0] == pytest.approx(float(expected), 1e-12)


def test_the_deviance_of_no_counts_and_of_a_negative_mean():
    mean = jnp.array([2.0, 0, -1])
    found = Poisson().residuals(mean, mean, 0 * mean)
    np.testing.assert_allclose(found, [2, 0, np.nan], atol=1e-70)


@pytest.mark.parametrize("seed", range(3))
def test_gram_schmidt_inverts_an_ill_conditioned_jacobian(seed):
    u, _, vt = np.linalg.svd(np.random.default_rng(seed).normal(size=(30, 5)), full_matrices=False)
    sigma = np.geomspace(1, 1e-10, 5)
    stderr, _, is_determined = invert(decompose_by_gram_schmidt(u * sigma @ vt, np.zeros(5)))
    assert is_determined.all()
    np.testing.assert_allclose(stderr, np.linalg.norm(vt / sigma[:, None], axis=0), rtol=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_gram_schmidt_finds_which_variables_a_dependence_involves(seed):
    rng = np.random.default_rng(seed)
    jac = rng.normal(size=(30, 6)) * 10.0 ** rng.integers(-5, 5, 6)
    a, b, c, zero = rng.permutation(6)[:4]
    jac[:, c] = 0.3 * jac[:, a] / abs(jac[0, a]) - 7 * jac[:, b] / abs(jac[0, b])
    jac[:, zero] = 0
    stderr, _, is_determined = invert(decompose_by_gram_schmidt(jac, np.zeros(6)))
    assert set(np.flatnonzero(~is_determined)) == {a, b, c, zero}
    norms = np.linalg.norm(jac, axis=0).clip(1e-99)
    expected = np.linalg.norm(np.linalg.pinv(jac / norms, 1e-10), axis=1) / norms
    np.testing.assert_allclose(stderr[is_determined], expected[np.array(is_determined)], rtol=1e-8)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (-6563.21, 150, "-6563 ± 150"),
        (0.001, 0.5, "0.00 ± 0.50"),
        (2.5e-9, 3.1e-11, "(2.500 ± 0.031)e-09"),
        (2.0, 1e-16, "2 ± 1e-16"),
        (2.0, np.inf, "2 ± inf"),
    ],
)
def test_a_value_is_printed_to_the_place_of_its_error(value, error, text):
    assert format_value(value, error) == text
