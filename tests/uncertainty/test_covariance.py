"""Error bars of awkward fits, against closed forms and SciPy."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jax_meabc as jm

T = np.linspace(0, 4, 40)
KINDS = pytest.mark.parametrize("kind", ["jax", "host"])


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def noise(seed=0, size=0.02):
    return np.random.default_rng(seed).normal(0, size, len(T))


def decay(p, t=T, xp=np):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def gaussian(p, t=T, xp=np):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


def lorentzian(p, t=T, xp=np):
    return p[0] / (1 + ((t - p[1]) / p[2]) ** 2)


def scipy_fit(model, y, start, **options):
    """Return SciPy's solution and standard errors, for a model in well-scaled variables."""
    x, matrix = optimize.curve_fit(lambda _, *p: model(p), T, y, start, ftol=1e-14, **options)
    return x, np.sqrt(np.diag(matrix))


def fit_problem(kind, residuals, lower, upper, **options):
    """Make a problem of `residuals(p, xp)`."""
    objective = jm.host(lambda p: residuals(p, np))
    if kind == "jax":
        objective = lambda p: residuals(p, jnp)  # noqa: E731
    return jm.Problem(objective, lower, upper, least_squares=True, **options)


def result_at(problem, x):
    """Stand in for a run that ended at `x`, which spares compiling a search."""
    x = jnp.asarray(x, problem.dtype)
    return types.SimpleNamespace(x=x, fun=jnp.asarray((problem.objective(x) ** 2).sum(), x.dtype))


def errors_at(problem, x, **options):
    return np.sqrt(np.diag(jm.covariance(result_at(problem, x), problem, **options)))


@KINDS
@pytest.mark.parametrize("shape", [gaussian, slow(lorentzian)])
def test_errors_follow_shifts_and_rescalings(kind, shape):
    y = shape([2, 2, 0.5]) + noise()
    x, expected = scipy_fit(shape, y, [2, 2, 0.5])

    def residuals(p, units, xp=np if kind == "host" else jnp):
        shift, scale, t_shift, t_scale, y_shift, y_scale = units
        q = (p - shift) / scale
        line = shape([q[0], t_shift + t_scale * q[1], t_scale * q[2]], t_shift + t_scale * T, xp)
        return (y_shift + y_scale * line) - (y_shift + y_scale * y)

    objective = jm.host(residuals) if kind == "host" else residuals
    rng = np.random.default_rng(1)
    for _ in range(20):
        scales = 10 ** rng.uniform(-30, 30, 5)
        shifts = scales * rng.choice([-1, 0, 1], 5) * 10 ** rng.uniform(0, 7, 5)
        shift, scale = shifts[:3], scales[:3]
        units = (shift, scale, shifts[3], scales[3], shifts[4], scales[4])
        upper = shift + scale * 10 ** rng.uniform(1, 6, 3)
        problem = jm.Problem(objective, shift, upper, args=units, least_squares=True)
        point = shift + scale * x
        result = types.SimpleNamespace(x=point, fun=np.sum(residuals(point, units, np) ** 2))
        errors = np.sqrt(np.diag(jm.covariance(result, problem)))
        np.testing.assert_allclose(errors / scale, expected, rtol=1e-3)


@pytest.mark.slow
@KINDS
@pytest.mark.parametrize(
    ("t_shift", "t_scale", "y_scale"), [(0, 1, 1), (1.7e9, 1200, 1e-12), (-1e-3, 1e-9, 1e12)]
)
def test_a_run_and_its_errors_follow_the_units(kind, t_shift, t_scale, y_scale):
    y = gaussian([2, 2, 0.5]) + noise()
    x, expected = scipy_fit(gaussian, y, [2, 2, 0.5])
    shift = np.array([0, t_shift, 0])
    scale = np.array([y_scale, t_scale, t_scale])
    problem = fit_problem(
        kind,
        lambda p, xp: gaussian(p, t_shift + t_scale * T, xp) - y_scale * y,
        shift + 0.1 * scale,
        shift + 4 * scale,
    )
    result = jm.run(0, problem, max_evals=3000)
    errors = np.sqrt(np.diag(jm.covariance(result, problem)))
    np.testing.assert_allclose(errors / scale, expected, rtol=1e-2)
    assert (abs((result.x - shift) / scale - x) < 0.1 * expected).all()


@pytest.mark.parametrize(
    ("shape", "centre", "width"), [(lorentzian, 5e9, 1e3), (gaussian, 1.7e9, 600)]
)
def test_a_narrow_host_line_far_from_zero(shape, centre, width):
    y = shape([1, 0, 1], 2 * T - 4) + noise()
    x, expected = scipy_fit(lambda p: shape(p, 2 * T - 4), y, [1, 0.1, 1])
    t = centre + width * (2 * T - 4)
    problem = fit_problem("host", lambda p, _: shape(p, t) - y, [0, 0, 1], [9, 2 * centre, 1e5])
    scale = np.array([1, width, width])
    errors = errors_at(problem, x * scale + [0, centre, 0])
    np.testing.assert_allclose(errors, expected * scale, rtol=1e-4)


def six_digits(values):
    return np.array([float(f"{value:.5e}") for value in values])


@pytest.mark.parametrize("rounded", [six_digits, np.float32])
@pytest.mark.parametrize("seed", range(3))
def test_a_host_model_with_few_digits(rounded, seed):
    y = decay([2, 1, 5]) + noise(seed)
    x, expected = scipy_fit(decay, y, [2, 1, 5])
    problem = fit_problem("host", lambda p, _: rounded(decay(p)) - y, [0] * 3, 10)
    np.testing.assert_allclose(errors_at(problem, x), expected, rtol=2e-3)
    # An exact residual has a perfect difference at steps too short for the others to show.
    prior = problem.replace(objective=jm.host(lambda p: np.append(rounded(decay(p)) - y, p - x)))
    jac = np.c_[np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T), np.ones(len(T))]
    expected = np.sqrt(np.diag(np.linalg.inv(jac.T @ jac + np.eye(3))))
    np.testing.assert_allclose(errors_at(prior, x, absolute_sigma=True), expected, rtol=2e-3)


def test_a_host_model_too_coarse_to_differentiate_has_no_errors():
    y = np.round(decay([2, 1, 0.5]), 1)
    problem = fit_problem("host", lambda p, _: np.round(decay(p), 1) - y, [0] * 3, 10)
    assert np.isnan(errors_at(problem, [2, 1, 0.5], absolute_sigma=True)).all()


@pytest.mark.parametrize("kind", [slow("jax"), "host"])
@pytest.mark.usefixtures("without_x64")
def test_only_a_sum_is_determined(kind):
    def residuals(p, y, xp=np if kind == "host" else jnp):
        return decay([p[0], p[1] + p[2], p[3]], T, xp) - y

    objective = jm.host(residuals) if kind == "host" else residuals
    for seed in range(20):
        y = decay([2, 1, 0.5]) + noise(seed)
        (size, rate, base), expected = scipy_fit(decay, y, [2, 1, 0.5])
        share = np.random.default_rng(seed).random()
        x = np.float32([size, share * rate, (1 - share) * rate, base])
        result = types.SimpleNamespace(x=x, fun=np.float32(np.sum(residuals(x, y, np) ** 2)))
        problem = jm.Problem(objective, [0] * 4, 10, args=y, least_squares=True)
        expected = np.sqrt(37 / 36) * expected  # the fourth variable takes a degree of freedom
        errors = np.sqrt(np.diag(jm.covariance(result, problem)))
        np.testing.assert_allclose(errors, [expected[0], np.inf, np.inf, expected[2]], rtol=1e-3)


def hill(p, xp=np):
    return p[0] * (T / p[1]) ** p[2] / (1 + (T / p[1]) ** p[2])


def inhibition(p, xp=np):
    with np.errstate(divide="ignore"):
        return 2 - p[0] / (1 + (p[1] / xp.asarray(T)) ** p[2])


def stretched(p, xp=np):
    return p[0] * xp.exp(-((T / p[1]) ** p[2]))


@pytest.mark.parametrize("model", [hill, slow(inhibition), slow(stretched)])
def test_a_power_of_zero(model):
    y = model([2, 1, 0.7]) + noise()
    x, expected = scipy_fit(model, y, [2, 1, 0.7])
    problem = fit_problem("jax", lambda p, xp: model(p, xp) - y, [0.01] * 3, 10)
    np.testing.assert_allclose(errors_at(problem, x), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("without_x64")
def test_a_power_of_zero_in_a_compiled_batch():
    y = np.array([stretched([2, 1, power]) + noise() for power in (0.7, 1.5)])
    x, expected = zip(*(scipy_fit(stretched, row, [2, 1, 1]) for row in y), strict=True)
    fun = [np.sum((stretched(p) - row) ** 2) for p, row in zip(x, y, strict=True)]
    problem = jm.Problem(lambda p, y: stretched(p, jnp) - y, [0.01] * 3, 10, least_squares=True)
    matrices = jax.jit(
        lambda x, fun, y: jm.covariance(types.SimpleNamespace(x=x, fun=fun), problem, args=y)
    )(np.array(x), np.array(fun), y)
    np.testing.assert_allclose(np.sqrt(np.diagonal(matrices, 0, 1, 2)), expected, rtol=1e-3)


@KINDS
def test_the_levels_of_a_step_keep_their_errors(kind):
    y = np.where(T < 1.5, 1, 3) + noise()
    left, right = y[T < 1.5], y[T >= 1.5]
    problem = fit_problem(kind, lambda p, xp: xp.where(p[0] > T, p[1], p[2]) - y, [0] * 3, 4)
    s = np.sqrt((len(left) * left.var() + len(right) * right.var()) / (len(T) - 3))
    expected = [np.inf, s / np.sqrt(len(left)), s / np.sqrt(len(right))]
    np.testing.assert_allclose(errors_at(problem, [1.5, left.mean(), right.mean()]), expected)


@KINDS
def test_a_point_that_is_no_minimum_has_no_errors(kind):
    y = decay([2, 1, 0.5]) + noise()
    x, expected = scipy_fit(decay, y, [2, 1, 0.5])
    problem = fit_problem(kind, lambda p, xp: decay(p, T, xp) - y, [0] * 3, 10)
    for far in [x + 3 * expected, *np.random.default_rng(0).uniform(0, 10, (10, 3))]:
        assert np.isnan(errors_at(problem, far)).all()
    np.testing.assert_allclose(errors_at(problem, x + 0.05 * expected), expected, rtol=1e-2)


@KINDS
def test_exact_fits_keep_their_errors(kind):
    x = np.array([2, 1, 0.5])
    problem = fit_problem(kind, lambda p, xp: decay(p, T, xp) - decay(x), [0] * 3, 10)
    expected = scipy_fit(decay, decay(x), x, absolute_sigma=True)[1]
    for miss in (0, 1e-15, 1e-10, 1e-5):
        assert (errors_at(problem, x + miss) <= miss + 1e-15).all()
        np.testing.assert_allclose(
            errors_at(problem, x + miss, absolute_sigma=True), expected, rtol=1e-4
        )


@pytest.mark.parametrize("kind", [slow("jax"), "host"])
def test_an_active_bound_or_constraint_is_ignored_and_no_probe_crosses_a_bound(kind):
    y = decay([2, 1, -0.2]) + noise()
    x, expected = scipy_fit(decay, y, [2, 1, 0.1], bounds=(0, 10))
    x[2] = 0

    def residuals(p, xp):
        assert xp is jnp or ((p >= 0) & (p <= 10)).all()
        return decay(p, T, xp) - y

    np.testing.assert_allclose(
        errors_at(fit_problem(kind, residuals, [0] * 3, 10), x), expected, rtol=1e-5
    )
    constrained = fit_problem(
        kind, lambda p, xp: decay(p, T, xp) - y, [-10] * 3, 10, inequalities=lambda p: -p[2]
    )
    np.testing.assert_allclose(errors_at(constrained, x), expected, rtol=1e-5)


@pytest.mark.parametrize("has_loop", [False, slow(True)])
def test_a_custom_vjp_needs_memory_linear_in_the_residuals(has_loop):
    t = np.linspace(0, 1, 4000 if has_loop else 100_000)

    @jax.custom_vjp
    def line(p):
        return p[0] + p[1] * t

    def backward(_, u):
        if has_loop:  # which JAX cannot transpose
            u = jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] / 2), (0, 2 * u))
            u = u[1]
        return (jnp.stack([u.sum(), u @ t]),)

    line.defvjp(lambda p: (line(p), None), backward)
    y = 1 + 2 * t + np.random.default_rng(0).normal(0, 0.1, len(t))
    x, expected = np.polyfit(t, y, 1, cov=True)
    problem = jm.Problem(lambda p: line(p) - y, [0, 0], 9, least_squares=True)
    inputs = vars(result_at(problem, x[::-1]))
    program = jax.jit(lambda fit: jm.covariance(types.SimpleNamespace(**fit), problem))
    program = program.lower(inputs).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1000 * y.nbytes
    np.testing.assert_allclose(program(inputs), expected[::-1, ::-1], rtol=1e-8)


@pytest.mark.parametrize("kind", ["jax", slow("host")])
@pytest.mark.usefixtures("without_x64")
def test_a_tiny_amplitude_has_its_error_or_a_warning(kind):
    y = decay([1, 1, 0]) + noise(size=0.05)
    x, expected = scipy_fit(lambda p: decay([*p, 0]), y, [1, 1])

    def errors(unit, weight):
        problem = fit_problem(
            kind, lambda p, xp: weight * (decay([*p, 0], T, xp) - unit * y), [0, 0], [9 * unit, 9]
        )
        return errors_at(problem, x * [unit, 1]) / [unit, 1]

    np.testing.assert_allclose(errors(9e-18, 20 / 9e-18), expected, rtol=1e-3)
    for weight in (1, 20 / 3e-20):
        with pytest.warns(UserWarning, match="underflows.*64-bit"):
            np.testing.assert_allclose(errors(3e-20, weight), [np.nan, expected[1]], rtol=1e-3)


def test_masked_residuals_are_not_degrees_of_freedom():
    y = np.ma.array(1 + noise(), mask=np.arange(len(T)) % 9 == 0)
    problem = fit_problem("host", lambda p, _: p[0] - y, [0], 9)
    np.testing.assert_allclose(errors_at(problem, [y.mean()]), y.std(ddof=1) / np.sqrt(y.count()))


def test_a_host_model_may_fail_near_the_fit_if_errors_are_skipped():
    y = decay([2, 1, 0.5]) + noise()
    x, expected = scipy_fit(decay, y, [2, 1, 0.5])

    def residuals(p):
        if p[1] > x[1] + 1e-4:
            raise RuntimeError("diverged")
        return decay(p) - y

    problem = jm.Problem(jm.host(residuals, on_error="skip"), [0] * 3, 10, least_squares=True)
    np.testing.assert_allclose(errors_at(problem, x), expected, rtol=1e-5)
    with pytest.raises(RuntimeError, match="diverged"):
        errors_at(problem.replace(objective=jm.host(residuals)), x)


@pytest.mark.slow
def test_the_covariance_has_a_derivative_in_the_data():
    def variance(t):
        problem = jm.Problem(lambda p, t: (p - 1) * t, [0.0], 2, args=t, least_squares=True)
        result = types.SimpleNamespace(x=jnp.ones(1), fun=jnp.zeros(()))
        return jm.covariance(result, problem, absolute_sigma=True)[0, 0]  # 1 / ‖t‖²

    np.testing.assert_allclose(jax.grad(variance)(T), -2 * T / (T @ T) ** 2, atol=1e-15)


SUBSTRATE = np.array([0.0, 1, 2, 4, 8])
RATE = np.array([0, 0.52, 0.65, 0.83, 0.87])


def michaelis_menten(s, v, k):
    return v * s / (k + s)


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit])
def test_a_point_that_is_always_fitted_counts_but_a_weight_of_zero_does_not(wrap):
    x, expected = optimize.curve_fit(michaelis_menten, SUBSTRATE, RATE, ftol=1e-14)
    assert expected[0, 0] == pytest.approx(0.00105, abs=5e-6)
    np.testing.assert_allclose(jm.curve_fit(michaelis_menten, SUBSTRATE, RATE).pcov, expected, 1e-4)

    def residuals(p):
        is_padding = jnp.arange(8) >= 5
        differences = michaelis_menten(np.append(SUBSTRATE, [0, 3, 5]), *p) - np.pad(RATE, (0, 3))
        return jnp.where(jnp.arange(8) == 7, 0, (1.0 - is_padding) * differences)

    problem = jm.Problem(wrap(residuals), [0, 0], 9, least_squares=True)
    np.testing.assert_allclose(jm.covariance(result_at(problem, x), problem), expected, 1e-4)


def test_padding_that_was_weighted_too_early_is_reported():
    weights = 1.0 * (T < 2)
    y = 1 + noise()
    problem = fit_problem("jax", lambda p, _: weights * p[0] - weights * y, [0], 9)
    with pytest.warns(RuntimeWarning, match=r"20 residuals .* w \* \(f - y\)"):
        errors_at(problem, [y[T < 2].mean()])


def test_a_host_function_cannot_tell_those_apart_and_says_so():
    x, expected = optimize.curve_fit(michaelis_menten, SUBSTRATE, RATE, ftol=1e-14)

    def covariance(offset):
        problem = fit_problem(
            "host", lambda p, _: michaelis_menten(SUBSTRATE, *p) - RATE + offset, [0, 0], 9
        )
        return jm.covariance(result_at(problem, x), problem)

    with pytest.warns(RuntimeWarning, match="1 of the residuals are 0.*add 1e-30"):
        np.testing.assert_allclose(covariance(0), expected * 3 / 2, 1e-4)
    np.testing.assert_allclose(covariance(1e-30), expected, 1e-4)
