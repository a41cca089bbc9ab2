"""The difference step and the step rule against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import cube

import jax_meabc as jm
from jax_meabc.evaluation.task import Task
from jax_meabc.searches.descent import differences
from jax_meabc.searches.descent.step_rule import TRIAL_FACTORS, assess

BOX = jm.Task.of(cube()).box
X = jnp.array([0.3, 3.0, -1.1])  # the second is at its bound


def bowl(x):
    return np.sum((np.asarray(x) - 0.5) ** 2, axis=-1)


def gradient_error(fn, step):
    shifted = differences.shifted_coordinates(X, step, BOX)
    values = fn(np.where(np.eye(3, dtype=bool), shifted, X))
    jac, _ = differences.difference_jacobian(X, shifted, np.array([fn(X)]), values[:, None], BOX)
    return np.abs(jac[0] / BOX.size_at(X) - 2 * (X - 0.5)).max()


def calibrate(fn):
    steps = jnp.asarray(differences.calibration_steps(BOX))
    probes = differences.probe_points(X, steps, jnp.array([True, True, False]), BOX)
    assert ((probes >= BOX.lower) & (probes <= BOX.upper)).all()
    return differences.calibrate(jnp.asarray(fn(X)), jnp.asarray(fn(probes)), BOX)


@pytest.mark.parametrize("noise", [1e-12, 1e-8, 1e-4])
def test_the_step_gives_nearly_the_least_error_that_noise_allows(noise):
    rng = np.random.default_rng(0)

    def noisy(x):
        return bowl(x) + noise * rng.uniform(-1, 1, np.shape(x)[:-1])

    errors = [gradient_error(noisy, calibrate(noisy)[0]) for _ in range(9)]
    least = 2 * np.sqrt(noise * 2)  # μ h / 2 + 2 ε / h at its minimum, with μ = 2
    assert np.median(errors) < 5 * least


@pytest.mark.parametrize("decimals", [3, 6, 9])
def test_calibration_measures_the_curvature_through_rounding(decimals):
    _, mu = calibrate(lambda x: np.round(bowl(x), decimals))
    assert mu == pytest.approx(float(np.mean(2 * BOX.size_at(X) ** 2)), rel=0.05)


def test_the_mean_curvature_is_that_of_the_continuous_variables_alone():
    box = Task.of(cube(granularity=[0, 1, 1])).box
    x = jnp.array([0.3, 2.0, -1.0])
    steps = jnp.asarray(differences.calibration_steps(box))
    probes = differences.probe_points(x, steps, jnp.ones(3, bool), box)
    _, mu = differences.calibrate(jnp.asarray(bowl(x)), jnp.asarray(bowl(probes)), box)
    assert mu == pytest.approx(2 * float(box.size_at(x)[0]) ** 2, rel=0.05)


@pytest.mark.parametrize("decimals", [3, 6])
def test_a_rounded_output_looks_like_noise_and_widens_the_step(decimals):
    def rounded(x):
        return np.round(bowl(x), decimals)

    step = differences.default_step(BOX)
    probes = differences.probe_points(X, jnp.array([step]), jnp.ones(3, bool), BOX)
    around = np.where(np.eye(3, dtype=bool), differences.shifted_coordinates(X, step, BOX), X)
    assert differences.looks_like_noise(rounded(X), rounded(probes), rounded(around), BOX)
    assert not differences.looks_like_noise(bowl(X), bowl(probes), bowl(around), BOX)
    assert not differences.looks_smooth(rounded(X), rounded(probes))
    assert differences.looks_smooth(bowl(X), bowl(probes))
    assert gradient_error(rounded, calibrate(rounded)[0]) < 30 * 10 ** (-decimals / 2)


@pytest.mark.parametrize(
    ("minimum", "num_tried", "is_accepted", "factor"),
    [
        (1.0, 8, True, 1),
        (2.8, 8, True, 3),
        (0.22, 8, False, 1 / 9),
        (0.3, 8, False, 1 / 3),
        (0.22, 1, False, 0.22),
    ],
)
def test_the_step_rule_on_a_parabola(minimum, num_tried, is_accepted, factor):
    t = jnp.array(TRIAL_FACTORS)
    assessment = assess(minimum**2 - (t - minimum) ** 2, 2 * minimum * t, jnp.int32(num_tried))
    assert assessment.is_accepted == is_accepted
    assert assessment.factor == pytest.approx(factor)
